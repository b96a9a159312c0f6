"""What a solve returns."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from monoincl.bridge.lowering import leaf_value
from monoincl.bridge.trees import Label
from monoincl.compiler.compiled import CompiledProgram
from monoincl.diagnostics import evaluation
from monoincl.diagnostics.adaptive import Choices
from monoincl.diagnostics.evaluation import Values
from monoincl.errors import ModelError, checked_number
from monoincl.numerics.matrices import Array
from monoincl.problems import derivatives, kinks, tables
from monoincl.solvers.answer import Answer, Legs, Record
from monoincl.solvers.driver import Run, checked_seed

_AXES = ("iteration", "samples", "seconds")
_VARIABLES_SHOWN = 5


class Result:
    """``result[x]`` is the value of a variable or a certain expression, or a constraint's dual.

    `status` is "solved" only if `residual` is within `tol`, with 95% confidence if the model is
    sampled. `evidence` says why a model has "no_solution". Later solves and changes of parameters
    do not change a result, and it can be pickled without its model.
    """

    _serials: Sequence[int] = ()  # of the model's laws
    _sense = 0  # +1 if the value is a least one, and -1 if it is a greatest one
    _nodes: Sequence[Any] = ()  # of the model, which a pickle leaves behind
    _choices: Choices | None = None  # likewise

    def __init__(self, compiled: CompiledProgram, run: Run, status: str) -> None:
        self._compiled, self._best, self._late = compiled, run.best, run.late
        self._variables, self._point = compiled._model.variables, run.best.point
        self._nodes = compiled._model.nodes
        self._sense = compiled._model.sense * (compiled._model.kind == "program")
        self._choices = Choices(compiled, run.best)
        self._serials = evaluation.serials(self._nodes)
        self._duals: dict[int, Any] = {}
        self.status, self.tol, self.evidence = status, run.tol, run.evidence
        self.iterations, self.samples, self.seconds = run.iterations, run.samples, run.elapsed
        self.pieces, self.route = list(run.pieces_used), Legs(run.legs)
        self._records = run.late_history or run.history.copy
        parameters = compiled._lowering.parameters.values()
        self._parameters = {leaf.id: copy.deepcopy(leaf_value(leaf)) for leaf in parameters}

    @cached_property
    def history(self) -> dict[str, Array]:
        """Columns for `pd.DataFrame`: the work, the parameters, and the best answer's figures."""
        rows = self._records()
        columns = {
            name: np.array([row[i] for row in rows]) for i, name in enumerate(Record._fields)
        }
        columns["value"] = columns["value"] * self._compiled._model.sense
        return columns

    @cached_property
    def _answer(self) -> Answer:
        return self._best if self._late is None else self._late()

    @cached_property
    def _values(self) -> dict[int, Array]:
        return {**self._parameters, **self._by_variable(self._point)}

    @cached_property
    def _errors(self) -> Values:
        """Each variable's rows are draws of its sampling error."""
        if self._best.errors is None:
            error = np.nan if self._compiled.sampled else 0.0
            return {v.id: np.full((1, *v.shape), error) for v in self._variables}
        with np.errstate(all="ignore"):
            return self._by_variable(self._best.errors())

    @cached_property
    def _dual_errors(self) -> dict[Any, Array]:
        """By the id of each constraint. Those in ``T`` need the errors of its element."""
        best, read = self._best, self._compiled._assembly.multipliers
        if best.errors is None:
            ids = () if self._compiled.sampled else self._duals
            return {
                key: np.zeros(np.shape(self._duals[key]))
                for key in ids
                if not isinstance(self._duals[key], list)
            }
        with np.errstate(all="ignore"):
            moves, center = best.errors(), read(best.point, best.element)
            pushes = np.nan * moves if best.element_errors is None else best.element_errors
            is_dual = self._compiled._program.certain.is_dual
            moved = [
                read(best.point + move * is_dual, best.element + push)
                for move, push in zip(moves, pushes, strict=True)
            ]
        return {
            key: np.sqrt(np.mean([(each[key] - value) ** 2 for each in moved], axis=0))
            for key, value in center.items()
        }

    @cached_property
    def _value_error(self) -> float:
        return float(self._answer.value_error)

    @cached_property
    def _value_bias(self) -> float:
        """How far the optimum may lie from the value at the answer, apart from noise."""
        if self.status == "no_solution" or self.status == "solved" and not self.samples:
            return 0.0
        answer = self._answer
        return float(answer.regret if answer.value_bias is None else answer.value_bias)

    def _by_variable(self, points: Array) -> Values:
        return {v.id: self._compiled._read(v, points) for v in self._variables}

    @property
    def point(self) -> Array:
        """The flat vector of the compiled program, duals included."""
        return self._point.copy()

    @cached_property
    def residual(self) -> float:
        return float(self._answer.residual)

    @cached_property
    def regret(self) -> float | None:
        """A 95% upper bound on what the answer loses against the optimum, in the objective's units.

        For a saddle it is the duality gap, and for a game the sum of what the players could each
        gain alone. It is None for other problems, and NaN where nothing can be said.
        """
        if self._compiled._model.kind not in ("program", "saddle", "game"):
            return None
        return np.nan if self.status == "no_solution" else float(self._answer.regret)

    @cached_property
    def value(self) -> float | None:
        """The objective or saddle function at the answer; None for other problems."""
        sense = self._compiled._model.sense
        if not sense:
            return None
        if self.status == "no_solution":
            return sense * (np.inf if "infeasible" in self.evidence else -np.inf)
        if self._compiled.sampled and not self.residual < np.inf:
            return np.nan  # No draw has been evaluated at this point.
        with np.errstate(all="ignore"):
            certain = self._compiled._assembly.certain_objective(self._point)
        return None if certain is None else float(sense * (certain + self._answer.sampled_value))

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, cp.Constraint):
            return evaluation.value_of(self._resolved(key), self._values)
        if key.id not in self._duals:
            raise ModelError(f"This result holds no dual for the constraint `{Label(key)}`.")
        return copy.deepcopy(self._duals[key.id])

    # Or else Python would take `__getitem__` for a way to count through the result.
    __iter__ = None

    def _resolved(self, key: Any) -> Any:
        key = key if self._choices is None else self._choices.within(key)
        expr = evaluation.resolved(key, self._variables, self._nodes)
        for variable in evaluation.variables_in(expr):
            if not self._holds(variable):
                raise ModelError(f"`{variable.name()}` is not a variable of this model.")
        return expr

    @cached_property
    def _identities(self) -> dict[int, tuple[str, tuple[int, ...]]]:
        return {v.id: (v.name(), v.shape) for v in self._variables}

    def _holds(self, variable: cp.Variable) -> bool:
        """An id alone may be another variable's, once a result is loaded in a new process."""
        return self._identities.get(variable.id) == (variable.name(), variable.shape)

    def _twins(self, variables: list[cp.Variable]) -> dict[int, int]:
        """By id, the variable here that each of these is, or whose name and shape it has."""
        ids = {identity: key for key, identity in self._identities.items()}
        found = {v.id: v.id if self._holds(v) else ids.get((v.name(), v.shape)) for v in variables}
        return {key: twin for key, twin in found.items() if twin is not None}

    def value_interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """A confidence interval for the optimal value. A solved exact model's has no width.

        It holds at any status, and is infinite where the regret is not known.
        """
        quantile = _quantile(level)
        if self.value is None:
            return None
        width = quantile * self._value_error + self._value_bias
        if not width < np.inf or self.value != self.value:
            return -np.inf, np.inf
        return self.value - width, self.value + width

    def stderr(self, expr: Any) -> Any:
        """The standard error of ``result[expr]`` from sampling, entry by entry.

        It is zero for an exact model, and NaN for a sampled one under an explicit method. For a
        constraint, it is that of the multiplier.
        """
        if isinstance(expr, cp.Constraint):
            dual = self[expr]
            known = self._dual_errors.get(expr.id)
            if known is not None and not isinstance(dual, list) and known.size == np.size(dual):
                return known.reshape(np.shape(dual))[()]
            unknown = np.nan if self.samples else 0.0
            return (
                [part * 0 + unknown for part in dual]
                if isinstance(dual, list)
                else dual * 0 + unknown
            )
        expr = self._resolved(expr)
        read = {v.id: evaluation.lookup(v, self._errors) for v in evaluation.variables_in(expr)}
        if isinstance(expr, cp.Variable):
            return np.sqrt((read[expr.id] ** 2).mean(axis=0))
        center = self[expr]
        if not all(np.isfinite(errors).all() for errors in read.values()):
            return center * np.nan
        changes = []
        for errors in zip(*read.values(), strict=True):
            moved = {key: self._values[key] + e for key, e in zip(read, errors, strict=True)}
            changes.append(evaluation.value_of(expr, {**self._values, **moved}) - center)
        # An error that leaves the expression's domain is one that the solve could not make.
        return np.sqrt(np.nanmean(np.square(changes or [center * 0]), axis=0))

    def evaluate(self, expr: Any, n: int = 10_000, *, seed: Any = None) -> Any:
        """A random expression at the answer, on `n` fresh draws: an array ``(n, *shape)``.

        An inequality gives whether it holds. A list gives a list of arrays, on the same draws. An
        expectation or a CVaR inside is estimated from them too, unless it is over `empirical` data.
        """
        count, seed = int(checked_number("n", n, 1, whole=True)), checked_seed(seed)
        # A stream apart from the solve's, so that the same seed still gives unseen draws.
        stream = np.random.SeedSequence(seed, spawn_key=(2**32 - 1,))
        several = isinstance(expr, list | tuple)
        asked = expr if several else [expr]
        exprs = [self._resolved(each.expr if _is_inequality(each) else each) for each in asked]
        found = evaluation.draws_of(exprs, self._values, count, stream, self._serials)
        drawn = zip(asked, found, strict=True)
        outcomes = [rows <= 0 if _is_inequality(each) else rows for each, rows in drawn]
        return outcomes if several else outcomes[0]

    def multipliers(self, constraint: Any, n: int = 10_000, *, seed: Any = None) -> Any:
        """The multiplier of a constraint that applies draw by draw, on `n` fresh draws.

        With one seed, these are the draws that `evaluate` sees.
        """
        found = None if self._choices is None else self._choices.multiplier(constraint)
        if found is not None:
            return self.evaluate(found, n, seed=seed)
        found = evaluation.multiplier(constraint, self._nodes)
        drawn = self.evaluate(found, n, seed=seed)
        kinks.warn_of_a_jump(constraint, found, self._values, len(drawn))
        return drawn

    def plot(self, ax: Any = None, against: str | None = None) -> Any:
        """The residual, and the value with its regret, against "iteration", "samples" or "seconds".

        Lines mark where the route changed. Returns the Matplotlib axes of the residual.
        """
        from monoincl.diagnostics import plots

        against = against or ("samples" if self.samples else "iteration")
        if against not in _AXES:
            raise ModelError(f"`against` must be one of {_AXES}, but it is {against!r}.")
        return plots.history(self.history, self.route, self.tol, self._sense, against, ax)

    def derivative(self, of: Any, wrt: Any) -> Any:
        """How an expression, or a constraint's multiplier, moves with the `cp.Parameter` `wrt` as
        the solution adjusts. Its shape is ``of.shape + wrt.shape``."""
        return derivatives.derivative(self, of, wrt)

    def to_frame(self, expr: Any, index: Any = None, columns: Any = None) -> Any:
        """A pandas table with a row for each entry: `value`, `stderr`, and `low` and `high` at 95%.

        `index` labels the entries of a vector or the rows of a matrix, and `columns` its columns.
        """
        return tables.frame(self, expr, index, columns)

    def _repr_html_(self) -> str:
        return tables.html(self)

    def __getstate__(self) -> dict[str, Any]:
        """The figures travel. The program, with the user's data and functions, stays behind."""
        for lazy in (
            "_values",
            "_errors",
            "_dual_errors",
            "_value_error",
            "_value_bias",
            "residual",
            "regret",
            "value",
            "history",
        ):
            getattr(self, lazy)
        behind = ("_compiled", "_best", "_late", "_answer", "_records", "_nodes", "_choices")
        return {name: value for name, value in vars(self).items() if name not in behind}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release stored no route, no regret, and four columns of history."""
        vars(self).update({"route": Legs(), "regret": None if state["value"] is None else np.nan})
        vars(self).update({"_value_bias": 0.0, "_dual_errors": {}, **state})
        count = len(self.history["iteration"])
        self.history = {n: self.history.get(n, np.full(count, np.nan)) for n in Record._fields}

    def __repr__(self) -> str:
        work = f"{self.iterations:,} iteration{'s' * (self.iterations != 1)}"
        work += f", {self.samples:,} draws" if self.samples else ""
        lines = [f"{self.status} in {self.seconds:,.{2 if self.seconds < 10 else 0}f} s: {work}"]
        if self.status == "no_solution":
            return "\n".join([*lines, f"  {self.evidence}"])
        residual = f"{self.residual:.1e}" if self.residual < np.inf else "not measured"
        rows = [("residual", f"{residual} (tol {self.tol:g})")]
        if self.value is not None:
            rows.append(("value", _estimate(self.value, _quantile(0.95) * self._value_error)))
        if self.regret is not None:
            rows.append(("regret", f"{self.regret:.2g}" if self.regret < np.inf else "not known"))
        rows += [(v.name(), _brief(self[v])) for v in self._variables[:_VARIABLES_SHOWN]]
        column = max(len(name) for name, _ in rows)
        lines += [f"  {name:<{column}}  {text}" for name, text in rows]
        if len(self._variables) > _VARIABLES_SHOWN:
            lines.append(f"  and {len(self._variables) - _VARIABLES_SHOWN:,} more")
        return "\n".join(lines)


def _is_inequality(node: Any) -> bool:
    return type(node).__name__ == "Inequality"


def _quantile(level: float) -> float:
    return float(special.ndtri((1 + checked_number("level", level, 0, 1, strict=True)) / 2))


def _estimate(center: float, width: float) -> str:
    """No more digits than the width supports."""
    if not (0 < width < np.inf and np.isfinite(center)):
        return f"{center:.7g}"
    places = 1 - int(np.floor(np.log10(width)))
    return f"{round(center, places) + 0.0:.12g} ± {round(width, places):.12g} (95%)"


def _brief(value: Array) -> str:
    """One line, whatever the size."""
    if not value.ndim:
        return f"{value + 0.0:.6g}"
    flat = value.ravel()
    ends = flat if flat.size <= 6 else np.concatenate([flat[:3], flat[-3:]])
    entries = [f"{entry + 0.0:.5g}" for entry in ends]
    if flat.size > 6:
        entries.insert(3, "...")
    shape = f" shape {value.shape}" if value.ndim > 1 or flat.size > 6 else ""
    return f"[{', '.join(entries)}]{shape}"
