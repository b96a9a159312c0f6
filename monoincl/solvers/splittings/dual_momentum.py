"""Nesterov's momentum on the dual, for a model whose variables follow from its multipliers.

That is so where the cost is a weighted sum of squares of single entries, as in denoising and in
projections. The dual is then a smooth cost plus ``T``. Its gradient is cocoercive, so the forward
correction is left out, and the iteration is Beck and Teboulle's FISTA.
"""

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array
from monoincl.resolvents.box import Box
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings.first_order import FirstOrder
from monoincl.solvers.stopping.residual import Candidate, LocalScale

_STEP = 1.3  # of the inverse curvature: with momentum, steps are stable up to 4/3
# Beside a slighter curvature the model is a linear program, and its dual is far from smooth.
_SLIGHT = 1e-4
_SPEEDUP = 4  # of one step, beside an explicit one


class DualMomentum(FirstOrder):
    """It iterates on the multipliers alone, with O'Donoghue and Candès's restart."""

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        local, model, jacobian = self.local, self.model, self.local.jacobian
        assert jacobian is not None
        count = np.count_nonzero(~model.is_dual)
        self.start = self._duals = self.first.point[count:]
        self.length, self._age, self._uphill = _STEP, 0, False
        self.pieces = situation.method._on("scaling", "restarts", "momentum")
        self.cost /= _SPEEDUP
        compliance, rows = 1 / jacobian.diagonal()[:count], jacobian[count:, :count]
        columns = mx.scale_rows(mx.transpose(rows), compliance)
        self._rows, self._columns = mx.unsigned(rows), mx.unsigned(columns)
        offset = model.V(np.zeros(model.size))
        self.rest, self.offset = -offset[:count] * compliance, offset[count:]
        lower, upper = model.T.domain
        self.lower, self.upper = lower[:count], upper[:count]
        boxed = np.flatnonzero(model.T.in_box[count:])
        blocks = [(at - count, part) for at, part in model.T.others]
        if boxed.size:
            blocks.append((boxed, Box(lower[count:][boxed], upper[count:][boxed])))
        whole = len(blocks) == 1 and (np.diff(blocks[0][0]) == 1).all()
        self.resolvent = blocks[0][1] if whole else BlockResolvent(blocks, self.start.size)
        # Gershgorin's bound on the dual's curvature, the largest in each group that shares a step.
        units, labels = local.units[count:], model.T.shared_steps[count:]
        curvature = abs(rows) @ (abs(columns) @ units) / units
        largest = np.zeros(labels.max() + 1)
        np.maximum.at(largest, labels, curvature)
        self.steps = np.where(largest[labels] > 0, _STEP / largest[labels], units**2)
        self._primal, self._argument = np.empty(count), self.start.copy()

    def _variables(self, duals: Array) -> Array:
        _clipped_product(*self._columns, duals, self.rest, self.lower, self.upper, self._primal)
        return self._primal

    def advance(self, z: Array) -> Array:
        argument = self._argument
        _descend(*self._rows, self._variables(z), self.offset, z, self.steps, argument)
        duals = self.resolvent(argument, self.steps)
        self._uphill = _slope(z, duals, self._duals, self.steps) > 0
        self._duals = duals.copy() if np.may_share_memory(duals, argument) else duals
        self._age += 1
        self.inertia = self._age / (self._age + 3)
        return self._duals

    def accelerated(self, x: Array) -> Array:
        if not (self._uphill and "restarts" in self.pieces):
            return x
        self._age, self.inertia = 0, 0.0
        return x.copy()

    def candidate(self) -> Candidate:
        point = np.concatenate([self._variables(self._duals), self._duals])
        element = np.append(0 * self._primal, (self._argument - self._duals) / self.steps)
        return Candidate(point, element, self.model.V(point))


def has_smooth_dual(local: LocalScale) -> bool:
    model, jacobian = local.model, local.jacobian
    count = np.count_nonzero(~model.is_dual)
    if not model.affine or not isinstance(jacobian, sp.csr_array) or count == model.size:
        return False
    diagonal = jacobian.diagonal()
    if model.is_dual[:count].any() or not model.T.in_box[:count].all() or diagonal[count:].any():
        return False
    if not (diagonal[:count] * local.units[:count] ** 2 > _SLIGHT).all():
        return False
    corners = jacobian[:count, :count], jacobian[count:, count:]
    skew = jacobian[count:, :count] + jacobian[:count, count:].T
    return [mx.nonzeros(block) for block in (*corners, skew)] == [count, 0, 0]


@jit
def _clipped_product(
    starts: Array,
    columns: Array,
    values: Array,
    vector: Array,
    offset: Array,
    lower: Array,
    upper: Array,
    result: Array,
) -> None:
    for row in range(result.size):
        total = offset[row]
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * vector[columns[entry]]
        result[row] = min(max(total, lower[row]), upper[row])


@jit
def _descend(
    starts: Array,
    columns: Array,
    values: Array,
    vector: Array,
    offset: Array,
    point: Array,
    steps: Array,
    result: Array,
) -> None:
    for row in range(result.size):
        total = offset[row]
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * vector[columns[entry]]
        result[row] = point[row] - steps[row] * total


@jit
def _slope(z: Array, point: Array, earlier: Array, steps: Array) -> float:
    """Of the cost along the last move."""
    slope = 0.0
    for i in range(point.size):
        slope += (z[i] - point[i]) * (point[i] - earlier[i]) / steps[i]
    return slope
