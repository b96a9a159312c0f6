"""Rounds of growing samples. Each first judges the answer so far, and then adds its own minimizer.

A table of scenarios is the last round, and its subsamples only find a start.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from monoincl.graph.tape import Draws
from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Answer
from monoincl.solvers.driver import Stop
from monoincl.solvers.risfbf import Splitting, Step
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings.cuts import bounds, units
from monoincl.solvers.splittings.cuts.bounds import REPLICATES
from monoincl.solvers.splittings.cuts.box_step import Accuracy, BoxStep, NoMinimum, Visited
from monoincl.solvers.splittings.cuts.convex_master import ConvexMaster
from monoincl.solvers.splittings.cuts.feasibility import Feasibility
from monoincl.solvers.splittings.cuts.linear_master import LinearMaster, is_linear
from monoincl.solvers.splittings.cuts.master import Master
from monoincl.solvers.splittings.cuts.sample import Evaluation, Sample, StageSolvers, taken
from monoincl.solvers.splittings.cuts.schedule import Schedule
from monoincl.solvers.splittings.cuts.source import Source
from monoincl.solvers.stopping.existence import Evidence, Refuted

# The share of the sampling error, or of `tol`, that a minimum may miss. Cheap tables get less.
_COARSE, _FINE = 0.1, 1e-3
# Its lower bound may be this share short, by which the regret is overstated.
_LOOSE = 0.5


def has_second_stages(situation: Situation) -> bool:
    random = None if situation.program is None else situation.program.random
    return random is not None and random.decomposition is not None


class Cuts(Splitting):
    def __init__(self, situation: Situation) -> None:
        program, self.run = situation.program, situation.run
        assert program is not None and program.random and program.random.decomposition
        self.program, self.parts = program, program.random.decomposition
        self.start = np.clip(situation.start, *program.certain.T.domain)
        self.length, self._center = 1.0, self.start
        self._linear, self._solve_inner = is_linear(program.certain), situation.solve_inner
        linear = all(stage.kernel.program.is_linear for stage in self.parts.stages)
        self.solver = "HiGHS" if linear and self._linear else "HiGHS and Clarabel"
        self._solvers, self._source = StageSolvers(self.run), Source(self.run, self.parts)
        if self._source.stratified and self.run.sampled:
            self.remark = f"stratified: {_listed(self._source.stratified)}"
        self._feasibility = Feasibility(self.parts, self._solvers, self._screened)
        self._schedule = Schedule(self.run, program.random, self.parts, self._linear)
        self._warm = situation.warm
        self._units = units.from_stages(program, self.parts, self.start, self._source.probe())
        self._steps = self._table() if self.parts.scenarios else self._samples()

    def step(self, z: Array) -> Step:
        self._center = z
        try:
            return next(self._steps)
        except NoMinimum as failure:
            self._refute(failure)

    def finish(self, interrupted: bool) -> Answer | None:
        """Over a table, the bounds hold at any time."""
        return replace(self.run.best, settled=True) if self.parts.scenarios else None

    def _table(self) -> Iterator[Step]:
        assert self.parts.scenarios is not None
        (draws, weights), point = self.parts.scenarios, self.start
        for count in self._schedule.subsamples(weights.size):
            search = self._search(self._source.replicates(count))
            try:
                yield from self._opened(search, [point])
                steps = self._minimize(search, partial(self._accuracy, search, None))
                yield from (_unproved(search, step) for step in steps)
                point = _incumbent(search).seen.point
            except NoMinimum:
                self.length = 1.0
        search, tol = self._search(draws, weights), self.run.tol
        yield from self._opened(search, [point])
        share = tol * (
            _FINE if self._linear and self._schedule.is_cheap(search.sample.count) else _COARSE
        )

        def accuracy() -> Accuracy:
            gap = share * bounds.terms(search, _incumbent(search))
            return Accuracy(gap, gap)

        for step in self._minimize(search, accuracy):
            yield step._replace(answer=search.best and bounds.exact(search, settled=False))
        answer = bounds.exact(search, settled=True)
        while True:
            yield Step(answer.point, answer.point, answer)

    def _samples(self) -> Iterator[Step]:
        total, count, drawn, failed = np.zeros(self.program.size), 0, 0, False
        answer: Answer | None = None
        points = [self.start]
        while count := self._schedule.after(count, drawn):
            search = self._search(self._source.replicates(count))
            self.run.samples += count
            try:
                answer = yield from self._round(search, points, drawn, answer)
            except NoMinimum:
                # A small sample can be unbounded or infeasible by chance.
                if failed:
                    raise
                failed, self.length = count >= self._schedule.enough, 1.0
                continue
            last = _incumbent(search).seen.point
            total, drawn, failed = total + count * last, drawn + count, False
            # By convexity, the mean of the minimizers is better than they are on average.
            points = [last] if drawn == count else [total / drawn, last]
        raise Stop("sample_limit")

    def _round(
        self, search: BoxStep, points: list[Array], drawn: int, answer: Answer | None
    ) -> Generator[Step, None, Answer | None]:
        """The best of `points`, which `drawn` draws gave, with its regret. Else the old answer."""
        old = None if answer is None else search.visit(answer.point)
        yield from self._opened(search, points)
        candidate = search.best if drawn else None
        if answer and old and candidate and candidate is not old and not self.parts.duals.size:
            answer = bounds.improved(search, answer, old, candidate)
            yield Step(answer.point, answer.point, answer)
        for step in self._minimize(search, partial(self._accuracy, search, candidate)):
            yield step if answer else _unproved(search, step)
        if candidate is None or search.bound is None:
            return answer
        errors = partial(
            self._errors, search.sample.draws, _incumbent(search), search.radius, drawn
        )
        settled = self._schedule.suffices(min(drawn, search.sample.count))
        answer = replace(bounds.sampled(search, candidate, drawn), errors=errors, settled=settled)
        yield Step(answer.point, _incumbent(search).seen.point, answer)
        return answer

    def _opened(self, search: BoxStep, points: list[Array]) -> Iterator[Step]:
        """The start may lie outside the first stage's constraints, so the model goes first."""
        for point in points:
            if point is not self.start:
                search.visit(point)
            self._center = point if search.best is None else search.best.seen.point
        if search.best is not None:
            yield Step(points[-1], self._center)

    def _minimize(self, search: BoxStep, accuracy: Callable[[], Accuracy]) -> Iterator[Step]:
        if self._warm:
            # It may have come from these very draws, so it leads the search but is not judged.
            found = search.visit(search.nearest(self.start))
            self._warm = found is search.best or search.sample.count < self._schedule.enough
            self._center = self._center if search.best is None else search.best.seen.point
        while True:
            point = search.step(self._center, Accuracy(0, 0) if search.best is None else accuracy())
            self.length = search.radius
            if point is None:
                return
            yield Step(point, point if search.best is None else search.best.seen.point)

    def _accuracy(self, search: BoxStep, candidate: Visited | None, share: float = 1) -> Accuracy:
        """The sampling error shows in what the sample's minimizer gains over the candidate.

        It is about a draw's standard deviation over n or more, but can be that over n² for
        stratified draws.
        """
        best, count = _incumbent(search), search.sample.count
        error = bounds.value_size(search, best) / count
        gain = 0.0 if candidate is None else search.merit(candidate) - search.merit(best)
        if candidate is not None and self._schedule.is_cheap(search.sample.count):
            error /= count
        return Accuracy(share * _COARSE * max(error, gain), _LOOSE * max(error, gain))

    def _errors(self, draws: Draws, best: Visited, radius: float, drawn: int) -> Array:
        """From the scatter of the replicates' own minimizers."""
        count, points = len(best.seen.outcomes) // REPLICATES, []
        self._solvers.executor = None  # it may have been shut down since
        for start in range(0, count * REPLICATES, count):
            search = self._search(taken(draws, slice(start, start + count)), radius=radius)
            center = best.seen.point
            try:
                mean = search.visit(center)
                while search.step(center, self._accuracy(search, mean, _COARSE)) is not None:
                    center = _incumbent(search).seen.point
            except (NoMinimum, Stop):
                return np.full((1, center.size), np.nan)
            points.append(center)
        scale = np.sqrt(count / drawn * REPLICATES / (REPLICATES - 1))
        return (points - np.mean(points, axis=0)) * scale

    def _search(self, draws: Draws, weights: Array | None = None, radius: float = 0.0) -> BoxStep:
        self.batch = count = len(draws[self.parts.laws[0]][0])
        weights = np.full(count, 1 / count) if weights is None else weights
        sample = Sample(self.parts, self._solvers, draws, weights, self._schedule.groups(count))
        # The last box may have closed around a vertex that this sample's minimizer leaves.
        radius = radius or max(self.length, 1 / count)
        return BoxStep(sample, self._feasibility, self._master, radius)

    def _master(self, seen: Evaluation | None, weights: Array) -> Master:
        scales = units.completed(self.program, self.parts, self._units, seen)
        if self._linear:
            return LinearMaster(self.run, self.parts, scales, weights)
        return ConvexMaster(self.program, self.parts, scales, weights, self._solve_inner)

    def _screened(self) -> Draws | None:
        return self._source.screened(self._schedule.screened(self.batch))

    def _refute(self, failure: NoMinimum) -> NoReturn:
        nothing = np.zeros(self.program.size, dtype=bool)
        reason = "the cost keeps falling as the first stage grows"
        if failure.infeasible:
            reason = "no first stage meets them on the scenarios"
        raise Refuted(Evidence(nothing, failure.infeasible, reason, ray=False))


def _unproved(search: BoxStep, step: Step) -> Step:
    """So that a solve that is cut short still gives its best point."""
    return step._replace(answer=search.best and bounds.unproved(search, search.best))


def _listed(names: list[str]) -> str:
    """An SMPS file has a law for each entry."""
    return ", ".join(names if len(names) <= 5 else [*names[:3], f"and {len(names) - 3} more"])


def _incumbent(search: BoxStep) -> Visited:
    assert search.best is not None
    return search.best
