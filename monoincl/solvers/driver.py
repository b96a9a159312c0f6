"""The only outer loop, with the budgets, the history, the progress and the best answer so far."""

from __future__ import annotations

import copy
import itertools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from monoincl.errors import ModelError, as_number, checked_flag, checked_number
from monoincl.numerics.matrices import Array, TooDense
from monoincl.program.program import Program
from monoincl.solvers import risfbf, settings
from monoincl.solvers.answer import Answer, Leg, Record
from monoincl.solvers.interrupts import Interrupts
from monoincl.solvers.pieces import Auto
from monoincl.solvers.progress import ProgressBar
from monoincl.solvers.stopping.verdict import is_solved

_NEARLY_DONE = 0.99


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
        self.sampled = sampled = program.random is not None and not program.random.is_exact
        self.has_regret = program.kind in ("program", "saddle", "game")
        default = settings.SAMPLED_TOLERANCE if sampled else settings.EXACT_TOLERANCE
        self.tol: float = default if options.tol is None else options.tol
        bounded = options.time_limit or sampled and options.max_samples
        self.max_iters = options.max_iters or (math.inf if bounded else settings.ITERATIONS)
        self.max_samples = options.max_samples or (
            math.inf if options.time_limit else settings.SAMPLES
        )
        self.seconds = options.time_limit or (
            math.inf if bounded or options.max_iters else settings.SECONDS
        )
        self._deadline = options.started + self.seconds
        self.iterations = self.samples = 0
        self.best = Answer(self.start, np.zeros(program.size))
        self.late: Callable[[], Answer] | None = None  # completes `best`, at the cost of draws
        self.late_history: Callable[[], list[Record]] | None = None  # likewise for `history`
        self.evidence = ""
        self.pieces_used: dict[str, None] = {}
        self.history: list[Record] = []
        self.legs: list[Leg] = []
        self.splitting = risfbf.Splitting()  # that of the present leg
        self.method = Auto()
        self.streams = itertools.count()  # so that each sampler has draws of its own
        self._next_record = 1.0
        self._interrupts = Interrupts()
        self._bar = ProgressBar() if options.verbose else None

    def follow(self, name: str, reason: str, build: Callable[[], risfbf.Splitting]) -> None:
        """Run one leg. It ends the solve by `Stop`, or else returns when its splitting is done."""
        with self.leg(name, reason):
            try:
                self.splitting = splitting = build()
            except TooDense:
                self.splitting.remark = "its matrices turned out too large"
                return
            self.pieces_used.update(dict.fromkeys(splitting.pieces))
            try:
                for step, _ in risfbf.iterate(
                    splitting, self.method.inertia, self.method.relaxation
                ):
                    self.best = step.answer or self.best
                    self.tick(step.point, step.answer.residual if step.answer else math.nan)
                    if step.answer and self.is_solved:
                        raise Stop("solved")
            except (Stop, KeyboardInterrupt):
                if not self.is_solved:
                    self.best = splitting.finish(interrupted=True) or self.best
                raise
            self.best = splitting.finish(interrupted=False) or self.best
        if self.is_solved:
            raise Stop("solved")
        self.check_time()

    @contextmanager
    def leg(self, name: str, reason: str) -> Iterator[None]:
        """Accounts for the work that is done inside it."""
        iterations, samples, seconds = self.iterations, self.samples, self.elapsed
        self.splitting = risfbf.Splitting()
        if self.options.verbose and self._bar is not None:
            self._bar.announce(f"Route: {name}, since {reason}")
        try:
            yield
        finally:
            spent = self.iterations - iterations, self.samples - samples, self.elapsed - seconds
            told = "; ".join(filter(None, [reason, self.splitting.remark]))
            self.legs.append(Leg(name, told, *spent, self.splitting.solver))
            self.splitting = self.splitting.parameters()

    @property
    def is_watched(self) -> bool:
        return self._observer is not None

    @property
    def is_solved(self) -> bool:
        return self.would_solve(self.best)

    def would_solve(self, answer: Answer) -> bool:
        return is_solved(answer, self.tol, sampled=self.sampled, has_regret=self.has_regret)

    def nested(self, tol: float, max_iters: int) -> Run:
        """For an exact model inside a backward step. Only the clock and Ctrl-C are shared."""
        inner = copy.copy(self)
        inner.tol, inner.max_iters, inner.iterations = tol, max_iters, 0
        inner.sampled = inner.has_regret = False
        inner.history, inner.legs, inner.pieces_used = [], [], {}
        inner.method = replace(self.method, step=None, inertia=None, relaxation=None)
        inner._observer, inner._bar, inner._next_record = None, None, math.inf
        return inner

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
        now, given = self.splitting, self.method
        inertia = now.inertia if given.inertia is None else given.inertia
        relaxation = now.relaxation if given.relaxation is None else given.relaxation
        work = self.iterations, self.samples, self.elapsed, residual
        parameters = now.length, inertia, relaxation, now.batch
        figures = self.objective(self.best), self.best.regret
        self.history.append(Record._make((*work, *parameters, *figures)))

    def objective(self, answer: Answer) -> float:
        """The cost that is minimized, where it comes with a regret."""
        if self.program.objective is None or not answer.regret < math.inf:
            return math.nan
        return self.program.objective(answer.point) + answer.sampled_value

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
    def seconds_left(self) -> float:
        return self._deadline - time.perf_counter()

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
            # What a result computes later, such as its standard errors, has no deadline.
            self._bar, self._deadline = None, math.inf
        self.record(self.best.residual if self.late is None else math.nan)
        return "solved" if status.endswith("_limit") and self.is_solved else status

    def _latest_residual(self) -> float:
        """Early in a sampled solve, only the history has an estimate."""
        known = self.best.residual < math.inf or not self.history
        return self.best.residual if known else self.history[-1].residual

    def _progress(self) -> float:
        """The larger of the share of the budget spent, and of the way to `tol`."""
        residual = self.best.residual
        shares = [
            self.iterations / self.max_iters,
            self.samples / self.max_samples,
            self.elapsed / self.seconds,
        ]
        if self.is_solved:
            return 1.0
        if self.tol and residual <= self.tol:
            return _NEARLY_DONE
        if self.tol and residual < 1:
            # Draws grow as the inverse square of the residual, and iterations as its logarithm.
            exact = math.log(residual) / math.log(self.tol)
            shares.append((self.tol / residual) ** 2 if self.samples else exact)
        return min(max(shares), 1.0)
