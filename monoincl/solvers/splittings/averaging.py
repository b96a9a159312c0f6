"""``M = 0`` and a diagonal ``P`` on sampled terms, with an average of the latest iterates.

Each step's B serves as the next one's A, so every draw counts toward the answer. It needs no
Jacobian and no smoothness. Constraints that are not sampled go into ``M`` where that is cheap.
"""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.backward.surrogate import FixedSample, Surrogate
from monoincl.solvers.driver import Stop
from monoincl.solvers.risfbf import Splitting, Step
from monoincl.solvers.rules.coordinate_steps import Steps
from monoincl.solvers.rules.tail_average import Tail, Window
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.batches import Estimate, Sampler, require_finite
from monoincl.solvers.sampling.bias import CALLS, Bias
from monoincl.solvers.sampling.parts import Part
from monoincl.solvers.sampling.start import sampled_start
from monoincl.solvers.sampling.statistics import BatchMean
from monoincl.solvers.situation import Situation
from monoincl.solvers.stopping.first_order_regret import assessed
from monoincl.solvers.stopping.residual import Candidate, LocalScale, backward
from monoincl.solvers.stopping.sampled_residual import probed_sizes

_LARGEST_IMPLICIT = 500
_INNER_TOL = 1e-9
_SHORTEST_STRETCH, _LONGEST_STRETCH = 4, 32  # steps between two looks at the average
_BATCHES_PER_RUN = 300  # a batch is about this share of all draws so far


def sample_scale(sampler: Sampler, point: Array, count: int) -> tuple[LocalScale, Estimate]:
    parts = sampler.kept(count, 8)
    base = require_finite(sampler.again(parts, [point])[0])
    forces = np.abs(base.mean[:-1]) + statistics.spread(base.deviations)[:-1]
    model = FixedSample(sampler.run.program.certain, partial(sampler.probe, parts), forces)
    return LocalScale(model, point), base


class Averaging(Splitting):
    pieces = ("averaging",)

    def __init__(self, situation: Situation) -> None:
        self.sampler = sampler = Sampler(situation.run)
        self.run, self.bias, self._solve = sampler.run, Bias(sampler), situation.solve_inner
        self.start = start = sampled_start(situation, sampler)
        self.answer = Answer(start, 0 * start, sampled_value=np.nan)
        self.run.best = self.run.best if situation.taken else self.answer
        self.random, self.certain = random, certain = sampler.random, sampler.run.program.certain
        self.has_jumps = random.kinked or bool(random.simulators)
        # Steps that meet the certain constraints exactly keep a second stage feasible.
        self.implicit = bool((certain.is_dual & ~random.touched).any()) and (
            certain.size <= _LARGEST_IMPLICIT or bool(random.second_stages)
        )
        self.weights = np.where(random.touched | (not self.implicit), 1.0, 1e-9)
        self._size = float(np.clip(self.run.draws_left / 400, 1, 256))
        self.probe_count = int(max(self._size / 4, 2) if random.simulators else self._size + 1)
        local, base = sample_scale(sampler, start, self.probe_count)
        # Where Newton steps have failed, the mean itself is likely to have kinks.
        self.mean_is_nonsmooth = bool({"sampled Newton", "cuts"} & set(situation.taken))
        self.steps = Steps(local, situation.method)
        self._last_steps, self._metric = self.steps.lengths, float(local.units.max() ** 2)
        self.point, self.deviations = start, base.deviations
        self.value = self._forward_part(start, base)
        self.tail, self.turn, self.ratio = Tail(), 0, 0.0
        self._probe(start)
        self._left_in_stretch, self._assessed_at = _SHORTEST_STRETCH, 0

    def step(self, z: Array) -> Step:
        corrected = self._advance(z, check=self.turn < 12 or self._left_in_stretch % 16 == 1)
        if not np.abs(self.point).max() < 1e100:
            raise Stop("diverged")
        self._left_in_stretch -= 1
        if self._left_in_stretch:
            return Step(self.point, corrected)
        self._conclude()
        if self.turn > 64 or self._looks_done():
            self.bias.measure(self.point)
        if self.turn > 4 * self.probed_at + 10 or self._looks_done():
            self._probe(self.answer.point)
            self._conclude()
        if self._looks_done() and self.run.samples > 1.3 * self._assessed_at:
            self._assessed_at, answer = self.run.samples, replace(self.answer, settled=True)
            self.answer = assessed(
                self.sampler,
                answer,
                self.window.residual,
                self.window.measure,
                self.window.pool.count,
            )
        self._adapt()
        self.ratio = 0.0
        self._left_in_stretch = int(np.clip(self.turn // 16, _SHORTEST_STRETCH, _LONGEST_STRETCH))
        return Step(self.point, corrected, self.answer)

    def finish(self, interrupted: bool) -> Answer | None:
        if not self.tail.count:
            return None
        with contextlib.suppress(Stop):
            self._conclude()
        return self.answer

    def _looks_done(self) -> bool:
        run = self.run
        seen = run.options.tol or self.random.simulators or run.samples > settings.LEAST_DRAWS
        is_blank = not (self.window.pool.mean.any() or self.deviations[-1].any())
        if is_blank and self.mean_is_nonsmooth:
            # Newton steps would have stopped on flat ground. These draws have underflowed instead.
            return False
        return bool(seen and self.answer.residual <= run.tol > 0 and self.window.is_steady(run.tol))

    def _probe(self, point: Array) -> None:
        price = self.probe_count * (10 if self.random.simulators else 2)
        if self.turn == 0 or self.run.draws_left > price:
            self.probes = parts = self.sampler.kept(self.probe_count, 8)
            self.sizes = probed_sizes(self.sampler, parts, point)
            self.sizes.mean_is_nonsmooth |= self.mean_is_nonsmooth
        self.probed_at = self.turn

    def _forward_part(self, point: Array, batch: Estimate) -> Array:
        return batch.mean[:-1] if self.implicit else self.certain.V(point) + batch.mean[:-1]

    def _backward(self, point: Array, force: Array, steps: Array) -> Candidate:
        if not self.implicit:
            return backward(self.certain, point - steps * force, steps)
        metric = mx.diagonal(self.weights / steps)
        model = Surrogate(self.certain, point, force, metric)
        return self._solve(model, point, _INNER_TOL).best

    def _next_point(self, z: Array) -> Array:
        steps = self.steps.lengths
        # The last correction was made with the steps of its time, which may have shrunk since.
        z = self.point + (z - self.point) * np.minimum(steps / self._last_steps, 1.0)
        if self.implicit:
            return self._backward(z, self.value, steps).point
        return self.certain.T(z - steps * self.value, steps)

    def _advance(self, z: Array, check: bool) -> Array:
        count = int(max(min(self._size, self.run.draws_left), 1))
        pieces = 4 if self.random.simulators and not self.bias else CALLS
        # One batch sees the jumps of a rough integrand, and would shrink the step to nothing.
        affordable = self.run.draws_left > 4 * count or not self.random.simulators
        if check and affordable and not (self.has_jumps and self.turn >= 12):
            point, batch = self._checked_point(z, self.sampler.kept(count, pieces))
        else:
            point = self._next_point(z)
            batch = self.sampler.fresh(point, count, pieces)
        value = self._forward_part(point, require_finite(batch))
        move = point - self.point
        push = self.weights * move / self.steps.lengths
        self.point, change, self.value = point, value - self.value, value
        self._last_steps, self.batch = self.steps.lengths, count
        self.length = float(self._last_steps.max() / self._metric)
        if self.has_jumps:
            self.steps.watch(point, move, change)
        self.tail.add(BatchMean.of(count, point, batch.mean, push))
        if len(batch.deviations) > 1 and self.turn % min(1 + self.turn // 200, 4) == 0:
            self.deviations = np.vstack([self.deviations[-63:], batch.deviations[:1]])
        self.turn += 1
        return point - self._last_steps * change

    def _checked_point(self, z: Array, parts: list[Part]) -> tuple[Array, Estimate]:
        """The next point, with the step shortened until it suits this batch's own constant."""
        before = self._forward_part(self.point, self.sampler.again(parts, [self.point])[0])
        ratio = np.inf
        for _ in range(40):
            point, last, steps = self._next_point(z), ratio, self.steps.lengths
            batch = self.sampler.again(parts, [point])[0]
            change = self._forward_part(point, batch) - before
            moved = ((point - self.point) ** 2 + 1e-24 * point**2) / steps
            ratio = float(np.sqrt((steps * change) @ change / (moved.sum() + 1e-300)))
            if ratio <= (1.0 if self.has_jumps else 0.4):
                break
            if self.has_jumps and 0.9 * last < ratio < 1e3:
                # A change that does not shrink with the step is a jump.
                self.steps.lengths = steps if self.run.method.step else steps / 0.6
                break
            self.steps.scale(0.6)
        self.ratio = max(self.ratio, ratio)
        return point, batch

    def _adapt(self) -> None:
        """Small batches serve while the iterates drift, and large ones against scatter or bias."""
        run, window = self.run, self.window
        aim = 0.2 * max(window.noise, run.tol, 1e-9)
        batch = run.samples / _BATCHES_PER_RUN / (8 if window.drift > window.noise / 3 else 1)
        batch = run.samples / 30 if self.bias else batch
        if self.has_jumps:
            self.steps.review(self.point, window, aim)
        else:
            self.steps.scale(1.2 if self.ratio < 0.25 else 1.0)
            if not self.random.affine:
                needed = window.scatter_of_one_draw() / aim
                batch = max(batch, min(needed, run.samples / 30, run.draws_left / 20))
        self._size = float(np.clip(batch, self._size, 1.5 * self._size))

    def _conclude(self) -> None:
        windows = (
            Window(stretches, self._settled, self.sizes, self.deviations, self.random.affine)
            for stretches in self.tail.candidates()
        )
        self.window = min(windows, key=lambda window: window.answer.residual)
        pool, answer = self.window.pool, self.window.answer
        # The window's first batches were about a quarter as large.
        offset = self.window.measure.size(self.bias.of_batch(self._size / 4))
        self.answer = answer = replace(answer, residual=answer.residual + offset, settled=False)
        if not self.random.simulators:
            # Few draws serve, since common ones leave little noise in a difference.
            here, there = self.sampler.again(self.probes, [answer.point, pool.point])
            value = answer.sampled_value + here.mean[-1] - there.mean[-1]
            self.answer = replace(answer, sampled_value=value)

    def _settled(self, pool: BatchMean) -> Candidate:
        """An average lies off the faces that the iterates keep to. These steps put it back on."""
        point = np.clip(pool.point, *self.certain.T.domain)
        for _ in range(1 if self.implicit else 2):
            force = pool.mean[:-1] + (0.0 if self.implicit else self.certain.V(point))
            found = self._backward(point, force, self.steps.lengths * (20 if self.implicit else 1))
            point = found.point
        return Candidate(point, found.element, self.certain.V(point))
