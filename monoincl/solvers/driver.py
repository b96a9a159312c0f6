"""Budgets, history, progress and the best answer so far: all that methods have in common."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from monoincl.errors import ModelError, as_number, checked_flag, checked_number
from monoincl.numerics.matrices import Array
from monoincl.program.program import Program
from monoincl.solvers.interrupts import Interrupts
from monoincl.solvers.progress import ProgressBar

EXACT_TOLERANCE, SAMPLED_TOLERANCE = 1e-6, 2e-3
# What ends a solve that was given no budget.
_ITERATIONS, _SAMPLES, _SECONDS = 50_000, 50_000_000, 300.0

# The iteration, the draws and seconds spent by then, and the residual.
Record = tuple[int, int, float, float]


@dataclass
class Answer:
    """A point and an element of ``T`` there. `errors` gives draws of the point's sampling error."""

    point: Array
    element: Array
    residual: float = math.inf
    sampled_value: float = 0.0
    value_error: float = 0.0
    errors: Callable[[], Array] | None = None


class Stop(Exception):
    """Ends a method from any depth, with a status."""

    def __init__(self, status: str) -> None:
        self.status = status


def checked_seed(seed: Any) -> int | None:
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    if seed is None:
        return None
    checked_number("seed", seed, whole=True)
    return int(seed)


@dataclass
class Options:
    tol: Any = None
    max_iters: Any = None
    max_samples: Any = None
    time_limit: Any = None
    seed: Any = None
    verbose: bool = False
    executor: Any = None
    started: float = field(init=False)

    def __post_init__(self) -> None:
        self.started = time.perf_counter()
        if self.tol is not None:
            self.tol = checked_number("tol", self.tol, 0, 1)
        for name in ("max_iters", "max_samples", "time_limit"):
            value = getattr(self, name)
            if value is not None and as_number(value) != math.inf:
                number = checked_number(name, value, strict=True, whole=name != "time_limit")
                setattr(self, name, number if name == "time_limit" else int(number))
        self.verbose = checked_flag("verbose", self.verbose)
        self.seed = checked_seed(self.seed)
        usable = hasattr(self.executor, "submit") and not isinstance(self.executor, type)
        if self.executor is not None and not usable:
            raise ModelError(
                "`executor` must be a concurrent.futures executor or a Dask Client, but it is "
                f"{self.executor!r}."
            )


class Run:
    """One solve. A method calls `tick` once an iteration, and keeps `best` up to date."""

    def __init__(
        self,
        program: Program,
        start: Array | None,
        options: Options,
        observer: Callable[..., Any] | None,
    ) -> None:
        self.program, self.options, self._observer = program, options, observer
        self.is_warm = start is not None
        self.start = np.zeros(program.size) if start is None else start
        sampled = program.random is not None
        default = SAMPLED_TOLERANCE if sampled else EXACT_TOLERANCE
        self.tol: float = default if options.tol is None else options.tol
        bounded = options.time_limit or sampled and options.max_samples
        self.max_iters = options.max_iters or (math.inf if bounded else _ITERATIONS)
        self.max_samples = options.max_samples or (math.inf if options.time_limit else _SAMPLES)
        self.seconds = options.time_limit or (
            math.inf if bounded or options.max_iters else _SECONDS
        )
        self._deadline = options.started + self.seconds
        self.iterations = self.samples = 0
        self.best = Answer(self.start, np.zeros(program.size))
        self.late: Callable[[], Answer] | None = None  # completes `best`, at the cost of draws
        self.late_history: Callable[[], list[Record]] | None = None  # likewise for `history`
        self.evidence = ""
        self.pieces_used: dict[str, None] = {}
        self.history: list[Record] = []
        self._next_record = 1.0
        self._interrupts = Interrupts()
        self._bar = ProgressBar() if options.verbose else None

    def tick(self, point: Array, residual: float = math.nan) -> None:
        self.iterations += 1
        if residual == residual and self.iterations >= self._next_record:
            self._next_record = 1.01 * self.iterations
            self.record(residual)
        if self._observer is not None and self._observer(self, point) is True:
            raise Stop("interrupted")
        if self.iterations >= self.max_iters:
            raise Stop("iteration_limit")
        self.check_time()

    def record(self, residual: float) -> None:
        if self.history and self.history[-1][0] == self.iterations:
            self.history.pop()
        self.history.append((self.iterations, self.samples, self.elapsed, residual))

    def check_time(self) -> None:
        now = time.perf_counter()
        if self._bar is not None and self._bar.is_due(now):
            self._bar.show(self._progress(), self._latest_residual(), self.samples)
        if self._interrupts.requested:
            raise Stop("interrupted")
        if now > self._deadline:
            raise Stop("time_limit")

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.options.started

    @property
    def draws_left(self) -> float:
        return self.max_samples - self.samples

    def drive(self, method: Callable[[Run], str]) -> str:
        """The status with which `method` ends."""
        try:
            with self._interrupts, np.errstate(all="ignore"):
                status = method(self)
        except Stop as stop:
            status = stop.status
        except KeyboardInterrupt:
            status = "interrupted"
        except Exception:
            # Ctrl-C also reaches worker processes and a simulator's children, which then fail.
            if not self._interrupts.requested:
                raise
            status = "interrupted"
        finally:
            if self._bar is not None:
                self._bar.show(self._progress(), self._latest_residual(), self.samples)
                self._bar.close()
        self.record(self.best.residual if self.late is None else math.nan)
        if status.endswith("_limit") and self.tol and self.best.residual <= self.tol:
            return "solved"
        return status

    def _latest_residual(self) -> float:
        """Early in a sampled solve, only the history has an estimate."""
        known = self.best.residual < math.inf or not self.history
        return self.best.residual if known else self.history[-1][-1]

    def _progress(self) -> float:
        """The larger of the share of the budget spent, and of the way to `tol`."""
        residual = self.best.residual
        shares = [
            self.iterations / self.max_iters,
            self.samples / self.max_samples,
            self.elapsed / self.seconds,
        ]
        if self.tol and residual <= self.tol:
            return 1.0
        if self.tol and residual < 1:
            # Draws grow as the inverse square of the residual, and iterations as its logarithm.
            exact = math.log(residual) / math.log(self.tol)
            shares.append((self.tol / residual) ** 2 if self.samples else exact)
        return min(max(shares), 1.0)
