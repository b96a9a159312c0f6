"""How the driver runs a method: checks for a solution, for divergence, and the history."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from monoincl.errors import ModelError, MonotonicityWarning, warn
from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Answer, Record
from monoincl.solvers.driver import Options, Run, Stop
from monoincl.solvers.methods.judges import ExactJudge, judge_sampled, unmeasured
from monoincl.solvers.methods.oracles import HasConstants, Oracles
from monoincl.solvers.methods.schedules import value_at
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.batches import Sampler
from monoincl.solvers.stopping.residual import LocalScale

_KEPT_FLOATS = 4_000_000
_FEWEST_LATE_DRAWS, _MOST_LATE_DRAWS = 256, 200_000


@runtime_checkable
class Method(Protocol):
    def iterate(self, model: Oracles) -> Iterator[Array]:
        """Yield the method's output after each iteration."""


def solve(run: Run, method: Method, constants: HasConstants) -> str:
    with run.leg(type(method).__name__, "it was asked for"):
        return _iterate(run, method, Oracles(run, constants))


def _iterate(run: Run, method: Method, model: Oracles) -> str:
    watch, point = _Watch(run, model, method), model.start
    iterates = method.iterate(model)
    if not isinstance(iterates, Iterator):
        raise ModelError("A method's `iterate` must yield its output after each iteration.")
    status, tick = "iteration_limit", run.tick
    try:
        for point in iterates:
            if run.iterations < watch.iteration_due and run.samples < watch.samples_due:
                tick(point)
            else:
                watch.check(point)
    except Stop as stop:
        status = stop.status
    except KeyboardInterrupt:
        status = "interrupted"
    except Exception:
        if _is_point(point, run) and _is_bounded(point):
            run.best = unmeasured(point.copy())
        raise
    return watch.finish(point, status)


def _is_point(point: Any, run: Run) -> bool:
    return isinstance(point, np.ndarray) and point.shape == (run.program.size,)


def _is_bounded(point: Array) -> bool:
    return bool(np.abs(point).max() < 1e150)


class _Watch:
    """Looks at the output at ever longer intervals, since a look costs several iterations.

    Residuals that no stopping test needs are measured only when the result is asked for them.
    """

    def __init__(self, run: Run, model: Oracles, method: Method) -> None:
        self._method = method
        self._run, self._model, self._sampler = run, model, model._sampler
        self.iteration_due, self.samples_due = 0.0, math.inf
        self._judged_samples, self._noise = 0, 0.0
        self._visited = [model.start]
        self._marks: list[tuple[Record, Answer]] = []
        self._least = run.best = unmeasured(model.start)
        if self._sampler is None:
            self._judge_exact = ExactJudge(run, self._visited)
            self._inspector = Inspector(run.program)
            self._inspector.survey(self._judge_exact.first)

    def check(self, output: Any) -> None:
        run = self._run
        point = self._copy(output)
        self.iteration_due = 1.2 * run.iterations + (3 if run.iterations > 2 else 1)
        self.samples_due = 1.5 * run.samples + 1
        if not _is_bounded(point):
            run.iterations += 1
            raise Stop("diverged")
        if not run.iterations:
            self._visited.append(point)
        answer = unmeasured(point)
        try:
            answer = self._judge_now(point) or answer
        finally:
            self._mark(run.iterations + 1, answer)
        if answer.residual < math.inf:
            run.best = answer
            self._least = min(self._least, answer, key=lambda each: each.residual)
        run.tick(point, answer.residual if answer.residual < math.inf else math.nan)
        if answer is run.best and run.is_solved:
            self._inspect(point)
            raise Stop("solved")

    def _inspect(self, point: Array) -> None:
        """A zero of an operator that is not monotone need not be the answer that was meant."""
        program = self._run.program
        if program.monotone:
            return
        if self._sampler is None:
            if not program.affine:
                self._inspector.inspect(LocalScale(program.certain, point))
        elif self._model._constants.least_slope < 0:
            warn(
                "V is not monotone: its mean has a negative slope. There may be other solutions.",
                MonotonicityWarning,
            )

    def finish(self, output: Any, status: str) -> str:
        run, point = self._run, self._copy(output)
        if not _is_bounded(point):
            status, point = "diverged", self._least.point
        measured = run.best.residual < math.inf and np.array_equal(point, run.best.point)
        if not measured:
            run.best = unmeasured(point) if self._sampler else self._judge_exact(point)
        self._mark(run.iterations, run.best)
        if self._sampler and not measured:
            run.late = lambda: self._completed(len(self._marks) - 1)
        run.late_history = self._history
        return status

    def _copy(self, output: Any) -> Array:
        if not _is_point(output, self._run):
            found = getattr(output, "shape", type(output).__name__)
            raise ModelError(
                f"A method must yield NumPy vectors of shape ({self._run.program.size},), like "
                f"`model.start`, but it gave {found}."
            )
        return output.astype(float)

    def _judge_now(self, point: Array) -> Answer | None:
        run = self._run
        if self._sampler is None:
            return self._judge_exact(point) if run.tol or run.options.verbose else None
        count = int(min(run.samples / 5, run.draws_left / 5))
        # A test that its own noise would fail is seldom worth its draws.
        hopeful = self._noise**2 < count * run.tol**2
        due = run.samples >= (1.5 if hopeful else 8) * self._judged_samples
        if not (due and count > 100 and statistics.unseen_events(count) <= run.tol):
            return None
        self._judged_samples = run.samples
        answer, self._noise = judge_sampled(self._sampler, point, count, self._visited)
        return answer

    def _mark(self, iteration: int, answer: Answer) -> None:
        run, marks = self._run, self._marks
        if marks and marks[-1][0].iteration == iteration:
            marks.pop()
        if len(marks) > 4 and 2 * len(marks) * run.program.size > _KEPT_FLOATS:
            del marks[1::2]
        inertia, relaxation = (
            value_at(name, getattr(self._method, name, plain), max(iteration, 1))
            if type(self._method).__module__.startswith(__package__ or "")
            else math.nan
            for name, plain in (("inertia", 0.0), ("relaxation", 1.0))
        )
        parameters = self._model._step, inertia, relaxation, self._model._batch
        marks.append((Record(iteration, run.samples, run.elapsed, math.nan, *parameters), answer))

    def _completed(self, index: int) -> Answer:
        """On a stream and a budget of its own, so that the method's draws stay as it counts."""
        run = self._run
        record, answer = self._marks[index]
        if answer.residual < math.inf:
            return answer
        with np.errstate(all="ignore"):
            if self._sampler is None:
                answer = self._judge_exact(answer.point)
            else:
                seed = None if run.options.seed is None else run.options.seed + 2**64 * (index + 1)
                apart = Run(run.program, answer.point, Options(seed=seed), None)
                share = 0.25 if self._sampler.random.simulators else 1.0
                count = int(np.clip(share * record.samples, _FEWEST_LATE_DRAWS, _MOST_LATE_DRAWS))
                answer = judge_sampled(Sampler(apart), answer.point, count, self._visited)[0]
        self._marks[index] = record, answer
        return answer

    def _history(self) -> list[Record]:
        answers = [self._completed(index) for index in range(len(self._marks))]
        return [
            record._replace(residual=a.residual, value=self._run.objective(a), regret=a.regret)
            for (record, _), a in zip(self._marks, answers, strict=True)
        ]
