"""The extensive form: each scenario's second stage joins the model, with variables of its own."""

import numpy as np
import scipy.sparse as sp

from monoincl.compiler.scope import Scope
from monoincl.errors import ModelError
from monoincl.graph import algebra, products
from monoincl.graph.elementwise import Power, entrywise
from monoincl.graph.nodes import Affine
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Matrix
from monoincl.program.second_stage import SecondStage
from monoincl.program.stages import scaling
from monoincl.program.stages.parametric import INFINITE
from monoincl.resolvents.box import Box
from monoincl.resolvents.calculus import join


def extensive_form(kernel: SecondStage, thetas: Affine, scope: Scope) -> Affine:
    """The cost of each scenario."""
    if not kernel.jointly_convex and scope.own is None:
        raise ModelError(
            f"The second stage in `{scope.label}` is convex in its own variables, but not together "
            "with the first-stage variables that minimize it. Rewrite it by CVXPY's rules."
        )
    table = thetas.offset.reshape(-1, kernel.program.width)
    program, unit = kernel.program.without_infinite_limits(table[0]), 1.0
    table = np.where(np.abs(table) < INFINITE, table, 0.0)
    thetas = Affine(thetas.terms, table.ravel())
    if not program.is_polyhedral:
        # Solvers scale each cone as a whole, which cannot balance the sides of a rotated one.
        units = scaling.balanced(program, scaling.typical_sizes(table))
        program, unit = units.applied(program), 1 / units.cost
    count, (height, width) = len(table), program.matrix.shape
    y = scope.unknown(count * width, "second stage")

    def each(matrix: Matrix, expr: Affine) -> Affine:
        return algebra.transform(mx.kron(mx.identity(count), mx.tidy(matrix)), expr)

    def data(matrix: Matrix) -> Affine:
        moved = each(matrix[:, :-1], thetas) + np.tile(matrix[:, [-1]].toarray().ravel(), count)
        return moved.part(lambda node: mx.nonzeros(moved.terms[node]), offset=True)

    slack = data(program.sides) - each(program.matrix, y)
    filled = abs(program.matrix).sum(axis=1) + abs(program.sides).sum(axis=1) > 0
    if program.matrix_changes:
        rows, columns, values = program.moving_entries
        changes = data(values @ sp.diags_array(np.r_[np.ones(program.width), 0.0]))
        terms = products.multiply(changes, each(mx.selection(columns, width), y))
        slack -= each(mx.transpose(mx.selection(rows, height)), terms)
        filled[rows] = True
    places, start = np.arange(slack.size).reshape(count, -1), 0
    for cone in program.cones:
        rows, start = np.arange(start, start + cone.size), start + cone.size
        if isinstance(cone, Box):
            kept = filled[rows]
            rows, cone = rows[kept], Box(cone.lower[kept], cone.upper[kept])
        if rows.size:
            scope.require(algebra.take(slack, places[:, rows].ravel()), join([cone] * count))
    value = algebra.row_sums(products.multiply(data(program.costs), y), width)
    if program.hessian.nnz:
        root = _root(program.hessian / 2)
        value += algebra.row_sums(entrywise(Power(2.0), each(root, y), dcp=True), root.shape[0])
    return (value + data(sp.csr_array(program.constant[None, :]))) * unit


def _root(matrix: Matrix) -> Matrix:
    """An R with ``R'R`` equal to this positive semidefinite matrix."""
    used = np.flatnonzero(diagonal := matrix.diagonal())
    picking = mx.selection(used, diagonal.size, np.sqrt(diagonal[used]))
    if matrix.count_nonzero() == used.size:
        return picking
    correlations = matrix[used][:, used].toarray() / np.sqrt(np.outer(*[diagonal[used]] * 2))
    values, vectors = np.linalg.eigh(correlations)
    kept = values > values.size * np.finfo(float).eps * values.max()
    return (vectors[:, kept] * np.sqrt(values[kept])).T @ picking
