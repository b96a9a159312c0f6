"""Sampled terms replaced by an affine model, which every draw refines.

First the sample average of a small, retained buffer is solved by damped Newton steps. Then
fresh batches stream past, each evaluated once at the answer so far. Their weighted mean is an
estimate of ``V`` at the weighted mean of those points, as good as one from all the draws, and a
Newton step from there has the accuracy of the exact sample average.
"""

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.driver import Answer
from monoincl.solvers.gauge import Candidate, Gauge
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler, require_finite
from monoincl.solvers.sampled.slopes import SlopeFinder, Slopes
from monoincl.solvers.sampled.statistics import Tally
from monoincl.solvers.sampled.surrogate import Surrogate, answer_errors
from monoincl.solvers.sampled.yardstick import RowSizes, Yardstick, probed_sizes

_BUFFER_FLOATS, _BUFFER_DRAWS = 2_000_000, 65_536
_BUFFER_WORK = 3e9  # numbers read by one Jacobian
_PILOT_STEPS = 40
_LEAST_DAMPING = 1e-9


class LocalModel:
    def __init__(self, sampler: Sampler, start: Array, pieces: Auto, inspector: Inspector) -> None:
        self.sampler, self.run, self.pieces, self.inspector = (
            sampler,
            sampler.run,
            pieces,
            inspector,
        )
        self.random, self.certain = sampler.random, sampler.run.program.certain
        self.active = np.flatnonzero(self.random.inputs())
        self.finder = SlopeFinder(sampler, self.active) if self.active.size else None
        self.point, self.buffer = start, list[Part]()
        self.gauge: Gauge | None = None
        self.damping = _LEAST_DAMPING if self.random.affine else 1e-3
        self.deviations = np.zeros((0, self.certain.size + 1))
        size = self.certain.size
        nothing = mx.from_entries([], (size, size))
        self.slopes, self.element = Slopes(nothing, np.zeros(size), nothing), np.zeros(size)
        self.rough = self.finder is not None and self.finder.rough

    def solve(self) -> str | None:
        """The status, or None where the mean is too far from smooth for this plan."""
        run, capacity = self.run, self._capacity()
        size = min(256 if self.random.simulators else max(1024, 16 * self.active.size), capacity)
        while True:
            size = capacity if 1.5 * size > capacity else size
            held = sum(part.count for part in self.buffer)
            pieces = 16 if self.random.simulators else 1 if held else 2
            self.buffer += self.sampler.kept(size - held, pieces)
            fitted = self._fit_buffer(final=size == capacity)
            if fitted and self._conclude():
                return "solved"
            # More draws do not smooth the kinks of a discrete law.
            if not fitted and run.draws_left and (size == capacity or self._is_stuck()):
                return None
            if size == capacity:
                return self._stream()
            size *= 4

    def _capacity(self) -> int:
        if self.random.simulators:
            return int(np.clip(self.run.draws_left / 100, 64, 1024))
        floats = sum(int(np.prod(shape)) for law in self.random.tape.laws for shape in law.shapes)
        affordable = _BUFFER_WORK / self.random.cost / (self.active.size + 10)
        most = max(min(_BUFFER_FLOATS // floats, affordable), 256)
        return int(min(most, _BUFFER_DRAWS, self.run.draws_left))

    def _linearize(self, base: Estimate, residual: Array) -> None:
        point, gauge = self.point, self.gauge
        if self.finder is not None:
            reach = np.abs(point) + (1.0 if gauge is None else gauge.size(point) * gauge.units)
            parts = self.buffer[:16] if self.random.simulators else self.buffer
            base = base if len(parts) == len(self.buffer) else self.sampler.again(parts, [point])[0]
            self.slopes = self.finder(parts, point, base, reach, residual)
        self.gauge = Gauge(Surrogate(self.certain, point, base.mean[:-1], self.slope), point)
        self.sizes = self._probed_sizes() if self.rough else RowSizes(self.gauge)

    def _probed_sizes(self) -> RowSizes:
        parts = self.buffer[: 4 if self.random.simulators else 1]
        base = self.sampler.again(parts, [self.point])[0]
        return probed_sizes(self.sampler, parts, self.point, base)

    @property
    def slope(self) -> Matrix:
        return self.slopes.matrix

    def _solve_model(self, center: Array, mean: Array) -> tuple[Candidate, Array]:
        """The damped model's solution, and the force that the damping exerts there."""
        assert self.gauge is not None
        weights = self.damping / self.gauge.units**2
        if self.damping > _LEAST_DAMPING:
            weights *= np.where(self.certain.is_dual & ~self.random.touched, 0.0, 1.0)
        model = Surrogate(self.certain, center, mean[:-1], mx.add_diagonal(self.slope, weights))
        search = model.solve(self.run, self.point, self.pieces)
        return search.best, weights * (search.best.point - center)

    def _on_buffer(self, point: Array) -> Estimate:
        estimate = self.sampler.again(self.buffer, [point])[0]
        if not self.random.simulators:
            estimate.deviations = self.sampler.single_deviations(self.buffer, point)
        return estimate

    def _fit_buffer(self, *, final: bool) -> bool:
        """Whether the buffer's own residual could be brought down to about its noise."""
        base, self.setbacks = require_finite(self._on_buffer(self.point)), 0
        residual = self._natural_residual(base)
        self._linearize(base, residual)
        residual, fresh = self._natural_residual(base), True
        left = self._in_noise_units(residual, base)
        aim = 0.5 if not final else 0.2 if self.rough else 0.02
        # The mean of a discrete law keeps small kinks, at which no residual vanishes.
        tolerable = max(2.0, np.sqrt(base.count) / 50)
        for _ in range(_PILOT_STEPS):
            if left < aim or self._is_stuck():
                break
            trial = self._try_step(base, residual, fresh)
            if trial is not None:
                shrinkage, base, residual = trial
                left, fresh = self._in_noise_units(residual, base), False
                self._report(base)
                if shrinkage < 0.4 or left < aim:
                    continue
                if self.rough and left < min(tolerable, 1.0):
                    break
            elif fresh:
                if left < 1 or left < tolerable and self.damping > 3 or self.damping > 1e9:
                    break
                continue
            self._linearize(base, residual)
            fresh = True
        self.tally, self.deviations = Tally.of(base.count, self.point, base.mean), base.deviations
        if final and not fresh and not self.random.affine and self._has_moved():
            self._linearize(base, residual)
        if left > tolerable and self.gauge is not None:
            self._inspect(self.gauge)
        self.damping = min(self.damping, 1e-3 if self.rough else 1e-6)
        return left <= tolerable

    def _is_stuck(self) -> bool:
        return self.sizes.jagged and self.setbacks >= 8

    def _try_step(
        self, base: Estimate, residual: Array, fresh: bool
    ) -> tuple[float, Estimate, Array] | None:
        """One damped Newton step. If it is taken: how the residual shrank, and the new state."""
        assert self.gauge is not None
        found, pull = self._solve_model(self.point, base.mean)
        units, move = self.gauge.units, found.point - self.point
        try:
            reached = self._on_buffer(found.point)
        except SecondStageFailure:
            if found.residual < 1e-8:
                raise
            reached = Estimate(base.mean * np.nan, base.deviations, base.count)
        surprise = (reached.mean - base.mean)[:-1] - self.slope @ move
        following = found.value + found.element + surprise - pull
        before, after, missed = (np.linalg.norm(v * units) for v in (residual, following, surprise))
        # Far from the solution the residual may be constant. A step is then progress if the
        # solution still lies ahead.
        onward = after < 1.02 * before and following @ move < 0
        trusted = missed <= 0.7 * np.linalg.norm(pull * units) and found.residual < 1e-3
        if after < 0.8 * before or onward or trusted:
            self.point, self.element = found.point, found.element
            self.damping = max(self.damping / (10 if after < 0.5 * before else 3), _LEAST_DAMPING)
            return float(after / before), reached, following
        self.setbacks += 1
        if fresh:
            stiffness = np.nan_to_num(missed / np.linalg.norm(move / units), posinf=0.0)
            self.damping = max(4 * self.damping, min(stiffness, 1e3 * self.damping + 1), 1e-3)
        return None

    def _in_noise_units(self, residual: Array, base: Estimate) -> float:
        self.yardstick = Yardstick(self.sizes, self.point, self.element, base.deviations)
        bias, noise = self.yardstick.size(residual), self.yardstick.noise(base.count)
        self.bound = bias + noise
        return bias / max(noise, 1e-2 * self.run.tol, 1e-10)

    def _report(self, base: Estimate) -> None:
        """The buffer's answer is the best so far, but it is not yet vouched for."""
        error = self.yardstick.value_error(base.count)
        residual = self.bound if self.bound > self.run.tol else np.inf
        self.run.best = Answer(self.point, self.element, residual, base.mean[-1], error)
        self.run.tick(self.point, self.bound)

    def _has_moved(self) -> bool:
        assert self.gauge is not None
        moved = np.linalg.norm((self.point - self.gauge.center) / self.gauge.units)
        return bool(moved > 0.03 * np.linalg.norm(self.point / self.gauge.units))

    def _natural_residual(self, base: Estimate) -> Array:
        value = self.certain.V(self.point) + base.mean[:-1]
        if self.gauge is None:
            return value
        steps = 1e-2 * self.gauge.units**2
        return (self.point - self.certain.T(self.point - steps * value, steps)) / steps

    def _conclude(self, *, inspect: bool = False) -> bool:
        """Update the answer from all draws, and say whether it is within the tolerance."""
        run, tally, deviations = self.run, self.tally, self.deviations
        found, pull = self._solve_model(tally.point, tally.mean)
        self.point, move = found.point, found.point - tally.point
        gauge = Gauge(Surrogate(self.certain, tally.point, tally.mean[:-1], self.slope), self.point)
        sizes = self.sizes if self.rough else RowSizes(gauge)
        self.yardstick = yardstick = Yardstick(sizes, self.point, found.element, deviations)
        # The slope is itself an estimate, so a step along it is not trusted in full.
        distrust = 0.1 if self.random.affine else 0.5 if self.random.kinked else 0.25
        step = distrust * yardstick.size(self.slope @ move)
        bias = yardstick.known(found.value + found.element - pull)
        bias += 0.0 if self.random.affine else yardstick.mean_scatter(tally)
        self.noise, self.doubt = yardstick.noise(tally.count), bias + step
        residual = bias + float(np.hypot(self.noise, step))
        root = np.sqrt(tally.count)
        run.best = Answer(
            self.point,
            found.element,
            max(residual, statistics.unseen_events(tally.count)),
            tally.mean[-1] + self.slopes.objective @ move - tally.covariance.sum() / 2,
            yardstick.value_error(tally.count),
            lambda: answer_errors(gauge, found.point, found.element, deviations[:, :-1] / root),
        )
        solved = run.best.residual <= run.tol > 0
        if solved or inspect:
            self._inspect(gauge)
        run.tick(self.point, run.best.residual)
        return solved

    def _inspect(self, gauge: Gauge) -> None:
        # Wide differences of a monotone operator are only nearly monotone.
        noise = mx.add([self.slopes.noise, self.slope * (self.rough / 16)])
        self.inspector.inspect(gauge, mx.add_diagonal(noise, 1e-5 / gauge.units**2))

    def _stream(self) -> str | None:
        run, doubts = self.run, 0
        growth = 0.25 if self.random.kinked else 0.6
        while run.draws_left:
            count = self.tally.count
            needed = count * ((self.noise / run.tol) ** 2 * 1.1 - 1) if run.tol else np.inf
            size = max(min(growth * count, max(needed, 0.1 * count)), 256)
            size = int(run.draws_left if size > 0.8 * run.draws_left else size)
            batch = require_finite(
                self.sampler.fresh(self.point, size, 16 if self.random.simulators else 32)
            )
            if size >= 256:
                self.deviations = np.vstack([self.deviations, batch.deviations])[
                    -statistics.KEPT_DEVIATIONS :
                ]
            visit = Tally.of(size, self.point, batch.mean)
            if self._is_surprising(batch):
                self.tally, doubts = visit, doubts + 3
                self._linearize(self._on_buffer(self.point), np.zeros(self.certain.size))
                self.damping = max(10 * self.damping, 1e-3)
            else:
                self.tally += visit
            if self._conclude(inspect=not run.draws_left):
                return "solved"
            doubts = (
                doubts + 1
                if self.doubt > max(3 * self.noise, 0.5 * run.tol, 1e-8)
                else max(doubts - 1, 0)
            )
            if doubts > 8 and run.draws_left > run.samples / 2:
                return None
        return "sample_limit"

    def _is_surprising(self, batch: Estimate) -> bool:
        """Whether a fresh batch refutes the model that the earlier ones gave."""
        tally, yardstick = self.tally, self.yardstick
        surprise = (batch.mean - tally.mean)[:-1] - self.slope @ (self.point - tally.point)
        noise = yardstick.noise(1 / (1 / batch.count + 1 / tally.count))
        allowance = max(0.1 * self.run.tol, 1e-8) + (0.05 if self.random.kinked else 0.0)
        return yardstick.size(surprise) > 3 * noise + allowance
