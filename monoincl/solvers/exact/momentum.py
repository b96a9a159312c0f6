"""Nesterov's momentum on the dual, for a model whose variables follow from its multipliers.

That is so where the cost is a weighted sum of squares of single entries, as in denoising and in
projections. The dual is then a smooth cost plus ``T``.
"""

from collections.abc import Iterator

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array
from monoincl.resolvents.box import Box
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.gauge import Candidate, Gauge

_STEP = 1.3  # of the inverse curvature: with momentum, steps are stable up to 4/3


class DualMomentum:
    """FISTA, with O'Donoghue and Candès's restart on the gradient. Make one with `of`."""

    def __init__(self, gauge: Gauge, count: int, start: Array, restarts: bool) -> None:
        model, jacobian = gauge.model, gauge.jacobian
        assert jacobian is not None
        self.model, self.restarts, self.duals = model, restarts, start[count:]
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
        self.resolvent = blocks[0][1] if whole else BlockResolvent(blocks, self.duals.size)
        # Gershgorin's bound on the dual's curvature, the largest in each group that shares a step.
        units, labels = gauge.units[count:], model.T.shared_steps[count:]
        curvature = abs(rows) @ (abs(columns) @ units) / units
        largest = np.zeros(labels.max() + 1)
        np.maximum.at(largest, labels, curvature)
        self.steps = np.where(largest[labels] > 0, _STEP / largest[labels], units**2)
        self._primal, self._argument = np.empty(count), self.duals.copy()

    @staticmethod
    def of(gauge: Gauge, start: Array, restarts: bool) -> "DualMomentum | None":
        model, jacobian = gauge.model, gauge.jacobian
        count = np.count_nonzero(~model.is_dual)
        if not model.affine or jacobian is None or mx.is_dense(jacobian) or count == model.size:
            return None
        diagonal = jacobian.diagonal()
        if model.is_dual[:count].any() or not model.T.in_box[:count].all():
            return None
        # Beside a slight curvature the model is a linear program, and its dual is far from smooth.
        if not (diagonal[:count] * gauge.units[:count] ** 2 > 1e-4).all() or diagonal[count:].any():
            return None
        corners = jacobian[:count, :count], jacobian[count:, count:]
        skew = jacobian[count:, :count] + jacobian[:count, count:].T
        if [mx.nonzeros(block) for block in (*corners, skew)] != [count, 0, 0]:
            return None
        return DualMomentum(gauge, int(count), start, restarts)

    def _variables(self, duals: Array) -> Array:
        _clipped_product(*self._columns, duals, self.rest, self.lower, self.upper, self._primal)
        return self._primal

    def __iter__(self) -> Iterator[Array]:
        ahead, age = self.duals.copy(), 0
        while True:
            primal, argument = self._variables(ahead), self._argument
            _descend(*self._rows, primal, self.offset, ahead, self.steps, argument)
            duals, age = self.resolvent(argument, self.steps), age + 1
            uphill = _extrapolate(duals, self.duals, ahead, self.steps, age / (age + 3))
            if uphill > 0 and self.restarts:
                ahead[:], age = duals, 0
            self.duals = duals.copy() if np.may_share_memory(duals, argument) else duals
            yield duals

    def candidate(self) -> Candidate:
        point = np.concatenate([self._variables(self.duals), self.duals])
        element = np.append(0 * self._primal, (self._argument - self.duals) / self.steps)
        return Candidate(point, element, self.model.V(point))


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
def _extrapolate(point: Array, earlier: Array, ahead: Array, steps: Array, share: float) -> float:
    """Overwrites `ahead`. A positive result says that the last move went uphill."""
    uphill = 0.0
    for i in range(point.size):
        move = point[i] - earlier[i]
        uphill += (ahead[i] - point[i]) * move / steps[i]
        ahead[i] = point[i] + share * move
    return uphill
