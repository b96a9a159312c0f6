"""What a method sees of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import repeat
from typing import Protocol

import numpy as np

from monoincl.errors import ModelError, checked_number
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.constants import Constant, Constants
from monoincl.program.program import Deterministic
from monoincl.solvers import kernels
from monoincl.solvers.driver import Run
from monoincl.solvers.methods.schedules import Parameter, checked, sequence
from monoincl.solvers.sampling.batches import Sampler
from monoincl.solvers.start import finite_start

# The share of the budget of draws that may go into estimating constants.
_SHARE_FOR_CONSTANTS = 0.1
_FIRST_TIMED_CALL, _CALLS_OF_A_SIMULATOR = 64, 16
_LARGEST_FUSED = 30


class HasConstants(Protocol):
    @property
    def lipschitz(self) -> Constant: ...
    @property
    def strong_monotonicity(self) -> Constant: ...


class Oracles:
    """The model as a method sees it, on flat vectors. Do not write to `start` or to results.

    `start` is the first point, and `sampled` says whether ``V`` is estimated from draws.
    """

    def __init__(self, run: Run, known: HasConstants) -> None:
        self._run, self._known, self._certain = run, known, run.program.certain
        self.sampled = run.program.random is not None
        self._sampler = Sampler(run) if self.sampled else None
        self._step, self._steps, self._batch = np.nan, np.empty(0), 0
        self._V = _fastest(self._certain)
        self._T = self._certain.T if self._certain.T.others else self._certain.T.box
        self.start = (
            run.start if run.is_warm else finite_start(self._certain.V, self._certain.T, run.start)
        )

    def V(self, point: Array, batch: int = 1) -> Array:
        """The mean of `batch` fresh draws of ``V(point)``. An exact model ignores `batch`."""
        if self._sampler is None:
            return self._V(point)
        if type(batch) is not int or batch < 1:
            batch = int(checked("batch", batch))
        self._batch = batch
        return self._V(point) + self._mean(self._sampler, point, batch)[:-1]

    def _mean(self, sampler: Sampler, point: Array, count: int) -> Array:
        run = self._run
        if run.options.time_limit is None or count > run.draws_left:
            return sampler.mean(point, count)
        # A user's function cannot be interrupted, so no call is long beside the time already spent.
        total, left = np.zeros(point.size + 1), count
        calls = _CALLS_OF_A_SIMULATOR if sampler.random.simulators else 1
        while left:
            run.check_time()
            part = min(left, calls * max(_FIRST_TIMED_CALL, run.samples // 8))
            total += part / count * sampler.mean(point, part)
            left -= part
        return total

    def resolvent(self, point: Array, step: float) -> Array:
        """``(I + step T)^-1 point``."""
        if step != self._step:
            self._steps = np.full(self._certain.size, checked_number("step", step, strict=True))
            self._step = step
        if point.shape != self._steps.shape:
            raise ModelError(
                f"The resolvent takes a vector of shape {self._steps.shape}, not {point.shape}."
            )
        return self._T(point, self._steps)

    @cached_property
    def lipschitz(self) -> Constant:
        """``L`` of the mean of ``V``. The draws for an estimate count toward the budget."""
        return self._constants.lipschitz() if self.sampled else self._known.lipschitz

    @cached_property
    def strong_monotonicity(self) -> Constant:
        """``μ`` of ``V + T``."""
        if self.sampled:
            return self._constants.strong_monotonicity()
        return self._known.strong_monotonicity

    @cached_property
    def _constants(self) -> Constants:
        def spend(count: int) -> None:
            self._run.check_time()
            if self._sampler is not None:
                self._sampler.spend(count)

        return Constants(self._run.program, _SHARE_FOR_CONSTANTS * self._run.draws_left, spend)


def _fastest(certain: Deterministic) -> Callable[[Array], Array]:
    """For a small affine map, one kernel costs less than NumPy's product and sum."""
    if certain.tape.stages or certain.size > _LARGEST_FUSED:
        return certain.V
    matrix = mx.dense(certain.jacobian(np.zeros(certain.size)))
    return partial(kernels.affine, np.ascontiguousarray(np.column_stack([matrix, certain.offset])))


def inverse_lipschitz(model: Oracles) -> float:
    """The unit of default steps. Where ``V`` is constant, any step will do."""
    if model.lipschitz == np.inf:
        raise ModelError("No Lipschitz constant was found to derive a step from. Give `step`.")
    return 1 / (model.lipschitz or 0.25)


def steps_of(model: Oracles, step: Parameter | None) -> Iterator[float]:
    """By default the paper's ``1 / (4L)``."""
    return sequence("step", inverse_lipschitz(model) / 4 if step is None else step)


def batches_of(model: Oracles, batch: Parameter | None, default: Parameter) -> Iterator[int]:
    return sequence("batch", default if batch is None else batch) if model.sampled else repeat(1)
