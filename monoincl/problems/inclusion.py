"""The problem that all others reduce to."""

import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.atoms.operators import Operator
from monoincl.bridge.constraints import save_multiplier
from monoincl.compiler.compiled import CompiledProgram, Compiler
from monoincl.diagnostics.explanation import Explanation, explain, summary
from monoincl.errors import ConvergenceWarning, ModelError, check_function, warn
from monoincl.numerics.matrices import Array
from monoincl.problems import assessment, hulls, plain, reach, variants
from monoincl.problems.advice import shortfall
from monoincl.problems.result import Result
from monoincl.problems.state import State, observer
from monoincl.solvers import supported_prices
from monoincl.solvers.driver import Options, Run
from monoincl.solvers.methods import protocol
from monoincl.solvers.pieces import Auto


class Inclusion:
    """The problem of finding a zero of a monotone operator."""

    def __init__(self, operator: Operator) -> None:
        if not isinstance(operator, Operator):
            raise ModelError(
                f"mi.Inclusion takes an operator, not a {type(operator).__name__}. Build one with "
                "mi.field, mi.gradient or mi.normal_cone, and join several with +."
            )
        self._model = Model.of(operator)
        self._compiler = Compiler(self._model)
        self._lock = threading.RLock()
        # The last exact program, the start that it had, and the answer that it gave.
        self._last: tuple[CompiledProgram, Array | None, Array] | None = None

    def compile(self) -> CompiledProgram:
        """The program, for methods of your own: `V`, `resolvent` and their constants."""
        with self._lock:
            return self._compiler()

    def explain(self) -> Explanation:
        """The derived inclusion, as text. Its `latex` is what a notebook shows."""
        with self._lock:
            return explain(self._compiler())

    def solve(
        self,
        method: Any = "auto",
        *,
        tol: float | None = None,
        max_iters: int | None = None,
        max_samples: int | None = None,
        time_limit: float | None = None,
        seed: Any = None,
        start: Mapping[Any, Any] | Result | None = None,
        verbose: bool = False,
        callback: Callable[[State], Any] | None = None,
        executor: Any = None,
    ) -> Result:
        """Solve, and set the values of the variables and of the constraints' duals.

        `tol` is relative: 1e-6 by default, or 2e-3 for a sampled model; 0 spends the whole budget.
        `callback` sees a `State` after each iteration, and stops the solve by returning True.
        An exception raised on the way carries the work so far as its `partial_result`.
        """
        options = Options(tol, max_iters, max_samples, time_limit, seed, verbose, executor)
        method = _checked_method(method)
        if callback is not None:
            check_function("callback", callback, "state")
        with self._lock:
            batched = getattr(method, "batch", None) is not None
            compiled = self._compiler(sample_tables=batched, automatic=isinstance(method, Auto))
            # A seed asks for an answer that does not depend on earlier solves.
            remembers = isinstance(method, Auto) and start is None and seed is None
            first = self._remembered_start(compiled) if remembers else _start(compiled, start)
            if verbose:
                print(summary(compiled), flush=True)
            observe = None if callback is None else observer(compiled, callback)
            hulls.forget_points(compiled)
            run = Run(compiled._program, first, options, observe)
            result = _run(compiled, run, method)
            if result.status == "no_solution":
                run.evidence += reach.out_of_reach(self, run.evidence, run.seconds_left, seed)
                result.evidence = run.evidence
            if remembers and result.status == "solved" and not compiled.sampled:
                self._last = compiled, first, run.best.point
            self._store(result, run)
        if verbose:
            print(result)
        if result.status != "solved" and run.tol:
            warn(shortfall(result.status, run), ConvergenceWarning)
        return result

    def assess(
        self, plan: Any, *, against: Any = None, draws: int | None = None, seed: Any = None
    ) -> assessment.Assessment:
        """What a plan is worth, and what it misses, on fresh draws.

        A plan is a `Result` or a dict ``{variable: value}``. `against` is another, for the
        difference on common draws. In a game, it also finds what each player could gain.
        """
        return assessment.assess(self, plan, against, draws, seed)

    def at_mean(self) -> "Inclusion":
        """The model with every random quantity at its mean, over the same variables."""
        return Inclusion(variants.at_mean(self._model))

    def sample(self, n: int, *, seed: Any = None) -> "Inclusion":
        """The model over one fixed table of `n` draws, which is solved exactly."""
        return Inclusion(variants.over_a_sample(self._model, n, seed))

    def to_cvxpy(self) -> cp.Problem:
        """An exact program as a plain `cp.Problem`, its tables and second stages written out."""
        return plain.as_cvxpy(self._model)

    def _remembered_start(self, compiled: CompiledProgram) -> Array | None:
        """After a change of parameters, go on from the last answer. Else repeat the last solve."""
        if self._last is None:
            return None
        earlier, began, ended = self._last
        if earlier is compiled:
            return began
        return ended if ended.size == compiled.size else None

    def _store(self, result: Result, run: Run) -> None:
        if result.status == "no_solution":
            self._clear_values()
        else:
            with np.errstate(all="ignore"):
                normals = result._compiled._assembly.multipliers(run.best.point, run.best.element)
            for variable in self._model.variables:
                variable.save_value(result._values[variable.id].copy())
            for constraint in self._model.constraints:
                save_multiplier(constraint, normals.get(constraint.id))
        result._values.update(hulls.saved_parts(result._compiled, run.best, result.status))
        result._duals = {c.id: c.dual_value for c in self._model.constraints}

    def _clear_values(self) -> None:
        for variable in self._model.variables:
            variable.save_value(None)
        for constraint in self._model.constraints:
            save_multiplier(constraint, None)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, or a pickle, holds the model and compiles it again."""
        return Inclusion, (self._model,)

    def __repr__(self) -> str:
        variables = self._model.variables
        names = [variable.name() for variable in variables[:6]] + ["..."] * (len(variables) > 6)
        return f"Inclusion({self._model.kind} in {', '.join(names)})"

    def _repr_latex_(self) -> str | None:
        """Showing a problem draws nothing. One that cannot compile yet is shown as text."""
        try:
            return explain(self.compile(), constants=False)._repr_latex_()
        except ModelError:
            return None


def _checked_method(method: Any) -> Any:
    if isinstance(method, str) and method == "auto":
        return Auto()
    if isinstance(method, type) or not isinstance(method, Auto | protocol.Method):
        raise ModelError(
            f'`method` must be "auto" or an object such as mi.RISFBF(), not {method!r}.'
        )
    return method


def _start(compiled: CompiledProgram, start: Any) -> Array | None:
    if start is None:
        return None
    if isinstance(start, Mapping):
        return compiled.pack(start)
    if not isinstance(start, Result):
        raise ModelError("`start` must be a dict {variable: value} or an earlier Result.")
    variables = compiled._model.variables
    twins = start._twins(variables)
    if not twins:
        raise ModelError(
            "`start` is the result of a model with other variables. Pass {variable: value}."
        )
    point = compiled.pack({v: start._values[twins[v.id]] for v in variables if v.id in twins})
    # Duals carry over where the other result is laid out like this program.
    alike = [twins.get(v.id) for v in variables] == [v.id for v in start._variables]
    return start.point if alike and start.point.size == point.size else point


def _run(compiled: CompiledProgram, run: Run, method: Any) -> Result:
    if isinstance(method, Auto):
        plan = partial(supported_prices.solve, pieces=method)
    else:
        plan = partial(protocol.solve, method=method, constants=compiled)
    try:
        status = run.drive(plan)
    except Exception as error:
        # Through `vars`, since a user's exception class may refuse new attributes.
        vars(error)["partial_result"] = Result(compiled, run, "interrupted")
        if not isinstance(error, ModelError | Warning):
            note = "monoincl: the work so far is in this exception's `partial_result`."
            vars(error).setdefault("__notes__", []).append(note)
        raise
    return Result(compiled, run, status)
