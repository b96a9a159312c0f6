"""Forward-backward-forward with one evaluation a step, and an average of its tail.

Each step's second evaluation serves as the next one's first, so every draw counts toward the
answer. It needs no Jacobian and no smoothness, so it serves large models and means with kinks.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler, require_finite
from monoincl.solvers.sampled.bias import CALLS, Bias
from monoincl.solvers.sampled.statistics import Tally
from monoincl.solvers.sampled.steps import Steps
from monoincl.solvers.sampled.surrogate import FixedSample, Surrogate
from monoincl.solvers.sampled.tail import Tail, Window
from monoincl.solvers.sampled.yardstick import probed_sizes
from monoincl.solvers.stopping.residual import Candidate, LocalScale, backward

_LARGEST_IMPLICIT = 500
_NEAR = 0.03
_LEAST_DRAWS = 50_000  # under the default `tol`, so that rare events can show themselves
_BATCHES_PER_RUN = 300  # a batch is about this share of all draws so far


def sample_scale(sampler: Sampler, point: Array, count: int) -> tuple[LocalScale, Estimate]:
    parts = sampler.kept(count, 8)
    base = require_finite(sampler.again(parts, [point])[0])
    forces = np.abs(base.mean[:-1]) + statistics.spread(base.deviations)[:-1]
    model = FixedSample(sampler.run.program.certain, partial(sampler.probe, parts), forces)
    return LocalScale(model, point), base


class Averaging:
    def __init__(self, sampler: Sampler, start: Array, pieces: Auto, bias: Bias) -> None:
        self.sampler, self.run, self.pieces, self.bias = sampler, sampler.run, pieces, bias
        self.random, self.certain = random, certain = sampler.random, sampler.run.program.certain
        self.rough = random.kinked or bool(random.simulators)
        # Steps that meet the certain constraints exactly keep a second stage feasible.
        self.implicit = bool((certain.is_dual & ~random.touched).any()) and (
            certain.size <= _LARGEST_IMPLICIT or bool(random.second_stages)
        )
        self.weights = np.where(random.touched | (not self.implicit), 1.0, 1e-9)
        self.batch = float(np.clip(self.run.draws_left / 400, 1, 256))
        self.probe_count = int(max(self.batch / 4, 2) if random.simulators else self.batch + 1)
        local, base = sample_scale(sampler, start, self.probe_count)
        self.jagged = False  # the mean itself is known to have kinks
        self.steps = Steps(local, pieces)
        self.point, self.deviations = start, base.deviations
        self.value = self.previous = self._forward_part(start, base)
        self.tail, self.turn, self.ratio = Tail(), 0, 0.0
        self._probe(start)

    def approach(self) -> str | None:
        """None once the answer is near, or after a part of the budget."""
        last = self.run.samples + min(self.run.draws_left / 4, 1000 * self.batch)
        while self.run.samples < last:
            if (status := self._stretch()) or self.run.best.residual < _NEAR:
                return status
        return None

    def solve(self) -> str:
        while not (status := self._stretch()):
            pass
        return status

    def _stretch(self) -> str | None:
        run = self.run
        self.ratio = 0.0
        try:
            for index in range(int(np.clip(self.turn // 16, 4, 32))):
                self._step(check=self.turn < 12 or index % 16 == 0)
                if not np.abs(self.point).max() < 1e100:
                    return "diverged"
        finally:
            if self.tail.count:
                self._conclude()
        stale = self.turn > 4 * self.probed_at + 10
        if self.turn > 64 or self._is_done():
            self.bias.measure(self.point)
        if stale or self._is_done():
            self._probe(run.best.point)
            self._conclude()
        if self._is_done():
            return "solved"
        self._adapt()
        return None

    def _is_done(self) -> bool:
        run = self.run
        seen_enough = run.options.tol or self.random.simulators or run.samples > _LEAST_DRAWS
        return bool(
            seen_enough and run.best.residual <= run.tol > 0 and self.window.is_steady(run.tol)
        )

    def _probe(self, point: Array) -> None:
        price = self.probe_count * (10 if self.random.simulators else 2)
        if self.turn == 0 or self.run.draws_left > price:
            self.probes = parts = self.sampler.kept(self.probe_count, 8)
            self.sizes = probed_sizes(self.sampler, parts, point)
            self.sizes.jagged |= self.jagged
        self.probed_at = self.turn

    def _forward_part(self, point: Array, batch: Estimate) -> Array:
        return batch.mean[:-1] if self.implicit else self.certain.V(point) + batch.mean[:-1]

    def _backward(self, point: Array, force: Array, steps: Array) -> Candidate:
        if not self.implicit:
            return backward(self.certain, point - steps * force, steps)
        metric = mx.diagonal(self.weights / steps)
        model = Surrogate(self.certain, point, force, metric)
        return model.solve(self.run, point, self.pieces).best

    def _next_point(self) -> Array:
        force, steps = 2 * self.value - self.previous, self.steps.lengths
        if self.implicit:
            return self._backward(self.point, force, steps).point
        return self.certain.T(self.point - steps * force, steps)

    def _step(self, check: bool) -> None:
        count = int(max(min(self.batch, self.run.draws_left), 1))
        pieces = 4 if self.random.simulators and not self.bias else CALLS
        # One batch sees the jumps of a rough integrand, and would shrink the step to nothing.
        if check and self.run.draws_left > 4 * count and not (self.rough and self.turn >= 12):
            point, batch = self._checked_point(self.sampler.kept(count, pieces))
        else:
            point = self._next_point()
            batch = self.sampler.fresh(point, count, pieces)
        value = self._forward_part(point, require_finite(batch))
        move = point - self.point
        push = self.weights * move / self.steps.lengths
        self.point, self.previous, self.value = point, self.value, value
        if self.rough:
            self.steps.watch(point, move, value - self.previous)
        self.tail.add(Tally.of(count, point, batch.mean, push))
        if len(batch.deviations) > 1 and self.turn % min(1 + self.turn // 200, 4) == 0:
            self.deviations = np.vstack([self.deviations[-63:], batch.deviations[:1]])
        self.turn += 1
        self.run.tick(point)

    def _checked_point(self, parts: list[Part]) -> tuple[Array, Estimate]:
        """The next point, with the step shortened until it suits this batch's own constant."""
        before = self._forward_part(self.point, self.sampler.again(parts, [self.point])[0])
        ratio = np.inf
        for _ in range(40):
            point, last, steps = self._next_point(), ratio, self.steps.lengths
            batch = self.sampler.again(parts, [point])[0]
            change = self._forward_part(point, batch) - before
            moved = ((point - self.point) ** 2 + 1e-24 * point**2) / steps
            ratio = float(np.sqrt((steps * change) @ change / (moved.sum() + 1e-300)))
            if ratio <= (1.0 if self.rough else 0.4):
                break
            if self.rough and 0.9 * last < ratio < 1e3:
                # A change that does not shrink with the step is a jump.
                self.steps.lengths = steps / 0.6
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
        if self.rough:
            self.steps.review(self.point, window, aim)
        else:
            self.steps.scale(1.2 if self.ratio < 0.25 else 1.0)
            if not self.random.affine:
                needed = window.scatter_of_one_draw() / aim
                batch = max(batch, min(needed, run.samples / 30, run.draws_left / 20))
        self.batch = float(np.clip(batch, self.batch, 1.5 * self.batch))

    def _conclude(self) -> None:
        windows = (
            Window(stretches, self._settled, self.sizes, self.deviations, self.random.affine)
            for stretches in self.tail.candidates()
        )
        self.window = min(windows, key=lambda window: window.answer.residual)
        self.run.best = self.window.answer
        shift = self.sampler.value_shift(self.probes, [self.window.tally], self.run.best.point)
        self.run.best = replace(self.run.best, sampled_value=self.run.best.sampled_value + shift)
        if self.bias:
            # The window's first batches were about a quarter as large.
            offset = self.bias.of_batch(self.batch / 4)
            self.run.best = replace(
                self.run.best, residual=self.run.best.residual + self.window.yardstick.size(offset)
            )
        self.run.record(self.run.best.residual)

    def _settled(self, tally: Tally) -> Candidate:
        """An average lies off the faces that the iterates keep to. These steps put it back on."""
        point = np.clip(tally.point, *self.certain.T.domain)
        for _ in range(1 if self.implicit else 2):
            force = tally.mean[:-1] + (0.0 if self.implicit else self.certain.V(point))
            found = self._backward(point, force, self.steps.lengths * (20 if self.implicit else 1))
            point = found.point
        return Candidate(point, found.element, self.certain.V(point))
