"""The plan for a small convex program whose mean has kinks of its own.

That is so under a discrete law, and for the CVaR of a loss that often takes one value. Short steps
only creep along such a kink, but cutting planes follow it. They minimize the mean over a buffer,
tilted by how much all draws so far have differed from the buffer at the answers so far.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Answer
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.bundle import Bundle, Minimum, shifted
from monoincl.solvers.sampled.pilot import Pilot
from monoincl.solvers.sampled.yardstick import Yardstick, probed_sizes

_MOST_DRAWS, _MOST_WORK = 32_768, 2e7
_ERROR_DRAWS = 12


class CuttingPlanes:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot, self.sampler, self.run = pilot, pilot.sampler, pilot.run
        self.bundle = Bundle(pilot)
        self.tilt = np.zeros((1 + self.bundle.duals.size, pilot.point.size + 1))
        self.deviations = np.zeros((0, *self.tilt.shape))
        self.accuracy = 0.05 * min(max(self.run.tol, self.run.max_samples**-0.5), 2e-3)

    def solve(self) -> str | None:
        """None if this plan does not fit the model. Then `run.best` is a start for another."""
        run, pilot = self.run, self.pilot
        wanted = int(min(_MOST_DRAWS, _MOST_WORK / pilot.random.cost, run.draws_left / 4))
        pilot.buffer += self.sampler.kept(max(wanted - pilot.base.count, 0), 4)
        self.count = self.held = sum(part.count for part in pilot.buffer)
        found = self._minimum(self.bundle.start)
        size, doubts = self.count, 0
        if found is not None:
            run.best = Answer(found.point, found.element, sampled_value=found.cuts[0, -1])
        while found is not None and run.draws_left >= 32 * len(found.faces) and doubts < 3:
            size = int(run.draws_left if size > 0.7 * run.draws_left else size)
            before = self.tilt
            self._learn(found, size)
            if (found := self._minimum(found.point)) is None:
                break
            noise, doubt = self._conclude(found, self.tilt - before)
            if run.best.residual <= run.tol or run.draws_left < 1000:
                self._add_errors(found, noise)
                return "solved" if run.best.residual <= run.tol else "sample_limit"
            run.tick(found.point, run.best.residual)
            doubts += doubt > max(0.7 * run.tol, noise)
            needed = (noise / max(run.tol - doubt, 0.5 * run.tol)) ** 2 * 1.1 if run.tol else np.inf
            size = int(self.count * np.clip(needed - 1, 0.3, 2))
        return None if run.draws_left else "sample_limit"

    def _minimum(self, start: Array) -> Minimum | None:
        point = self.bundle.descend(start, self.tilt, self.accuracy)
        return None if point is None else self.bundle.surround(point, self.tilt, 2 * self.accuracy)

    def _learn(self, found: Minimum, size: int) -> None:
        counts = np.maximum((size - 32 * len(found.faces)) * found.shares.mean(axis=1), 0) // 1 + 32
        change, deviations = -found.cuts, 0.0
        for face, shares, count in zip(found.faces, found.shares, counts, strict=True):
            draw = partial(self.sampler.fresh_at, count=int(count), pieces=32)
            fresh = shares[:, None] * self.bundle.cuts_at([face], draw)[:, 0]
            change, deviations = change + fresh[0], deviations + fresh[1:] * np.sqrt(size / count)
        self.count += size
        self.tilt = self.tilt + size / self.count * (shifted(change, -found.point) - self.tilt)
        self.deviations = np.vstack([self.deviations, deviations])[-statistics.KEPT_DEVIATIONS :]

    def _as_values(self, cuts: Array, point: Array) -> Array:
        """The random part of V, and then of the cost, from the functions' cuts at `point`."""
        duals = self.bundle.duals
        values = np.append(1.0, point[duals]) @ cuts
        values[..., duals], values[..., -1] = -cuts[..., 1:, -1], cuts[..., 0, -1]
        return values

    def _conclude(self, found: Minimum, turn: Array) -> tuple[float, float]:
        """Sets the answer. Returns its noise, and the rest of its residual."""
        pilot, point = self.pilot, found.point
        # Only values of V just beside the point count, so no cut can vouch for a wrong answer.
        mean = self._as_values(found.cuts + shifted(self.tilt, point), point)
        sizes = probed_sizes(self.sampler, pilot.buffer[:1], point)
        yardstick = Yardstick(sizes, point, found.element, self._as_values(self.deviations, point))
        doubt = yardstick.known(pilot.certain.V(point) + mean[:-1] + found.element)
        # The buffer's error is known where the draws were taken. It differs by the draws that
        # cross a kink on the way from there.
        moved = yardstick.size(self._as_values(shifted(turn, point), point)[:-1])
        crossing = np.sqrt(moved * yardstick.size(yardstick.spread) / self.held)
        noise = float(np.hypot(yardstick.noise(self.count), 2 * crossing))
        residual = max(noise + doubt, statistics.unseen_events(self.count))
        error = yardstick.value_error(self.count)
        self.run.best = Answer(point, found.element, residual, mean[-1], error)
        return noise, doubt

    def _add_errors(self, found: Minimum, noise: float) -> None:
        """How the answer moves under draws of the tilt's error, doubled to stand out."""
        deviations = self.deviations[-_ERROR_DRAWS:]
        tilts = self.tilt + 2 * shifted(deviations, -found.point) / np.sqrt(self.count)
        accuracy = max(0.2 * noise, self.accuracy)
        ends = [self.bundle.descend(found.point, tilt, accuracy, rough=True) for tilt in tilts]
        moves = [np.nan * found.point if end is None else end - found.point for end in ends]
        self.run.best = replace(
            self.run.best, errors=(np.array(moves) / 2 + 1e-7 * self.bundle.reach).copy
        )
