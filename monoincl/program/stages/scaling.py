"""Units in which a second stage's data is near one, so that absolute tolerances make sense.

Least squares on logarithms (Curtis and Reid, 1972), over the row scalings that map each cone onto
itself. A rotated cone ``u v >= |w|²`` lets u grow as v shrinks. Without that freedom, the square
of a few hundred is already a needle of a cone.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.stages.parametric import ParametricProgram
from monoincl.resolvents.box import Box
from monoincl.resolvents.exponential_cone import ExponentialCones
from monoincl.resolvents.power_cone import PowerCones
from monoincl.resolvents.second_order import SecondOrderCones

# Costs and sides settle the scales that the matrix leaves open. A constant bound counts for less
# still, since it is often a huge number that stands for no limit.
_VECTOR_WEIGHT, _BOUND_WEIGHT = 0.1, 0.01
# An entry of θ this far below the median is the rounding of a zero.
_NEGLIGIBLE = 1e-9
# A number of this size stands for no limit.
_NO_LIMIT = 1e20


@dataclass(frozen=True)
class Scaling:
    """The scaled program has the variables ``y / columns``, and `cost` times the value."""

    rows: Matrix
    columns: Array
    cost: float

    def applied(self, program: ParametricProgram) -> ParametricProgram:
        columns = sp.diags_array(self.columns)
        return replace(
            program,
            hessian=self.cost * columns @ program.hessian @ columns,
            costs=self.cost * columns @ program.costs,
            matrix=self.rows @ program.matrix @ columns,
            matrix_changes={j: self.rows @ m @ columns for j, m in program.matrix_changes.items()},
            sides=self.rows @ program.sides,
            constant=self.cost * program.constant,
        )


def unscaled(program: ParametricProgram) -> Scaling:
    height, size = program.matrix.shape
    return Scaling(sp.eye_array(height, format="csr"), np.ones(size), 1.0)


def typical_sizes(thetas: Array) -> Array:
    """The size of each entry, rounded so that like batches get the same scaling."""
    sizes = np.abs(thetas)
    sizes = np.where(sizes < _NO_LIMIT, sizes, 0.0).mean(axis=0)
    present = sizes > _NEGLIGIBLE * np.median(sizes[sizes > 0]) if sizes.any() else sizes > 0
    return np.where(present, 16 ** np.round(np.log2(np.where(present, sizes, 1.0)) / 4), 0.0)


def balanced(program: ParametricProgram, sizes: Array) -> Scaling:
    """For entries of θ of about these sizes."""
    matrix, u = program.matrix_at(sizes), np.append(sizes, 1.0)
    rotation, freedom = _symmetries(program, sp.hstack([matrix, program.sides], format="csr"))
    matrix, sides = rotation @ matrix, rotation @ program.sides
    height, size = matrix.shape
    # The unknowns are the logarithms of the factors: of the rows, the columns and the cost.
    unknowns = sp.block_diag([freedom, sp.eye_array(size + 1)], format="csr")
    equations, targets = [], []

    def add(values: Array, weights: Array | float, *places: Array) -> None:
        kept = np.flatnonzero(values)
        weights = np.broadcast_to(weights, values.shape)[kept]
        equations.append(sp.diags_array(weights) @ sum(unknowns[at[kept]] for at in places))
        targets.append(-weights * np.log2(np.abs(values[kept])))

    rows, columns, values = mx.entries(matrix)
    add(values, 1.0, rows, height + columns)
    rows, columns, values = mx.entries(program.hessian)
    add(values, 1.0, height + rows, height + columns, np.full(rows.size, height + size))
    bounds = (np.diff(matrix.indptr) == 1) & (abs(sides[:, :-1]).sum(axis=1) == 0)
    add(abs(sides) @ u, np.where(bounds, _BOUND_WEIGHT, _VECTOR_WEIGHT), np.arange(height))
    at = height + np.arange(size)
    add(abs(program.costs) @ u, _VECTOR_WEIGHT, at, np.full(size, height + size))

    found = lsqr(sp.vstack(equations), np.concatenate(targets), atol=1e-5, btol=1e-5, iter_lim=300)
    factors = 2.0 ** (unknowns @ np.round(found[0]))
    scaled = rotation.T @ sp.diags_array(factors[:height]) @ rotation
    halved = sp.diags_array(1 / abs(rotation).sum(axis=1))
    return Scaling(mx.sparse(halved @ scaled), factors[height:-1], float(factors[-1]))


def _symmetries(program: ParametricProgram, data: Matrix) -> tuple[Matrix, Matrix]:
    """The sums and differences that show rotated cones, and a basis of the rows' logarithms."""
    blocks: list[Matrix] = []
    pairs, start = [], 0
    for cone in program.cones:
        if isinstance(cone, Box):
            blocks.append(sp.eye_array(cone.size))
        elif isinstance(cone, SecondOrderCones):
            for first, size in zip(
                start + np.cumsum(cone.sizes) - cone.sizes, cone.sizes, strict=True
            ):
                blocks.append(np.ones((size, 1)))
                if size > 2 and _is_rotated(data[first : first + 2].toarray()):
                    pairs.append(first)
                    blocks[-1] = np.column_stack([blocks[-1], np.r_[1, -1, np.zeros(size - 2)]])
        elif isinstance(cone, PowerCones):
            blocks += [np.array([[1, 0], [0, 1], [a, 1 - a]]) for a in cone.exponents]
        elif isinstance(cone, ExponentialCones):
            blocks += [np.ones((3, 1))] * cone.sizes.size
        else:
            blocks.append(np.ones((cone.size, 1)))
        start += cone.size
    at, ones = np.array(pairs, dtype=np.int64), np.ones(len(pairs))
    places = np.r_[at, at + 1, at + 1], np.r_[at + 1, at, at + 1]
    mixing = sp.csr_array((np.r_[ones, ones, -2 * ones], places), shape=(start, start))
    freedom = sp.block_diag(blocks) if blocks else sp.csr_array((0, 0))
    return mx.sparse(sp.eye_array(start) + mixing), freedom


def _is_rotated(rows: Array) -> bool:
    """Whether the two rows are the sum and the difference of simpler ones."""
    return bool(np.count_nonzero([rows[0] + rows[1], rows[0] - rows[1]]) < np.count_nonzero(rows))
