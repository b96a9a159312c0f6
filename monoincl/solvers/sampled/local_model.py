"""Sampled terms replaced by an affine model, which every draw refines.

First the sample average of a small, retained buffer is solved by damped Newton steps. Then
fresh batches stream past, each evaluated once at the answer so far. Their weighted mean is an
estimate of ``V`` at the weighted mean of those points, as good as one from all the draws, and a
Newton step from there has the accuracy of the exact sample average.
"""

from dataclasses import dataclass

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Answer
from monoincl.solvers.gauge import Candidate, Gauge
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler, require_finite
from monoincl.solvers.sampled.slopes import SlopeFinder
from monoincl.solvers.sampled.surrogate import Surrogate, answer_errors

_BUFFER_FLOATS, _BUFFER_DRAWS = 2_000_000, 65_536
_PILOT_STEPS = 25
_LEAST_DAMPING = 1e-9


@dataclass
class _Visit:
    point: Array
    mean: Array
    count: int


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
        self.slope, self.gradient = mx.from_entries([], (size, size)), np.zeros(size)
        self.slope_noise = self.slope

    def solve(self) -> str | None:
        """The status, or None where the mean is too far from smooth for this plan."""
        run, capacity = self.run, self._capacity()
        size = min(256 if self.random.simulators else max(1024, 16 * self.active.size), capacity)
        while True:
            size = capacity if 1.5 * size > capacity else size
            held = sum(part.count for part in self.buffer)
            self.buffer += self.sampler.kept(size - held, 4 if held else 16)
            fitted = self._fit_buffer(final=size == capacity)
            if fitted and self._conclude():
                return "solved"
            if size == capacity:
                return self._stream() if fitted or not run.draws_left else None
            size *= 4

    def _capacity(self) -> int:
        if self.random.simulators:
            return int(np.clip(self.run.draws_left / 100, 64, 1024))
        floats = sum(int(np.prod(shape)) for law in self.random.tape.laws for shape in law.shapes)
        return int(min(max(_BUFFER_FLOATS // floats, 256), _BUFFER_DRAWS, self.run.draws_left))

    def _linearize(self, point: Array, base: Estimate) -> None:
        if self.finder is not None:
            reach = (
                np.abs(point) + 1.0
                if self.gauge is None
                else 100 * self.gauge.reach(point) - 99 * np.abs(point)
            )
            parts = self.buffer[:16] if self.random.simulators else self.buffer
            base = base if len(parts) == len(self.buffer) else self.sampler.again(parts, [point])[0]
            found = self.finder(parts, point, base, reach)
            self.slope, self.gradient, self.slope_noise = found.matrix, found.objective, found.noise
        self.gauge = Gauge(Surrogate(self.certain, point, base.mean[:-1], self.slope), point)

    def _solve_model(self, center: Array, mean: Array) -> tuple[Candidate, Array]:
        """The damped model's solution, and the force that the damping exerts there."""
        assert self.gauge is not None
        weights = self.damping / self.gauge.units**2
        if self.damping > _LEAST_DAMPING:
            weights *= np.where(self.certain.is_dual & ~self.random.touched, 0.0, 1.0)
        model = Surrogate(self.certain, center, mean[:-1], mx.add_diagonal(self.slope, weights))
        search = model.solve(
            self.run, self.point, min(1e-5, 0.01 * self.run.tol or 1e-7), self.pieces
        )
        return search.best, weights * (search.best.point - center)

    def _on_buffer(self, point: Array) -> Estimate:
        return self.sampler.again(self.buffer, [point])[0]

    def _fit_buffer(self, *, final: bool) -> bool:
        """Whether the buffer's own residual could be brought down to about its noise."""
        rough = self.finder is not None and self.finder.rough
        base = require_finite(self._on_buffer(self.point))
        self._linearize(self.point, base)
        residual, fresh, left = self._natural_residual(base), True, np.inf
        for _ in range(_PILOT_STEPS):
            assert self.gauge is not None
            units = self.gauge.units
            found, pull = self._solve_model(self.point, base.mean)
            move = found.point - self.point
            try:
                reached = self._on_buffer(found.point)
            except SecondStageFailure:
                if found.residual < 1e-5:
                    raise
                reached = Estimate(base.mean * np.nan, base.deviations, base.count)
            surprise = (reached.mean - base.mean)[:-1] - self.slope @ move
            following = found.value + found.element + surprise - pull
            before, after, missed = (
                np.linalg.norm(v * units) for v in (residual, following, surprise)
            )
            if after < 0.9 * before or missed <= 0.7 * np.linalg.norm(pull * units):
                self.point, base, residual, fresh = found.point, reached, following, False
                self.damping = max(
                    self.damping / (10 if after < 0.5 * before else 3), _LEAST_DAMPING
                )
                rows = self.gauge.rows(found.point, found.element)[1]
                bias, noise = statistics.residual_bound(residual, base.deviations, base.count, rows)
                left = bias / max(noise, 1e-2 * self.run.tol, 1e-10)
                self.run.best = Answer(found.point, found.element, sampled_value=base.mean[-1])
                self.run.best.value_error = statistics.spread(base.deviations)[-1] / np.sqrt(
                    base.count
                )
                self.run.tick(self.point, bias + noise)
                if left < (0.5 if not final else 0.2 if rough else 0.02):
                    break
                if after < 0.4 * before:
                    continue
            elif fresh:
                stiffness = np.nan_to_num(missed / np.linalg.norm(move / units), posinf=0.0)
                self.damping = min(
                    max(4 * self.damping, min(stiffness, 1e3 * self.damping + 1), 1e-3), 1e12
                )
                if left < 1 or left < np.sqrt(base.count) / 50 and self.damping > 3:
                    break
                continue
            self._linearize(self.point, base)
            fresh = True
        self.visits = [_Visit(self.point, base.mean, base.count)]
        self.deviations = base.deviations
        if not self.random.simulators:
            self.deviations = np.vstack(
                [base.deviations, self.sampler.single_deviations(self.buffer, self.point)]
            )
        if left == np.inf:
            left = (
                np.linalg.norm(residual * units)
                / np.linalg.norm(statistics.spread(base.deviations)[:-1] * units)
                * np.sqrt(base.count)
            )
        if final and not fresh and not self.random.affine and left > 0 and self._has_moved():
            self._linearize(self.point, base)
        self.damping = min(self.damping, 1e-3 if rough else 1e-6)
        return not left > max(2.0, np.sqrt(base.count) / 50)

    def _has_moved(self) -> bool:
        assert self.gauge is not None
        moved = np.linalg.norm((self.point - self.gauge.center) / self.gauge.units)
        return bool(moved > 0.03 * np.linalg.norm(self.point / self.gauge.units))

    def _natural_residual(self, base: Estimate) -> Array:
        assert self.gauge is not None
        steps, value = self.gauge.units**2, self.certain.V(self.point) + base.mean[:-1]
        return (self.point - self.certain.T(self.point - steps * value, steps)) / steps

    def _pooled(self) -> _Visit:
        counts = np.array([visit.count for visit in self.visits])
        shares = counts / counts.sum()
        point, mean = (shares @ [getattr(v, key) for v in self.visits] for key in ("point", "mean"))
        return _Visit(point, mean, int(counts.sum()))

    def _conclude(self) -> bool:
        """Update the answer from all visits, and say whether it is within the tolerance."""
        run, pooled = self.run, self._pooled()
        found, pull = self._solve_model(pooled.point, pooled.mean)
        self.point, move = found.point, found.point - pooled.point
        gauge = Gauge(
            Surrogate(self.certain, pooled.point, pooled.mean[:-1], self.slope), found.point
        )
        self._rows = rows = gauge.rows(found.point, found.element)[1]
        deviations, count = self.deviations, pooled.count
        known = found.value + found.element - pull
        bias, noise = statistics.residual_bound(known, deviations, count, rows)
        # The slope is itself an estimate, so a step along it is not trusted in full.
        distrust = 0.1 if self.random.affine else 0.5 if self.random.kinked else 0.25
        step = distrust * statistics.residual_bound(self.slope @ move, deviations, count, rows)[0]
        # Points that lie far apart, as around a kink, only give an enlargement of V.
        scatter = sum(
            v.count * (v.mean - pooled.mean)[:-1] @ (v.point - pooled.point) for v in self.visits
        )
        scale = gauge.reach(found.point) @ (rows + statistics.spread(deviations)[:-1])
        self.noise, self.doubt = noise, bias + step + abs(scatter) / count / max(scale, 1e-300)
        residual = self.doubt - step + float(np.hypot(noise, step))
        enough = statistics.enough_draws(count, run.tol) or not run.tol
        run.best = Answer(
            found.point,
            found.element,
            residual if enough else max(residual, 3 / count),
            pooled.mean[-1] + self.gradient @ move - scatter / count / 2,
            statistics.spread(deviations)[-1] / np.sqrt(count),
            lambda: answer_errors(
                gauge, found.point, found.element, deviations[:, :-1] / np.sqrt(count)
            ),
        )
        solved = run.best.residual <= run.tol > 0
        if solved or len(self.visits) == 2:
            self._inspect(gauge)
        run.tick(self.point, run.best.residual)
        return solved

    def _inspect(self, gauge: Gauge) -> None:
        if self.finder is None or not self.finder.rough:
            self.inspector.inspect(gauge, mx.add_diagonal(self.slope_noise, 1e-5 / gauge.units**2))

    def _stream(self) -> str | None:
        run, doubts = self.run, 0
        growth = 0.25 if self.random.kinked else 0.6
        while run.draws_left:
            count = self._pooled().count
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
            if self._is_surprising(batch):
                self.visits, doubts = [], doubts + 3
                self._linearize(self.point, self._on_buffer(self.point))
                self.damping = max(10 * self.damping, 1e-3)
            self.visits.append(_Visit(self.point, batch.mean, size))
            if self._conclude():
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
        pooled = self._pooled()
        surprise = (batch.mean - pooled.mean)[:-1] - self.slope @ (self.point - pooled.point)
        count = 1 / (1 / batch.count + 1 / pooled.count)
        size, noise = statistics.residual_bound(surprise, self.deviations, count, self._rows)
        return size > 3 * noise + max(0.1 * self.run.tol, 1e-8) + (
            0.05 if self.random.kinked else 0.0
        )
