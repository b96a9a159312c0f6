"""The proximal bundle method on a buffer of draws, for a sampled cost and sampled constraints.

A function's cut is a row: its slope in the point, and then its value. A `tilt` has one such row
for each function, with the value at zero, and is added to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.sampled.batches import Estimate
from monoincl.solvers.sampled.master import master
from monoincl.solvers.sampled.pilot import Pilot
from monoincl.solvers.stopping.residual import Candidate

_BESIDE = 2e-5  # of the size of the point


@dataclass
class Minimum:
    """`faces` lie just beside the point. ``shares[k, j]`` is the weight of face k in function j."""

    point: Array
    element: Array
    faces: list[Array]
    shares: Array
    cuts: Array  # the faces' mix on the buffer


class Bundle:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot, certain, touched = pilot, pilot.certain, pilot.random.touched
        self.duals, self.moving = (
            np.flatnonzero(certain.is_dual & touched),
            touched & ~certain.is_dual,
        )
        # Beside a kink at zero, only the first look at the model has a magnitude.
        first = pilot.locals_[0].scaling
        self.start = pilot.point if pilot.distance() < 1 else pilot.start
        self.reach = np.abs(self.start) + 1e-2 * first.typical * first.units
        self.magnitude = (pilot.yardstick.rows * self.reach) @ self.moving  # of the cost
        self.rows = np.maximum(
            pilot.yardstick.rows, 1e-3 * self.moving * self.magnitude / self.reach
        )
        # An entry near zero still needs room for the rounding of the others.
        room = np.minimum(0.1 * self.magnitude / self.rows, 1e3 * self.reach)
        self.reach = np.maximum(self.reach, self.moving * room)
        self.cuts: list[Array] = []

    def cuts_at(
        self, points: Sequence[Array], evaluate: Callable[[list[Array]], list[Estimate]]
    ) -> Array:
        """For each point and function, the cut from the mean, and then its deviations."""
        prices = np.vstack([np.zeros(self.duals.size), np.diag(self.reach[self.duals])])
        priced = np.repeat(np.array(points)[:, None], len(prices), axis=1)
        priced[:, :, self.duals] = prices
        found = evaluate(list(priced.reshape(-1, self.reach.size)))
        values = np.array([np.vstack([one.mean, one.deviations]) for one in found])
        values = values.reshape(*priced.shape[:2], *values.shape[1:])
        cuts = (values - values[:, :1]) / np.append(1.0, self.reach[self.duals])[:, None, None]
        cuts[:, 0] = values[:, 0]
        cuts[:, 1:, :, -1] = -np.moveaxis(values[:, 0][:, :, self.duals], 2, 1)
        cuts[..., self.duals] = 0.0
        return np.moveaxis(cuts, 2, 0)

    def on_buffer(self, points: Sequence[Array]) -> Array:
        pilot = self.pilot
        return self.cuts_at(points, lambda at: pilot.sampler.again(pilot.buffer, at))[0]

    def descend(
        self, center: Array, tilt: Array, accuracy: float, rough: bool = False
    ) -> Array | None:
        """None if the minimum is not reached, as where the model is no convex minimization.

        A `rough` descent leans on the cuts so far, and adds only a few.
        """
        metric = self._metric(1e-2 if self.cuts else 1.0)
        if not self.cuts:
            self._add(center)
        for turn in range(60 + 30 * self.moving.sum()):
            found, weights = self._lowest(
                shifted(np.array(self.cuts) + tilt, center), center, metric
            )
            if not found.residual < 1e-4:
                return None
            point = found.point
            if rough and turn > 3:
                return point
            levels = shifted(np.array(self.cuts), point)[:, :, -1].max(axis=0)
            errors = shifted(self._add(point), point)[:, -1] - levels
            # A constraint without a price yet may still be violated.
            error = np.append(1.0, np.maximum(point, self.reach)[self.duals]) @ errors
            if not error > -1e-6 * self.magnitude:
                return None
            self._forget(np.append(weights.max(axis=1) > 1e-9 * weights.max(), True))
            pull, least = metric * (point - center) * self.moving, accuracy**2 * self.magnitude
            if error <= least and np.abs(pull / self.rows).max() <= accuracy:
                return point
            if error <= max(pull @ (point - center) / 2, least):
                center, metric = point, np.where(self.moving, metric / 3, metric)
                self.reach = np.maximum(self.reach, np.abs(center))
                self.magnitude = max(self.magnitude, (self.rows * np.abs(center)) @ self.moving)
            if not rough:
                self.pilot.run.tick(center)
        return None

    def surround(self, point: Array, tilt: Array, accuracy: float) -> Minimum:
        """Points just beside a minimum whose slopes, in the right mix, leave no residual.

        Each new one lies in the direction in which the earlier ones would let the point escape.
        """
        faces, cuts, metric = [point], self.on_buffer([point]), self._metric(1.0)
        for _ in range(8 + 4 * self.moving.sum()):
            cuts[:, :, -1] = cuts[0, :, -1]
            found, weights = self._lowest(cuts + shifted(tilt, point), point, metric)
            escape = (found.point - point) * self.moving
            length = np.abs(escape / self.reach).max()
            if not length > max(accuracy, _BESIDE):
                break
            faces.append(point + escape * _BESIDE / length)
            cuts = np.vstack([cuts, self.on_buffer(faces[-1:])])
        totals = weights.sum(axis=0)
        shares = np.where(totals > 0, weights / np.maximum(totals, 1e-300), weights[:, :1])
        used = np.flatnonzero(shares.max(axis=1) > 1e-7)
        shares = shares[used] / shares[used].sum(axis=0)
        mix = np.einsum("kj,kjn->jn", shares, cuts[used])
        point = np.where(self.pilot.certain.is_dual, found.point, point)
        return Minimum(point, found.element, [faces[index] for index in used], shares, mix)

    def _metric(self, weight: float) -> Array:
        return np.where(self.moving, weight, 1e-9) * self.rows / self.reach

    def _lowest(self, cuts: Array, center: Array, metric: Array) -> tuple[Candidate, Array]:
        """The master's solution, and the weights of the cuts."""
        pilot, size = self.pilot, center.size
        center = center * (np.abs(center) > 1e-12 * self.reach)
        model = master(pilot.certain, self.duals, center, metric, cuts)
        best = model.solve(pilot.run, model.center, pilot.pieces).best
        found = Candidate(best.point[:size], best.element[:size], best.value[:size], best.residual)
        return found, best.point[size + cuts.shape[1] :].reshape(cuts.shape[:2])

    def _add(self, point: Array) -> Array:
        self.cuts.append(shifted(self.on_buffer([point])[0], -point))
        return self.cuts[-1]

    def _forget(self, active: Array) -> None:
        spare = np.flatnonzero(~active)[: max(len(self.cuts) - 20 - 5 * self.moving.sum(), 0)]
        for index in spare[::-1]:
            del self.cuts[index]


def shifted(cuts: Array, origin: Array) -> Array:
    """The same cuts, with their values taken this much farther on."""
    moved = cuts.copy()
    moved[..., -1] += cuts[..., :-1] @ origin
    return moved
