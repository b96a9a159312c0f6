"""Sampled terms replaced by an affine model, which every draw refines.

First a pilot solves the sample average of a small, retained buffer. Then fresh batches stream
past, each evaluated once at the answer so far. Their weighted mean is an estimate of ``V`` at the
weighted mean of those points, as good as one from all the draws, and a Newton step from there has
the accuracy of the exact sample average.
"""

from dataclasses import replace

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Answer
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.batches import Estimate, Sampler, require_finite
from monoincl.solvers.sampled.bias import CALLS, Bias
from monoincl.solvers.sampled.inspection import inspect
from monoincl.solvers.sampled.pilot import Pilot
from monoincl.solvers.sampled.statistics import Tally
from monoincl.solvers.sampled.surrogate import Surrogate, answer_errors
from monoincl.solvers.sampled.yardstick import RowSizes, Yardstick
from monoincl.solvers.stopping.residual import LocalScale

_BUFFER_FLOATS, _BUFFER_DRAWS = 2_000_000, 65_536
_BUFFER_WORK = 3e9  # numbers read by one Jacobian


class LocalModel:
    def __init__(self, sampler: Sampler, start: Array, pieces: Auto, bias: Bias) -> None:
        self.sampler, self.run, self.random = sampler, sampler.run, sampler.random
        self.pilot, self.inspector = Pilot(sampler, start, pieces), Inspector(sampler.run.program)
        self.bias = bias

    def solve(self) -> str | None:
        """The status, or None where the mean is too far from smooth for this plan."""
        run, pilot, simulated = self.run, self.pilot, bool(self.random.simulators)
        held = sum(part.count for part in pilot.buffer)
        capacity = max(self._capacity(), held)
        size = min(max(256 if simulated else max(1024, 16 * pilot.active.size), held), capacity)
        while True:
            size = capacity if 1.5 * size > capacity else size
            held, final = sum(part.count for part in pilot.buffer), size == capacity
            if size > held:
                pilot.buffer += self.sampler.kept(
                    size - held, 16 if simulated else 4 if held else 2
                )
            fitted, base = pilot.fit(final=final), pilot.base
            self.visits = [Tally.of(base.count, pilot.point, base.mean)]
            self.deviations = base.deviations
            if fitted and final and (larger := self._capacity(np.max(base.rarity))) > 2 * size:
                size = capacity = larger
                continue
            if fitted:
                self.bias.measure(pilot.point)
                if self.bias:
                    return self._outgrow_bias()
                # A few draws may miss a rare event, so they serve only a `tol` that was asked for.
                varied = pilot.yardstick.size(pilot.yardstick.spread) > 1e-9
                may_end = final or run.options.tol and varied
                if may_end and self._conclude():
                    return "solved"
                if final:
                    return self._stream()
            elif pilot.distance() > 1 and not final:
                # A rare draw may close the ray.
                pilot.restart(pilot.start)
                size = capacity
            elif final or pilot.is_stuck() or pilot.suits_cutting_planes() and not pilot.pushed:
                return self._give_up()
            # An affine model needs only the first small buffer, for an early answer.
            size = capacity if self.random.affine and not run.options.tol else 6 * size

    @property
    def tally(self) -> Tally:
        return statistics.pooled(self.visits)

    def _capacity(self, rarity: float = 1.0) -> int:
        """Where rare draws make the slope, it takes more to see enough of them."""
        if self.random.simulators:
            return int(np.clip(self.run.draws_left / 100, 64, 1024))
        floats = sum(int(np.prod(shape)) for law in self.random.tape.laws for shape in law.shapes)
        affordable = _BUFFER_WORK / self.random.cost / (self.pilot.active.size + 10)
        most = max(min(_BUFFER_FLOATS // floats, affordable), 256)
        return int(min(most, max(_BUFFER_DRAWS, 2000 * rarity), self.run.draws_left))

    def _give_up(self) -> str | None:
        run, pilot = self.run, self.pilot
        inspect(self.inspector, pilot, pilot.local)
        if pilot.evidence is not None and pilot.distance() > 1:
            if not (run.program.monotone or run.program.affine and not self.inspector.refuted):
                return "diverged"
            run.evidence = pilot.evidence.told()
            return "no_solution"
        if run.best.residual > 0.1 and run.draws_left:
            run.best = Answer(pilot.start, 0 * pilot.start, sampled_value=np.nan)
        return None if run.draws_left else "sample_limit"

    def _conclude(self, offset: Array | None = None) -> bool:
        """Whether the answer from all draws is within `tol`. `offset` bounds their bias."""
        run, pilot, tally, deviations = self.run, self.pilot, self.tally, self.deviations
        # An answer that cannot be the last need not be much finer than its noise.
        noise = pilot.yardstick.noise(tally.count)
        passing = run.draws_left and noise > 1.5 * run.tol
        found, pull = pilot.solve_model(
            tally.point, tally.mean, min(0.02 * noise, 1e-4) if passing else 0.0
        )
        pilot.point = point = found.point
        local = LocalScale(
            Surrogate(pilot.certain, tally.point, tally.mean[:-1], pilot.slope), point
        )
        sizes = pilot.sizes if pilot.rough else RowSizes(local)
        self.yardstick = yardstick = Yardstick(sizes, point, found.element, deviations)
        # The slope is itself an estimate, so a step along it is not trusted in full.
        distrust = 0.1 if self.random.affine else 0.5 if self.random.kinked else 0.25
        step = distrust * yardstick.known(pilot.slope @ (point - tally.point))
        bias = yardstick.known(found.value + found.element - pull)
        bias += 0.0 if self.random.affine else yardstick.mean_scatter(tally)
        bias += 0.0 if offset is None else yardstick.size(offset)
        self.noise, self.doubt = yardstick.noise(tally.count), bias + step
        noises = deviations[:, :-1] / np.sqrt(tally.count)
        if pilot.sizes.jagged and pilot.left > 0.5:
            # What the pilot could not remove shows how coarse the kinks are.
            noises = noises + np.outer((-1.0) ** np.arange(len(noises)), 2 * pilot.residual)
        run.best = Answer(
            point,
            found.element,
            max(bias + float(np.hypot(self.noise, step)), statistics.unseen_events(tally.count)),
            tally.mean[-1],
            yardstick.value_error(tally.count),
            lambda: answer_errors(local, point, found.element, noises),
        )
        solved = run.best.residual <= run.tol > 0
        if solved or not run.draws_left:
            inspect(self.inspector, pilot, local)
            # Few draws serve, since common ones leave little noise in a difference.
            run.best = replace(
                run.best,
                sampled_value=run.best.sampled_value
                + self.sampler.value_shift(pilot.buffer[:4], self.visits, point),
            )
        run.tick(point, run.best.residual)
        return solved

    def _stream(self) -> str | None:
        run, pilot, doubts = self.run, self.pilot, 0
        growth = 0.25 if self.random.kinked else 3 if self.random.affine else 0.6
        while run.draws_left:
            count = self.tally.count
            needed = count * ((self.noise / run.tol) ** 2 * 1.1 - 1) if run.tol else np.inf
            size = max(min(growth * count, max(needed, 0.1 * count)), 256)
            size = int(run.draws_left if size > 0.8 * run.draws_left else size)
            pieces = 16 if self.random.simulators else 32
            batch = require_finite(self.sampler.fresh(pilot.point, size, pieces))
            if size >= 256:
                self.deviations = np.vstack([self.deviations, batch.deviations])
                self.deviations = self.deviations[-statistics.KEPT_DEVIATIONS :]
            visit = Tally.of(size, pilot.point, batch.mean)
            if self._is_surprising(batch):
                self.visits, doubts = [visit], doubts + 3
                pilot.linearize(pilot.on_buffer(pilot.point), np.zeros(pilot.point.size))
                pilot.damping = max(10 * pilot.damping, 1e-3)
            else:
                self.visits.append(visit)
            if self._conclude():
                return "solved"
            doubtful = self.doubt > max(3 * self.noise, 0.5 * run.tol, 1e-8)
            doubts = doubts + 1 if doubtful else max(doubts - 1, 0)
            if doubts > 8 and run.draws_left > run.samples / 2:
                return None
        return "sample_limit"

    def _outgrow_bias(self) -> str:
        """Earlier batches are more biased than the latest, so each replaces those before it."""
        run, pilot, size = self.run, self.pilot, self.tally.count
        while run.draws_left:
            size = int(run.draws_left if 8 * size > run.draws_left else 2 * size)
            batch = require_finite(self.sampler.fresh(pilot.point, size, CALLS))
            self.deviations = np.vstack([self.deviations[-63:], batch.deviations[:1]])
            # A bias that shrinks faster than assumed shows in how little the batches differ.
            noise = statistics.spread(self.deviations)[:-1] / np.sqrt(size)
            seen = (np.abs(self._surprise(batch)) + noise) / (np.sqrt(2) - 1)
            self.visits = [Tally.of(size, pilot.point, batch.mean)]
            if self._conclude(np.minimum(self.bias.of_batch(size), seen)):
                return "solved"
        return "sample_limit"

    def _surprise(self, batch: Estimate) -> Array:
        move = self.pilot.point - self.tally.point
        return (batch.mean - self.tally.mean)[:-1] - self.pilot.slope @ move

    def _is_surprising(self, batch: Estimate) -> bool:
        """Whether a fresh batch refutes the model that the earlier ones gave."""
        tally, yardstick = self.tally, self.yardstick
        noise = yardstick.noise(1 / (1 / batch.count + 1 / tally.count))
        allowance = max(0.1 * self.run.tol, 1e-8) + (0.05 if self.random.kinked else 0.0)
        return yardstick.size(self._surprise(batch)) > 3 * noise + allowance
