"""Forward-backward-forward with one evaluation a step, and an average of its tail.

Each step's second evaluation serves as the next one's first, so every draw counts toward the
answer. It needs no Jacobian and no smoothness, so it serves large models and means with kinks.
"""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Answer
from monoincl.solvers.gauge import Candidate, Gauge, backward
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler, require_finite
from monoincl.solvers.sampled.statistics import Tally
from monoincl.solvers.sampled.surrogate import FixedSample, Surrogate
from monoincl.solvers.sampled.tail import Tail
from monoincl.solvers.sampled.yardstick import Yardstick, probed_sizes

_LARGEST_IMPLICIT = 500
_BATCHES_PER_RUN = 300  # a batch is about this share of all draws so far


def sample_gauge(sampler: Sampler, point: Array, count: int) -> tuple[Gauge, Estimate]:
    parts = sampler.kept(count, 8)
    base = require_finite(sampler.again(parts, [point])[0])
    forces = np.abs(base.mean[:-1]) + statistics.spread(base.deviations)[:-1]
    model = FixedSample(
        sampler.run.program.certain, lambda x: sampler.again(parts, [x])[0].mean[:-1], forces
    )
    return Gauge(model, point), base


class Averaging:
    def __init__(self, sampler: Sampler, start: Array, pieces: Auto, units: Array | None) -> None:
        """`units` are those of an earlier plan, if there was one."""
        self.sampler, self.run, self.pieces = sampler, sampler.run, pieces
        self.random, self.certain = random, certain = sampler.random, sampler.run.program.certain
        self.rough = random.kinked or bool(random.simulators)
        # Steps that meet the certain constraints exactly keep a second stage feasible.
        self.implicit = bool((certain.is_dual & ~random.touched).any()) and (
            certain.size <= _LARGEST_IMPLICIT or bool(random.second_stages)
        )
        self.batch = float(np.clip(self.run.draws_left / 400, 1, 256))
        self.probe_count = int(max(self.batch / 4, 2) if random.simulators else self.batch + 1)
        gauge, base = sample_gauge(sampler, start, self.probe_count)
        self.units = gauge.units if units is None else units
        self.floor = 0.3 * gauge.size(start) * gauge.units
        self.steps = 0.5 * self.units**2
        if not pieces.scaling:
            self.steps = np.full(certain.size, self.steps.min())
        self.point, self.deviations = start, base.deviations
        self.value = self.previous = self._forward_part(start, base)
        self.tail, self.turn, self.ratio = Tail(), 0, 0.0
        self._probe(start)

    def solve(self) -> str:
        run = self.run
        while True:
            first, travelled = self.point, np.zeros(self.certain.size)
            self.ratio, self.stretch = 0.0, list[Tally]()
            try:
                for index in range(int(np.clip(self.turn // 16, 4, 32))):
                    before = self.point
                    self._step(check=self.turn < 12 or index % 16 == 0)
                    travelled += np.abs(self.point - before)
                    if not np.abs(self.point).max() < 1e100:
                        return "diverged"
            finally:
                if self.stretch:
                    self.tail.add(sum(self.stretch[1:], self.stretch[0]))
                    self._conclude()
            stale = self.turn > 4 * self.probed_at + 10
            if stale or run.best.residual <= run.tol:
                self._probe(run.best.point)
                self._conclude()
            if run.best.residual <= run.tol > 0:
                return "solved"
            self._adapt(np.abs(self.point - first), travelled)

    def _probe(self, point: Array) -> None:
        price = self.probe_count * (10 if self.random.simulators else 2)
        if self.turn == 0 or self.run.draws_left > price:
            parts = self.sampler.kept(self.probe_count, 8)
            base = self.sampler.again(parts, [point])[0]
            self.sizes = probed_sizes(self.sampler, parts, point, base)
        self.probed_at = self.turn

    def _forward_part(self, point: Array, batch: Estimate) -> Array:
        return batch.mean[:-1] if self.implicit else self.certain.V(point) + batch.mean[:-1]

    def _backward(self, point: Array, force: Array, steps: Array) -> Candidate:
        if not self.implicit:
            return backward(self.certain, point - steps * force, steps)
        weights = np.where(self.random.touched, 1.0, 1e-9) / steps
        model = Surrogate(self.certain, point, force, mx.diagonal(weights))
        return model.solve(self.run, point, self.pieces).best

    def _next_point(self) -> Array:
        force = 2 * self.value - self.previous
        if self.implicit:
            return self._backward(self.point, force, self.steps).point
        return self.certain.T(self.point - self.steps * force, self.steps)

    def _step(self, check: bool) -> None:
        count = int(max(min(self.batch, self.run.draws_left), 1))
        pieces = 4 if self.random.simulators else 2
        # One batch sees the jumps of a rough integrand, and would shrink the step to nothing.
        if check and self.run.draws_left > 4 * count and not (self.rough and self.turn >= 12):
            point, batch = self._checked_point(self.sampler.kept(count, pieces))
        else:
            point = self._next_point()
            batch = self.sampler.fresh(point, count, pieces)
        value = self._forward_part(point, require_finite(batch))
        self.point, self.previous, self.value = point, self.value, value
        if self.rough:
            # The universal rule of Bach and Levy (2019), for each group of coordinates.
            change = self.steps * (value - self.previous) / (0.5 * (np.abs(point) + self.floor))
            self.steps = self.steps / np.sqrt(1 + np.minimum(self._by_group(change**2), 3))
        self.stretch.append(Tally.of(count, point, batch.mean))
        if len(batch.deviations) > 1 and self.turn % (1 + self.turn // 200) == 0:
            self.deviations = np.vstack([self.deviations[-63:], batch.deviations[:1]])
        self.turn += 1
        self.run.tick(point)

    def _checked_point(self, parts: list[Part]) -> tuple[Array, Estimate]:
        """The next point, with the step shortened until it suits this batch's own constant."""
        before = self._forward_part(self.point, self.sampler.again(parts, [self.point])[0])
        for _ in range(40):
            point = self._next_point()
            batch = self.sampler.again(parts, [point])[0]
            change = self._forward_part(point, batch) - before
            moved = ((point - self.point) ** 2 + 1e-24 * point**2) / self.steps
            ratio = float(np.sqrt((self.steps * change) @ change / (moved.sum() + 1e-300)))
            if ratio <= (1.0 if self.rough else 0.4):
                break
            self.steps = 0.6 * self.steps
        self.ratio = max(self.ratio, ratio)
        return point, batch

    def _by_group(self, values: Array) -> Array:
        labels = self.certain.T.shared_steps
        return (np.bincount(labels, values) / np.bincount(labels))[labels]

    def _adapt(self, distance: Array, travelled: Array) -> None:
        """Work on whichever part of the error leads."""
        if self.rough:
            straight = self._by_group(distance) > 0.9 * self._by_group(travelled)
            growth = np.where(straight, 1.5, np.where(self._by_group(self.scattered) > 0, 0.8, 1.0))
        else:
            growth = np.array(1.2 if self.ratio < 0.25 else 1.0)
        self.steps = self.steps * (growth if self.pieces.step_growth else np.minimum(growth, 1.0))
        usual = self.run.samples / _BATCHES_PER_RUN
        aim = {"drift": usual / 8, "noise": usual, "scatter": 4 * usual}[self.leader]
        self.batch = float(np.clip(aim, self.batch, 1.5 * self.batch))

    def _conclude(self) -> None:
        options = [self._answer(length) for length in self.tail.lengths()]
        self.run.best, self.leader, self.scattered = min(options, key=lambda o: o[0].residual)
        self.run.record(self.run.best.residual)

    def _answer(self, length: int) -> tuple[Answer, str, Array]:
        """The answer from the latest stretches, its leading error, and where it is scattered."""
        tally, stretches = self.tail.pooled(length), self.tail.latest(length)
        found = self._settled(tally)
        yardstick = Yardstick(self.sizes, found.point, found.element, self.deviations)
        # Settling moves the point, and with it the random part, by about the secant's slope.
        slopes = np.abs(tally.covariance) / np.maximum(tally.variance, 1e-300)
        unsettled = yardstick.size(slopes * (found.point - tally.point))
        drift = yardstick.known(found.value + tally.mean[:-1] + found.element)
        noise = yardstick.noise(tally.count)
        scatter = unsettled + (0.0 if self.random.affine else yardstick.mean_scatter(tally))
        bound = max(drift + noise + scatter, statistics.unseen_events(tally.count))
        enlargement = float(tally.covariance.sum())
        error = statistics.spread(self.deviations)[-1] / np.sqrt(tally.count)
        answer = Answer(
            found.point,
            found.element,
            bound,
            tally.mean[-1] + tally.mean[:-1] @ (found.point - tally.point) - enlargement / 2,
            float(np.hypot(error, enlargement / 2)),
            lambda: Tail.errors(stretches),
        )
        leader = max((noise / 3, "noise"), (drift, "drift"), (scatter, "scatter"))[1]
        recent = yardstick.scatter(self.tail.pooled(min(length, 2)))
        return answer, leader, (recent > 0.1 * max(noise, self.run.tol, drift)).astype(float)

    def _settled(self, tally: Tally) -> Candidate:
        """An average lies off the faces that the iterates keep to. Two steps put it back on."""
        point = np.clip(tally.point, *self.certain.T.domain)
        for _ in range(1 if self.implicit else 2):
            force = tally.mean[:-1] + (0.0 if self.implicit else self.certain.V(point))
            found = self._backward(point, force, self.steps)
            point = found.point
        return Candidate(point, found.element, self.certain.V(point))
