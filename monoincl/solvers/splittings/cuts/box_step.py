"""The mean over one sample, minimized by the L-shaped method in a trust region.

The rules for the region's size are those of Linderoth and Wright (2003).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.splittings.cuts.feasibility import Feasibility
from monoincl.solvers.splittings.cuts.master import Master, Minimum, Planes, Units, Unsolved
from monoincl.solvers.splittings.cuts.sample import Evaluation, Sample

# Shares of the predicted decrease: with the first a step is taken, with the second the box grows.
_SUFFICIENT, _GOOD = 1e-4, 0.5
# The box shrinks after a rise of this many predicted decreases, or after as many smaller rises.
_POOR = 3
_GROWTH, _SHRINKING = 2.0, 4.0
_SMALLEST, _LARGEST = 1e-9, 1e12  # radii
# A cut is new if it lifts the model by this share of its function's size.
_NEW = 1e-12


class NoMinimum(Exception):
    """The sample's own problem is infeasible, or else unbounded."""

    def __init__(self, infeasible: bool) -> None:
        self.infeasible = infeasible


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
        self.radius, self._rises, self._penalties = radius, 0, np.zeros(sample.parts.duals.size)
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

    def step(self, center: Array, accuracy: float) -> Array | None:
        """The next point. None once the gap is within `accuracy`, or rounding keeps it open."""
        self.latest = trial = self._minimum_near(center)
        if self.best is None:
            self.visit(trial.point)
            return trial.point
        duals = self.sample.parts.duals
        self._penalties = np.maximum(self._penalties, 2 * np.abs(trial.point[duals]))
        merit = self.merit(self.best)
        if not trial.binding or merit - trial.value <= accuracy:
            # A small decrease inside the box proves nothing, so the whole domain is asked.
            whole = self.master.minimum(center, np.inf) if trial.binding else trial
            if isinstance(whole, Minimum):
                self.bound = whole
            if self.gap <= accuracy:
                return None
            while trial.binding and merit - trial.value <= accuracy:
                self._grow()
                self.latest = trial = self._minimum_near(center)
        predicted, known = merit - trial.value, self.master.cuts.levels.size
        if (found := self._visited(trial.point)) is None:
            return trial.point
        decrease = merit - self.merit(found)
        if decrease >= _SUFFICIENT * predicted > 0:
            self.best, self._rises = found, 0
            if decrease >= _GOOD * predicted and trial.binding:
                self._grow()
            self.master.prune()
        elif self.master.cuts.levels.size == known:
            return None
        elif decrease < 0:
            self._rises += 1
            ratio = -decrease / predicted
            if ratio > _POOR or self._rises >= _POOR and ratio > 1:
                self.radius, self._rises = (
                    max(self._used(trial, center) / min(ratio, _SHRINKING), _SMALLEST),
                    0,
                )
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
        seen, parts = self.sample.at(point), self.sample.parts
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
