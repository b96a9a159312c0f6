"""What is differentiated: an expression or a multiplier, with its slopes at the solution."""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import trees
from monoincl.bridge.constraints import save_multiplier
from monoincl.bridge.extensions import Expectation, OptimalValue, RandomLeaf, TailMean
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.reference.averages import Averager
from monoincl.bridge.reference.values import Point, gradient
from monoincl.bridge.trees import Expression
from monoincl.compiler.assembly import Assembly
from monoincl.compiler.compiled import CompiledProgram
from monoincl.compiler.memory import Memory
from monoincl.graph import algebra
from monoincl.graph.nodes import Affine
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.differences import difference_jacobian
from monoincl.numerics.matrices import Array, Matrix

# For an expectation in the expression: draws that NumPy evaluates, and that take a solve each.
_DRAWS, _SOLVED_DRAWS = 100_000, 2000


class Slopes(NamedTuple):
    """The output's Jacobians in the flat point, and in the parameter with the point held."""

    point: Matrix
    parameter: Matrix


def of_expression(
    expr: Expression, wrt: cp.Parameter, compiled: CompiledProgram, values: Any, size: int
) -> Slopes:
    """`size` is that of the flat point."""
    stand_in = cp.Variable(wrt.shape)
    read = trees.variables([expr])
    expr = trees.substitute(expr, {id(wrt): stand_in})
    values = {**values, stand_in.id: np.asarray(wrt.value, dtype=float)}
    nodes = trees.bottom_up([expr])
    averaged = any(isinstance(n, Expectation | TailMean | OptimalValue) for n in nodes)
    by_reference = averaged or any(isinstance(node, RandomLeaf) for node in nodes)
    *blocks, direct = (_by_cvxpy if by_reference else _by_tape)(expr, [*read, stand_in], values)
    point = sp.csr_array((expr.size, size))
    for variable, block in zip(read, blocks, strict=True):
        image = Tape.of(compiled._lowering(variable), compiled._program.layout)
        places = sp.csr_array(image.jacobian(np.zeros(compiled.size)), copy=True)
        places.resize((variable.size, size))
        point = point + block @ places
    return Slopes(point, direct)


def _by_tape(expr: Expression, variables: list[cp.Variable], values: Any) -> list[Matrix]:
    free = [cp.Variable(variable.shape) for variable in variables]
    lowering = Lowering(free)
    plain = trees.substitute(expr, {id(v): twin for v, twin in zip(variables, free, strict=True)})
    layout = Layout(lowering.unknowns)
    places = [
        sp.csr_array(Tape.of(lowering(v), layout).jacobian(np.zeros(layout.size))) for v in free
    ]
    point = sum(np.ravel(values[v.id]) @ at for v, at in zip(variables, places, strict=True))
    try:
        jacobian = sp.csr_array(
            mx.sparse(Tape.of(lowering(plain), layout).jacobian(np.asarray(point)))
        )
    except mx.TooDense:
        return _by_cvxpy(expr, variables, values)
    return [jacobian @ at.T for at in places]


def _by_cvxpy(expr: Expression, variables: list[cp.Variable], values: Any) -> list[Matrix]:
    solved = any(isinstance(node, OptimalValue) for node in trees.bottom_up([expr]))
    written = Averager(_SOLVED_DRAWS if solved else _DRAWS, np.random.default_rng(0))(expr)
    point, units = Point(values), (np.eye(1, expr.size, k) for k in range(expr.size))
    rows = [gradient(written, unit.reshape(expr.shape), point) for unit in units]
    return [
        sp.csr_array(np.array([np.ravel(row.get(v.id, np.zeros(v.size))) for row in rows]))
        for v in variables
    ]


def with_own_duals(assembly: Assembly, constraint: Any) -> Assembly:
    """The same program, in which the constraint's multiplier is part of the point."""
    parts = assembly._parts
    rows = sum(dual.rows.size for dual in assembly.duals if dual.term.key == constraint.id)
    if rows == sum(term.expr.size for term in parts.composites if term.key == constraint.id):
        return assembly

    def hidden(expr: Affine) -> Affine:
        """Only a term that reads unknowns directly goes into ``T``."""
        return algebra.apply(algebra.Shared(), expr.part(bool), dcp=True) + expr.offset

    terms = [
        replace(t, expr=hidden(t.expr)) if t.key == constraint.id else t for t in parts.composites
    ]
    return Assembly(replace(parts, composites=terms), Memory())


def carried_over(old: Assembly, new: Assembly, point: Array, element: Array) -> tuple[Array, Array]:
    """A point and its element of ``T``, for `with_own_duals` of the same program."""
    if new is old:
        return point, element
    shares, primal = old.placer.multipliers(point, element), old.placer.layout.size
    left = old.program.certain.V(point) + element  # the residual, less any sampled part
    misses = {term: np.zeros(term.expr.size) for term in shares}
    for dual in old.duals:
        at = old.layout.indices(dual.unknown)
        shares[dual.term][dual.rows], misses[dual.term][dual.rows] = point[at], left[at]
    twins = dict(zip(new._parts.composites, old._parts.composites, strict=True))
    point = np.concatenate([point[:primal], *(shares[twins[d.term]][d.rows] for d in new.duals)])
    left = np.concatenate([left[:primal], *(misses[twins[d.term]][d.rows] for d in new.duals)])
    return point, left - new.program.certain.V(point)


def multiplier(assembly: Assembly, constraint: Any, point: Array, element: Array) -> Array:
    """Flat, with CVXPY's sign."""
    normal = assembly.multipliers(point, element).get(constraint.id)
    twin = constraint.copy(list(constraint.args))
    save_multiplier(twin, normal)
    return np.zeros(constraint.expr.size) if normal is None else np.ravel(twin.dual_value)


def of_multiplier(assembly: Assembly, constraint: Any, point: Array, element: Array) -> Matrix:
    """Its Jacobian in the point, for an assembly `with_own_duals`."""
    duals = [dual for dual in assembly.duals if dual.term.key == constraint.id]
    at = np.concatenate(
        [np.zeros(0, dtype=int), *(assembly.layout.indices(d.unknown) for d in duals)]
    )
    picked = sp.csr_array(mx.selection(at, point.size))
    if len(duals) == 1 and duals[0].term.report is None and "PSD" not in trees.kinds(constraint):
        sign = -1.0 if trees.kinds(constraint)[0] == "NonNeg" else 1.0
        return sign * sp.csr_array(mx.selection(duals[0].rows, constraint.expr.size)).T @ picked
    if not at.size:
        return sp.csr_array((constraint.expr.size, point.size))

    def read(entries: Array) -> Array:
        return multiplier(assembly, constraint, point + (entries - point[at]) @ picked, element)

    return sp.csr_array(difference_jacobian(read, point[at])) @ picked
