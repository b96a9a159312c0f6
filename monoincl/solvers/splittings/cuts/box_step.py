"""The mean over one sample, minimized by the L-shaped method in a trust region.

The rules for the region's size follow Linderoth and Wright (2003). It shrinks sooner than theirs,
which matters with hundreds of entries.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Stop
from monoincl.solvers.splittings.cuts.feasibility import Feasibility
from monoincl.solvers.splittings.cuts.master import Master, Minimum, Planes, Units, Unsolved
from monoincl.solvers.splittings.cuts.sample import Evaluation, Sample

# Shares of the predicted decrease: with the first a step is taken, with the second the box grows.
_SUFFICIENT, _GOOD = 1e-4, 0.5
# After a rise, the box shrinks by the rise over the predicted decrease, within these factors.
_GROWTH, _LEAST_SHRINKING, _SHRINKING = 2.0, 1.5, 4.0
# Radii. Beyond the last, the data is lost in the rounding of the point, and a cost that still
# falls counts as unbounded. Beyond the second, a solver's failure is laid to the same cause.
_SMALLEST, _RUNNING, _LARGEST = 1e-9, 1e4, 1e8
# A cut is new if it lifts the model by this share of its function's size.
_NEW = 1e-12


class NoMinimum(Exception):
    """The sample's own problem is infeasible, or else unbounded."""

    def __init__(self, infeasible: bool) -> None:
        self.infeasible = infeasible


class Accuracy(NamedTuple):
    """The decrease that the model may still predict in the box, and the gap that may be left."""

    decrease: float
    gap: float


class Visited(NamedTuple):
    """`excess` is by how much each sampled constraint is missed, or is negative."""

    seen: Evaluation
    cost: float
    excess: Array


class BoxStep:
    """`best` is the incumbent, and `bound` the model's latest minimum over the whole domain."""

    def __init__(
        self,
        sample: Sample,
        feasibility: Feasibility,
        master: Callable[[Evaluation | None, Array], Master],
        radius: float,
    ) -> None:
        self.sample, self.feasibility, self._new_master = sample, feasibility, master
        self.radius, self._penalties = radius, np.zeros(sample.parts.duals.size)
        self._caution = 1.0  # the bound is dear, so each one that falls short delays the next
        self.best: Visited | None = None
        self.bound: Minimum | None = None
        self.latest: Minimum | None = None
        self._start_master(None, np.zeros(0))

    @property
    def units(self) -> Units:
        return self.master.units

    def merit(self, visited: Visited) -> float:
        """With an exact penalty on the sampled constraints."""
        least = self.units.functions[0] / self.units.functions[1:]
        return visited.cost + np.maximum(self._penalties, least) @ np.maximum(visited.excess, 0.0)

    @property
    def gap(self) -> float:
        if self.best is None or self.bound is None:
            return np.inf
        return max(self.merit(self.best) - self.bound.value, 0.0)

    def visit(self, point: Array) -> Visited | None:
        """Adds the cuts of a point, and takes it if it is better. None if it fails some draw."""
        found = self._visited(point)
        if found is not None and (self.best is None or self.merit(found) < self.merit(self.best)):
            self.best = found
        return found

    def nearest(self, point: Array) -> Array:
        """A point of the first stage, within about the least box that holds one."""
        radius, self.radius = self.radius, _SMALLEST
        found, self.radius = self._minimum_near(point), radius
        return found.point

    def step(self, center: Array, accuracy: Accuracy) -> Array | None:
        """The next point. None once it is accurate enough, or rounding keeps the gap open."""
        self.latest = trial = self._minimum_near(center)
        if self.best is None:
            self.visit(trial.point)
            return trial.point
        duals = self.sample.parts.duals
        self._penalties = np.maximum(self._penalties, 2 * np.abs(trial.point[duals]))
        merit = self.merit(self.best)
        predicted = merit - trial.value
        if not trial.binding:
            self.bound = trial
        elif predicted <= accuracy.decrease * self._caution:
            # A small decrease inside the box proves nothing, so the whole domain is asked.
            whole = self.master.minimum(center, np.inf)
            self.bound = whole if isinstance(whole, Minimum) else self.bound
            self._caution /= _SHRINKING
        if predicted <= accuracy.decrease and self.gap <= accuracy.gap:
            return None
        known = self.master.cuts.levels.size
        if (found := self._visited(trial.point)) is None:
            return trial.point
        decrease, exhausted = merit - self.merit(found), self.master.cuts.levels.size == known
        if decrease >= _SUFFICIENT * predicted > 0:
            self.best = found
            self.master.prune()
        elif exhausted and not trial.binding:
            return None
        if trial.binding and (exhausted or decrease >= _GOOD * predicted):
            self._grow()
        elif decrease < 0 < predicted:
            shrinking = np.clip(-decrease / predicted, _LEAST_SHRINKING, _SHRINKING)
            self.radius = max(self._used(trial, center) / shrinking, _SMALLEST)
        return trial.point

    def _used(self, trial: Minimum, center: Array) -> float:
        moves = np.abs(trial.point - center) / self.units.entries
        return min(self.radius, moves[self.sample.parts.reads].max(initial=0.0))

    def _grow(self, factor: float = _GROWTH) -> None:
        self.radius *= factor
        if self.radius > _LARGEST:
            raise NoMinimum(infeasible=False)

    def _minimum_near(self, center: Array) -> Minimum:
        found = self.master.minimum(center, self.radius)
        if isinstance(found, Unsolved):
            whole = self.master.minimum(center, np.inf)
            if isinstance(whole, Unsolved) and whole.infeasible:
                raise self._why_infeasible(center)
        while isinstance(found, Unsolved):
            self._grow(_SHRINKING)
            found = self.master.minimum(center, self.radius)
        return found

    def _why_infeasible(self, center: Array) -> Exception:
        bare = self._new_master(None, np.zeros(0))
        if _is_infeasible(bare.minimum(center, np.inf)):
            return NoMinimum(infeasible=True)
        bare.add(self.feasibility.cuts)
        found = bare.minimum(center, np.inf)
        if isinstance(found, Unsolved) and found.infeasible:
            return self.feasibility.error(found.involved)
        return NoMinimum(infeasible=True)

    def _start_master(self, seen: Evaluation | None, weights: Array) -> None:
        self.master = self._new_master(seen, weights)
        self.master.add(self.feasibility.cuts)

    def _visited(self, point: Array) -> Visited | None:
        try:
            seen, parts = self.sample.at(point), self.sample.parts
        except SecondStageFailure:
            if self.radius > _RUNNING and self.best is not None and self.bound is None:
                raise Stop("diverged") from None
            raise
        if isinstance(seen, list):
            self.master.add(self.feasibility.learn(point, seen))
            return None
        if not self.master.weights.size:
            self._start_master(seen, self.sample.group_weights)
        master, program = self.master, self.master.program
        new = seen.values > master.heights(point) + _NEW * self.units.functions
        slopes = seen.slopes[new]
        master.add(
            Planes(np.flatnonzero(new), slopes, seen.values[new] - slopes @ point[parts.reads])
        )
        means = master.weights @ seen.values
        excess = means[1:] - parts.signs * program.certain.V(point)[parts.duals]
        assert program.objective is not None
        return Visited(seen, program.objective(point) + means[0], excess)


def _is_infeasible(found: Minimum | Unsolved) -> bool:
    return isinstance(found, Unsolved) and found.infeasible
