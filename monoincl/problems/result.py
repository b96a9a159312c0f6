"""What a solve returns, and what a callback sees on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from monoincl.bridge.trees import Expression
from monoincl.compiler.compiled import CompiledProgram
from monoincl.diagnostics import evaluation
from monoincl.errors import checked_number
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Answer, Run


@dataclass(frozen=True)
class State:
    """The current iterate: ``state[x]`` is a variable's value, and `point` the flat vector."""

    iteration: int
    samples: int
    seconds: float
    point: Array
    _compiled: CompiledProgram

    def __getitem__(self, expr: Expression) -> Any:
        return evaluation.value_at(self._compiled, expr, self.point)


def observer(compiled: CompiledProgram, callback: Callable[[State], Any]) -> Callable[..., bool]:
    def observe(run: Run, point: Array) -> bool:
        reply = callback(State(run.iterations, run.samples, run.elapsed, point.copy(), compiled))
        return isinstance(reply, bool | np.bool_) and bool(reply)

    return observe


class Result:
    """``result[x]`` is the value of a variable, or of any certain expression.

    `status` is "solved" only if `residual` is within the tolerance, with 95% confidence if
    the model is sampled. `evidence` says why a model has "no_solution".
    """

    def __init__(self, compiled: CompiledProgram, run: Run, status: str) -> None:
        self._compiled, self._best, self._late = compiled, run.best, run.late
        self.status, self.tol, self.evidence = status, run.tol, run.evidence
        self.iterations, self.samples, self.seconds = run.iterations, run.samples, run.elapsed
        self.pieces = list(run.pieces_used)
        columns = zip(*run.history, strict=True) if run.history else [()] * 4
        names = ("iteration", "samples", "seconds", "residual")
        self.history = {name: np.array(column) for name, column in zip(names, columns, strict=True)}

    @cached_property
    def _answer(self) -> Answer:
        return self._best if self._late is None else self._late()

    @property
    def point(self) -> Array:
        """The flat vector of the compiled program, duals included."""
        return self._best.point.copy()

    def __getitem__(self, expr: Expression) -> Any:
        return evaluation.value_at(self._compiled, expr, self._best.point)

    @property
    def residual(self) -> float:
        return float(self._answer.residual)

    @cached_property
    def value(self) -> float | None:
        """The objective or saddle function at the answer; None for other problems."""
        with np.errstate(all="ignore"):
            certain = self._compiled._assembly.certain_objective(self._best.point)
        if certain is None:
            return None
        sense = self._compiled._model.sense
        if self.status == "no_solution":
            return sense * (np.inf if "infeasible" in self.evidence else -np.inf)
        return float(sense * (certain + self._answer.sampled_value))

    def value_interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """A confidence interval for the optimal value. An exact model's has no width."""
        quantile = special.ndtri((1 + checked_number("level", level, 0, 1, strict=True)) / 2)
        if self.value is None:
            return None
        width = float(quantile * self._answer.value_error)
        return self.value - width, self.value + width

    @cached_property
    def _errors(self) -> Array:
        if self._best.errors is None:
            return np.full((1, self._compiled.size), np.nan if self._compiled.sampled else 0.0)
        with np.errstate(all="ignore"):
            return self._best.errors()

    def stderr(self, expr: Expression) -> Any:
        """The standard error of ``result[expr]`` from sampling, entry by entry.

        It is zero for an exact model, and NaN for a sampled one under an explicit method.
        """
        if isinstance(expr, cp.Variable):
            evaluation.value_at(self._compiled, expr, self._best.point)
            changes = self._compiled._read(expr, self._errors)
        else:
            changes = (
                np.array(
                    [
                        evaluation.value_at(self._compiled, expr, self._best.point + e)
                        for e in self._errors
                    ]
                )
                - self[expr]
            )
        return np.sqrt((changes**2).mean(axis=0))

    def evaluate(self, expr: Expression, n: int = 10_000, *, seed: Any = None) -> Array:
        """A random expression at the answer, on `n` fresh draws: an array ``(n, *shape)``.

        An expectation or a CVaR inside it is estimated from the same draws.
        """
        count = int(checked_number("n", n, 1, whole=True))
        return evaluation.draws_at(self._compiled, expr, self._best.point, count, seed)

    def plot(self, ax: Any = None, against: str | None = None) -> Any:
        """The residual against "iteration", "samples" or "seconds". Returns the Matplotlib axes."""
        from monoincl.diagnostics import plots

        against = against or ("samples" if self.samples else "iteration")
        return plots.residual_history(self.history, self.tol, against, ax)

    def __repr__(self) -> str:
        draws = f", {self.samples:,} draws" if self.samples else ""
        lines = [f"{self.status} in {self.seconds:.2g} s: {self.iterations:,} iterations{draws}"]
        lines.append(f"  residual  {self.residual:.2g} (tol {self.tol:.2g})")
        interval = self.value_interval()
        if interval is not None:
            width = (interval[1] - interval[0]) / 2
            lines.append(
                f"  value     {self.value:.8g}" + (f" ± {width:.2g} (95%)" if width > 0 else "")
            )
        variables = self._compiled._model.variables
        for variable in variables[:4]:
            shown = np.array2string(
                np.ravel(self[variable]), precision=5, threshold=8, edgeitems=3, max_line_width=200
            )
            lines.append(f"  {variable.name():<9} {shown}")
        if len(variables) > 4:
            lines.append(f"  and {len(variables) - 4} more variables")
        return "\n".join(lines + ([f"  {self.evidence}"] if self.evidence else []))
