"""The master problem of a bundle method: the certain part, with cuts for the random functions."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.program import Deterministic
from monoincl.resolvents.box import Box
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.sampled.surrogate import StandIn, Surrogate


class _Padded(StandIn):
    """The certain part, then a level for each function, then a weight for each cut."""

    def __init__(self, certain: Deterministic, levels: int, cuts: int) -> None:
        super().__init__(certain)
        self.size, self.affine = certain.size + levels + cuts, certain.affine
        self.is_dual = np.concatenate([certain.is_dual, np.arange(levels + cuts) >= levels])
        boxed = np.flatnonzero(certain.T.in_box)
        box = Box(*(side[boxed] for side in certain.T.box.domain()))
        weights = np.arange(self.size - cuts, self.size), Box(np.zeros(cuts), np.full(cuts, np.inf))
        self.T = BlockResolvent([*certain.T.others, (boxed, box), weights], self.size)

    def padded(self, values: Array) -> Array:
        return np.pad(values, (0, self.size - values.size))

    def V(self, point: Array, /) -> Array:
        return self.padded(self.certain.V(point[: self.certain.size]))

    def jacobian(self, point: Array) -> Matrix:
        inner = self.certain.jacobian(point[: self.certain.size])
        return mx.from_entries([mx.entries(inner)], (self.size, self.size))

    def magnitude(self, point: Array) -> Array:
        return self.padded(self.certain.magnitude(point[: self.certain.size]))


def master(
    certain: Deterministic, duals: Array, center: Array, metric: Array, cuts: Array
) -> Surrogate:
    """``cuts[k, j]`` is the slope, and then the height at `center`, of a cut below function j.

    Function 0 is the cost, and function j is priced by ``duals[j - 1]``. Levels count from the
    highest cut. The solution ends with the weights of the cuts, in their order.
    """
    (count, levels, _), size = cuts.shape, center.size
    model = _Padded(certain, levels, count * levels)
    tops = cuts[:, :, -1].max(axis=0)
    depths = tops - cuts[:, :, -1]
    # Specks of rounding would pass for data, and upset the scaling.
    depths *= depths > 1e-13 * np.abs(cuts[:, :, :-1]) @ np.abs(center) + 1e-13 * np.abs(tops)
    links = np.hstack([cuts[:, :, :-1].reshape(-1, size), -np.tile(np.eye(levels), (count, 1))])
    rows, columns, values = mx.entries(links)
    rows = np.append(rows + size + levels, duals)
    columns = np.append(columns, size + 1 + np.arange(duals.size))
    values, at = np.append(values, np.ones(duals.size)), np.arange(size)
    entries = [(columns, rows, values), (rows, columns, -values), (at, at, metric)]
    value = np.concatenate([np.zeros(size), [1.0], center[duals], depths.ravel()])
    value[duals] = -tops[1:]
    slope = mx.from_entries(entries, (model.size, model.size))
    return Surrogate(model, model.padded(center), value, slope)
