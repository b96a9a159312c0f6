"""The problem that all others reduce to."""

import threading
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from monoincl.atoms.model import Model
from monoincl.atoms.operators import Operator
from monoincl.bridge.constraints import save_multiplier
from monoincl.compiler.compiled import CompiledProgram, Compiler
from monoincl.diagnostics.explanation import Explanation, explain
from monoincl.errors import ConvergenceWarning, ModelError
from monoincl.numerics.matrices import Array
from monoincl.problems.result import Result, State, observer
from monoincl.solvers import auto
from monoincl.solvers.driver import Options, Run
from monoincl.solvers.methods import protocol
from monoincl.solvers.pieces import Auto

_ADVICE = {
    "iteration_limit": "Raise `max_iters`, loosen `tol`, or go on with `start=result`.",
    "sample_limit": "Raise `max_samples` or loosen `tol`: a tenth of the residual takes 100 times the draws.",
    "time_limit": "Raise `time_limit`, loosen `tol`, or go on with `start=result`.",
    "interrupted": "Go on with `start=result`.",
    "diverged": "Check that the model is monotone and has a solution, or take a shorter step.",
    "no_solution": "Check the constraints, and the signs in the objective.",
}


class Inclusion:
    """The problem of finding a zero of a monotone operator."""

    def __init__(self, operator: Operator) -> None:
        if not isinstance(operator, Operator | Model):
            raise ModelError(
                f"mi.Inclusion takes an operator, not a {type(operator).__name__}. Build one with "
                "mi.field, mi.gradient or mi.normal_cone."
            )
        self._model = (
            operator if isinstance(operator, Model) else Model("inclusion", operator._pieces)
        )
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
        return explain(self.compile())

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
        method = Auto() if isinstance(method, str) and method == "auto" else method
        if isinstance(method, type) or not isinstance(method, Auto | protocol.Method):
            raise ModelError(
                f'`method` must be "auto" or an object such as mi.RISFBF(), not {method!r}.'
            )
        if callback is not None and not callable(callback):
            raise ModelError("`callback` must be a function of one argument, the state.")
        with self._lock:
            compiled = self._compiler(sample_tables=getattr(method, "batch", None) is not None)
            first = self._first_point(compiled, start, isinstance(method, Auto))
            if verbose:
                print(explain(compiled, constants=False))
            run = Run(compiled._program, first, options, callback and observer(compiled, callback))
            result = self._run(compiled, run, method)
            if result.status == "solved" and not compiled.sampled and start is None:
                self._last = compiled, first, run.best.point
            self._store(compiled, run, result.status)
        if result.status != "solved" and run.tol:
            reached = (
                f"the residual is {run.best.residual:.2g}"
                if run.best.residual < np.inf
                else "not measured"
            )
            warnings.warn(
                f'The solve ended as "{result.status}" ({reached}, tol is {run.tol:.2g}). '
                f"{run.evidence} {_ADVICE[result.status]}".replace("  ", " "),
                ConvergenceWarning,
                stacklevel=2,
            )
        return result

    def _first_point(self, compiled: CompiledProgram, start: Any, automatic: bool) -> Array | None:
        if isinstance(start, Result):
            if start._compiled._model is self._model and start._compiled.size == compiled.size:
                return start.point
            known = start._compiled.unpack(start.point)
            start = {v: value for v, value in known.items() if v.id in compiled._lowering.images}
        if isinstance(start, Mapping):
            return compiled.pack(start)
        if start is not None:
            raise ModelError("`start` must be a dict {variable: value} or an earlier Result.")
        if not automatic or self._last is None or compiled.sampled:
            return None
        # After a change of parameters, go on from the last answer. Else repeat the last solve.
        earlier, began, ended = self._last
        return began if earlier is compiled else ended if ended.size == compiled.size else None

    def _run(self, compiled: CompiledProgram, run: Run, method: Any) -> Result:
        drawn = compiled._constants.draws
        if isinstance(method, Auto):
            plan = partial(auto.solve, pieces=method)
        else:
            plan = partial(protocol.solve, method=method, constants=compiled)
        try:
            status = run.drive(plan)
        except Exception as error:
            error.partial_result = Result(compiled, run, "interrupted")  # type: ignore[attr-defined]
            if not isinstance(error, ModelError | Warning):
                error.add_note("monoincl: the work so far is in this exception's `partial_result`.")
            raise
        run.samples += compiled._constants.draws - drawn
        return Result(compiled, run, status)

    def _store(self, compiled: CompiledProgram, run: Run, status: str) -> None:
        exists = status != "no_solution"
        with np.errstate(all="ignore"):
            multipliers = compiled._assembly.multipliers(run.best.point, run.best.element)
        for variable, value in compiled.unpack(run.best.point).items():
            variable.save_value(value if exists else None)
        for constraint in self._model.constraints:
            save_multiplier(constraint, multipliers.get(constraint.id) if exists else None)

    def __repr__(self) -> str:
        names = ", ".join(variable.name() for variable in self._model.variables[:6])
        return (
            f"Inclusion({self._model.kind} in {names}{', ...' * (len(self._model.variables) > 6)})"
        )

    def _repr_latex_(self) -> str:
        return self.explain()._repr_latex_()
