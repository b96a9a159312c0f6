"""What a method sees of a model, and how the driver runs it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.program.constants import Constant
from monoincl.solvers.driver import Answer, Options, Run, Stop
from monoincl.solvers.gauge import Gauge
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.averaging import sample_gauge
from monoincl.solvers.sampled.batches import Sampler
from monoincl.solvers.start import finite_start


class HasConstants(Protocol):
    @property
    def lipschitz(self) -> Constant: ...
    @property
    def strong_monotonicity(self) -> Constant: ...


class Oracles:
    """The model as a method sees it. Results may be shared, so do not write to them.

    `start` is the first point; ``V(point, batch)`` is the mean of `batch` fresh draws, which an
    exact model ignores; ``resolvent(point, step)`` is that of ``T``.
    """

    def __init__(self, run: Run, constants: HasConstants) -> None:
        self._certain, self._constants = run.program.certain, constants
        self.sampled = run.program.random is not None
        self._sampler = Sampler(run) if self.sampled else None
        self._step, self._steps = np.nan, np.empty(0)
        self.start = (
            run.start if run.is_warm else finite_start(self._certain.V, self._certain.T, run.start)
        )

    def V(self, point: Array, batch: int = 1) -> Array:
        if self._sampler is None:
            return self._certain.V(point)
        return self._certain.V(point) + self._sampler.mean(point, batch)[:-1]

    def resolvent(self, point: Array, step: float) -> Array:
        if step != self._step:
            self._step, self._steps = step, np.full(point.size, float(step))
        return self._certain.T(point, self._steps)

    @property
    def lipschitz(self) -> Constant:
        return self._constants.lipschitz

    @property
    def strong_monotonicity(self) -> Constant:
        return self._constants.strong_monotonicity


@runtime_checkable
class Method(Protocol):
    def iterate(self, model: Oracles) -> Iterator[Array]:
        """Yield the method's output after each iteration."""


def solve(run: Run, method: Method, constants: HasConstants) -> str:
    model = Oracles(run, constants)
    point, check_at = model.start, 1.0
    if not model.sampled:
        Inspector(run.program).survey(Gauge(run.program.certain, point))
    judge = _judge_exact(run, point) if model._sampler is None else _judge_sampled(model._sampler)
    status = "iteration_limit"
    try:
        for point in method.iterate(model):
            if run.iterations + 1 < check_at:
                run.tick(point)
                continue
            # A check costs several iterations, so they grow rarer.
            check_at = (1.3 if run.tol else 2.0) * check_at + 10
            if not np.abs(point).max() < 1e150:
                point, status = run.best.point, "diverged"
                break
            run.best = (
                judge(point.copy())
                if run.tol or not model.sampled
                else Answer(point.copy(), 0 * point)
            )
            run.tick(point, run.best.residual if run.best.residual < np.inf else np.nan)
            if run.best.residual <= run.tol > 0:
                return "solved"
    except Stop as stop:
        status = stop.status
    except KeyboardInterrupt:
        status = "interrupted"
    except Exception:
        run.best = Answer(point.copy(), 0 * point, sampled_value=np.nan)
        raise
    if not np.isfinite(point).all():
        point, status = run.best.point, "diverged"
    run.best = Answer(point.copy(), 0 * point) if model.sampled else judge(point.copy())
    if model.sampled:
        run.late = partial(_judge_later, run, run.best.point)
    return status


def _natural(gauge: Gauge, point: Array, value: Array) -> tuple[Array, Array]:
    """The residual of a forward-backward step in the gauge's own units, and its element of T."""
    steps = gauge.units**2
    residual = (point - gauge.model.T(point - steps * value, steps)) / steps
    return residual, residual - value


def _judge_exact(run: Run, start: Array) -> Callable[[Array], Answer]:
    certain = run.program.certain
    first = Gauge(certain, start)

    def judge(point: Array) -> Answer:
        gauge = (
            first if certain.affine and first.jacobian is not None else Gauge(certain, point, first)
        )
        residual, element = _natural(gauge, point, certain.V(point))
        return Answer(point, element, gauge.measure(point, element, residual))

    return judge


def _judge_sampled(sampler: Sampler, draws: int | None = None) -> Callable[[Array], Answer]:
    """Checks take fresh draws, up to about a tenth as many as the method has taken."""
    run = sampler.run

    def judge(point: Array) -> Answer:
        count = draws or int(min(run.samples / 10, run.draws_left / 10))
        if not draws and not statistics.enough_draws(count, run.tol):
            return Answer(point, 0 * point)
        gauge = sample_gauge(sampler, point, 32)[0]
        batch = sampler.fresh(point, count, 32)
        residual, element = _natural(gauge, point, run.program.certain.V(point) + batch.mean[:-1])
        bias, noise = statistics.residual_bound(
            residual, batch.deviations, count, gauge.rows(point, element)[1]
        )
        error = statistics.spread(batch.deviations)[-1] / np.sqrt(count)
        return Answer(point, element, bias + noise, batch.mean[-1], error)

    return judge


def _judge_later(run: Run, point: Array) -> Answer:
    """On a stream and a budget of its own, so that the method's draws stay as the paper counts."""
    options = run.options
    seed = None if options.seed is None else options.seed + 2**64
    apart = Run(run.program, point, Options(seed=seed), None)
    with np.errstate(all="ignore"):
        return _judge_sampled(Sampler(apart), int(np.clip(run.samples / 4, 256, 50_000)))(point)
