"""The proximal bundle method, for a small cost whose mean has kinks, as under a discrete law.

Short steps only creep along a kink. Cutting planes follow it to its end at once, and fresh draws
can often show that this vertex is the solution exactly.
"""

from itertools import chain, islice

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.program import Deterministic
from monoincl.resolvents.box import Box
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.driver import Answer
from monoincl.solvers.gauge import Candidate
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.pilot import Pilot
from monoincl.solvers.sampled.surrogate import StandIn, Surrogate
from monoincl.solvers.sampled.yardstick import Yardstick, probed_sizes

_MOST_DRAWS, _MOST_WORK = 16_384, 2e7
_DUST, _CLOSE, _BESIDE = 1e-12, 1e-6, 2e-5  # shares of the size of the point
_STANDARD_ERRORS, _ROUNDS = 3, 10


class _WithCuts(StandIn):
    """The certain part, then a level for the cost, then a weight for each cut."""

    def __init__(self, certain: Deterministic, cuts: int) -> None:
        super().__init__(certain)
        self.size, self.affine = certain.size + 1 + cuts, certain.affine
        self.is_dual = np.concatenate([certain.is_dual, [False], np.ones(cuts, dtype=bool)])
        boxed, weights = np.flatnonzero(certain.T.in_box), np.arange(certain.size + 1, self.size)
        box = Box(*(side[boxed] for side in certain.T.box.domain()))
        positive = Box(np.zeros(cuts), np.full(cuts, np.inf))
        self.T = BlockResolvent([*certain.T.others, (boxed, box), (weights, positive)], self.size)

    def padded(self, values: Array) -> Array:
        return np.pad(values, (0, self.size - values.size))

    def V(self, point: Array, /) -> Array:
        return self.padded(self.certain.V(point[: self.certain.size]))

    def jacobian(self, point: Array) -> Matrix:
        inner = self.certain.jacobian(point[: self.certain.size])
        return mx.from_entries([mx.entries(inner)], (self.size, self.size))

    def magnitude(self, point: Array) -> Array:
        return self.padded(self.certain.magnitude(point[: self.certain.size]))


class CuttingPlanes:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot, self.sampler, self.run = pilot, pilot.sampler, pilot.run
        self.center, self.touched = pilot.point, pilot.random.touched
        # Beside a kink at zero, only the first look at the model has a scale.
        first = pilot.gauges[0].scaling
        self.reach = np.abs(self.center) + 1e-2 * first.typical * first.units
        self.rows = pilot.yardstick.rows
        self.scale = (self.rows * self.reach) @ self.touched  # of the cost
        self.metric = np.where(self.touched, 1.0, 1e-9) * self.rows / self.reach
        self.faces: dict[bytes, Array] = {}  # a point on each, by its slope on the buffer

    def solve(self) -> str | None:
        """None if no vertex is confirmed. Then `run.best` is a start for another plan."""
        run, pilot = self.run, self.pilot
        wanted = int(min(_MOST_DRAWS, _MOST_WORK / pilot.random.cost, run.draws_left / 10))
        pilot.buffer += self.sampler.kept(max(wanted - pilot.base.count, 0), 1)
        sides = self._descend()
        return self._confirm(sides) if sides and run.tol else None

    def _descend(self) -> list[Array]:
        """Minimize on the buffer. Returns a point on each face that meets at the minimum."""
        point, metric, level = self.center, self.metric, -np.inf
        points, slopes, offsets, weights = list[Array](), [], [], np.zeros(0)
        for _ in range(20 + 12 * self.pilot.active.size):
            mean = self.sampler.again(self.pilot.buffer, [point])[0].mean
            move, error = point - self.center, mean[-1] - level
            if not error > -_CLOSE * self.scale:
                break  # a cut lies above the cost, so this is no convex minimization
            if error <= max(move @ (metric * move) / 2, 1e-3 * _CLOSE * self.scale):
                self.center, metric = point, metric / 3
                self.run.best = Answer(point, 0 * point, sampled_value=np.nan)
                if points and self._length(move) < _CLOSE:
                    return [points[index] for index in np.flatnonzero(weights > 1e-6)]
            points.append(point)
            slopes.append(mean[:-1])
            offsets.append(mean[-1] - mean[:-1] @ point)
            found, weights = self._lowest(np.array(slopes), slopes @ self.center + offsets, metric)
            point, level = found.point, np.max(slopes @ found.point + offsets)
            self.run.tick(self.center)
        return []

    def _confirm(self, sides: list[Array]) -> str | None:
        """The vertex is the solution if it stays lowest however noise tilts the faces around it."""
        run, center, sampler = self.run, self.center, self.sampler
        few = self.pilot.buffer[:1]
        sizes = probed_sizes(sampler, few, center, sampler.again(few, [center])[0])
        count = int(max(4 / run.tol, min(50_000, _MOST_WORK / sampler.random.cost)))
        self._add_faces(sides)
        for _ in range(_ROUNDS):
            if count > run.draws_left / 4:
                break
            *faces, here = sampler.fresh_at([*self.faces.values(), center], count, 16)
            slopes, level = np.array([face.mean[:-1] for face in faces]), np.zeros(len(faces))
            found = self._lowest(slopes, level, self.metric)[0]
            yardstick = Yardstick(sizes, found.point, found.element, here.deviations)
            tilts = np.swapaxes([face.deviations[:, :-1] for face in faces], 0, 1) / np.sqrt(count)
            tilted = (slopes + sign * _STANDARD_ERRORS * t for t in tilts for sign in (1, -1))
            ends = (self._lowest(cuts, level, self.metric)[0].point for cuts in tilted)
            moved = (
                end for end in chain([found.point], ends) if self._length(end - center) > _CLOSE
            )
            if not (escapes := list(islice(moved, 8))):
                residual = max(yardstick.known(found.value), statistics.unseen_events(count))
                value = here.mean[-1], yardstick.value_error(count)
                errors = _CLOSE * self.reach[None]
                run.best = Answer(found.point, found.element, residual, *value, errors.copy)
                return "solved" if residual <= run.tol else None
            if not self._add_faces(escapes):
                if escapes[0] is found.point or count * run.tol**2 > 1:
                    break
                count *= 4
        return None

    def _add_faces(self, directions: list[Array]) -> bool:
        """Whether the points just beside the center, toward these, lie on any new face."""
        known = len(self.faces)
        for point in directions:
            move = point - self.center
            beside = self.center + move * _BESIDE / max(self._length(move), _BESIDE)
            slope = self.sampler.again(self.pilot.buffer, [beside])[0].mean[:-1]
            self.faces.setdefault((np.round(slope / self.rows, 6) + 0.0).tobytes(), beside)
        return len(self.faces) > known

    def _length(self, move: Array) -> float:
        return float(np.abs(move / self.reach)[self.touched].max())

    def _lowest(self, slopes: Array, heights: Array, metric: Array) -> tuple[Candidate, Array]:
        """The proximal point of the certain part plus the highest cut, and the cuts' weights.

        `heights` are the cuts at the center. The candidate's value is its whole residual.
        """
        certain, size = self.pilot.certain, self.center.size
        model = _WithCuts(certain, len(slopes))
        rows, columns, values = mx.entries(np.column_stack([slopes, -np.ones(len(slopes))]))
        rows, at = rows + size + 1, np.arange(size)
        entries = [(columns, rows, values), (rows, columns, -values), (at, at, metric)]
        # Specks of rounding would pass for data, and upset the scaling.
        depths = heights.max() - heights
        depths *= depths > _DUST * self.scale
        value = np.concatenate([np.zeros(size), [1.0], depths])
        start = model.padded(self.center * (np.abs(self.center) > _DUST * self.reach))
        master = Surrogate(model, start, value, mx.from_entries(entries, (model.size, model.size)))
        found = master.solve(self.run, start, self.pilot.pieces).best
        point, element, weights = found.point[:size], found.element[:size], found.point[size + 1 :]
        residual = certain.V(point) + weights @ slopes / weights.sum() + element
        return Candidate(point, element, residual), weights
