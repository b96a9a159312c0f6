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
from monoincl.solvers import settings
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
from monoincl.solvers.splittings.cuts.source import Source
from monoincl.solvers.stopping.existence import Evidence, Refuted

# The fewest draws of a round, and the factor by which rounds grow until they are large enough.
_FIRST_ROUND, _GROWTH = 8, 4
# Work, in nanoseconds. A pass below the first costs less than the master problem beside it. One
# below the second is so cheap that the sample may be larger, and solved finer, than `tol` needs.
_NEGLIGIBLE_PASS, _CHEAP_PASS = 3e6, 3e7
# Both grow with a solve of the master problem, which takes this for each pair of entries.
_MASTER_SOLVE = 1500
_WORK_PER_FLOAT = 15  # on the tapes
_MOST_FLOATS = 20_000_000  # of a sample's draws
# The share of the sampling error, or of `tol`, that a minimum may miss. Cheap tables get less.
_COARSE, _FINE = 0.1, 1e-3
# Its lower bound may be this share short, by which the regret is overstated.
_LOOSE = 0.5
# A pass has this work for each group and entry of a linear master, and this many times as much for
# any other. Up to some groups, two for each entry pay even where a pass is cheap.
_MASTER_WORK, _CONVEX_MASTER, _SOME_GROUPS, _MOST_GROUPS = 2.5e4, 20, 64, 1024
# Infeasible draws are sought among this many times the sample.
_SCREENED = 32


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
        self._draw_cost = program.random.cost + _WORK_PER_FLOAT * self.parts.tape.floats_per_draw
        master = _MASTER_SOLVE * self.parts.reads.size**2
        self._negligible, self._cheap = max(_NEGLIGIBLE_PASS, master), max(_CHEAP_PASS, 4 * master)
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
        counts = [weights.size]
        while counts[-1] >= _GROWTH * self._size_for(self._negligible):
            counts.append(counts[-1] // _GROWTH // REPLICATES * REPLICATES)
        for count in reversed(counts[1:]):
            search = self._search(self._source.replicates(count))
            try:
                yield from self._opened(search, [point])
                yield from self._minimize(search, partial(self._accuracy, search, None))
                point = _incumbent(search).seen.point
            except NoMinimum:
                self.length = 1.0
        search, tol = self._search(draws, weights), self.run.tol
        yield from self._opened(search, [point])
        share = tol * (_FINE if self._linear and self._is_cheap(search) else _COARSE)

        def accuracy() -> Accuracy:
            gap = share * bounds.terms(search, _incumbent(search))
            return Accuracy(gap, gap)

        for step in self._minimize(search, accuracy):
            yield step._replace(answer=search.best and bounds.exact(search, settled=False))
        answer = bounds.exact(search, settled=True)
        while True:
            yield Step(answer.point, answer.point, answer)

    def _samples(self) -> Iterator[Step]:
        run, enough = self.run, self._enough()
        count = min(self._size_for(self._negligible), enough, run.draws_left / _GROWTH)
        total, drawn, failed = np.zeros(self.program.size), 0, False
        answer: Answer | None = None
        points = [self.start]
        while True:
            count = int(min(count, run.draws_left, _MOST_FLOATS / self._source.floats))
            count = max(count // REPLICATES, run.draws_left >= REPLICATES) * REPLICATES
            if not count:
                raise Stop("sample_limit")
            search = self._search(self._source.replicates(count))
            run.samples += count
            try:
                answer = yield from self._round(search, points, drawn, answer)
            except NoMinimum:
                # A small sample can be unbounded or infeasible by chance.
                if failed:
                    raise
                failed, count, self.length = count >= enough, count * _GROWTH, 1.0
                continue
            last = _incumbent(search).seen.point
            total, drawn, failed = total + count * last, drawn + count, False
            # By convexity, the mean of the minimizers is better than they are on average.
            points = [last] if drawn == count else [total / drawn, last]
            count = min(count * _GROWTH, enough) if count < enough else 1 << drawn.bit_length() - 1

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
            first = search.best and answer is None
            yield (
                step._replace(answer=bounds.unproved(search, _incumbent(search))) if first else step
            )
        if candidate is None or search.bound is None:
            return answer
        answer = replace(
            bounds.sampled(search, candidate, drawn),
            errors=partial(
                self._errors, search.sample.draws, _incumbent(search), search.radius, drawn
            ),
            settled=min(drawn, search.sample.count) >= min(self._enough(), self._affordable()),
        )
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
        if candidate is not None and self._is_cheap(search):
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
        sample = Sample(self.parts, self._solvers, draws, weights, self._groups(count))
        # The last box may have closed around a vertex that this sample's minimizer leaves.
        radius = radius or max(self.length, 1 / count)
        return BoxStep(sample, self._feasibility, self._master, radius)

    def _groups(self, count: int) -> int:
        """More groups save passes. The master problem should still cost less than a pass."""
        entries, functions = self.parts.reads.size + 1, 1 + self.parts.duals.size
        work = _MASTER_WORK * (1 if self._linear else _CONVEX_MASTER)
        groups = max(
            count * self._draw_cost / (work * entries), min(2 * entries, _SOME_GROUPS), REPLICATES
        )
        return max(int(min(groups, _MOST_GROUPS) / functions), 1)

    def _master(self, seen: Evaluation | None, weights: Array) -> Master:
        given = (
            self.program,
            self.parts,
            units.completed(self.program, self.parts, self._units, seen),
        )
        if self._linear:
            return LinearMaster(*given, weights)
        return ConvexMaster(*given, weights, self._solve_inner)

    def _screened(self) -> Draws | None:
        count = min(_SCREENED * self.batch, _MOST_FLOATS // self._source.floats)
        return self._source.screened(int(min(count, self.run.draws_left // _SCREENED)))

    def _size_for(self, work: float) -> int:
        """The draws, as a power of two, for which a pass takes this work."""
        return max(_FIRST_ROUND, 1 << max(int(work / self._draw_cost).bit_length() - 1, 0))

    def _enough(self) -> int:
        """The draws that rule out rare events to `tol`, or more where they are cheap."""
        needed = bounds.UNSEEN / (self.run.tol or settings.SAMPLED_TOLERANCE)
        return max(1 << int(needed).bit_length(), self._size_for(self._cheap))

    def _affordable(self) -> float:
        return min(
            self.run.max_samples / _GROWTH**2, _MOST_FLOATS / self._source.floats - REPLICATES
        )

    def _is_cheap(self, search: BoxStep) -> bool:
        return search.sample.count * self._draw_cost <= self._cheap

    def _refute(self, failure: NoMinimum) -> NoReturn:
        nothing = np.zeros(self.program.size, dtype=bool)
        reason = "the cost keeps falling as the first stage grows"
        if failure.infeasible:
            reason = "no first stage meets them on the scenarios"
        raise Refuted(Evidence(nothing, failure.infeasible, reason, ray=False))


def _listed(names: list[str]) -> str:
    """An SMPS file has a law for each entry."""
    return ", ".join(names if len(names) <= 5 else [*names[:3], f"and {len(names) - 3} more"])


def _incumbent(search: BoxStep) -> Visited:
    assert search.best is not None
    return search.best
