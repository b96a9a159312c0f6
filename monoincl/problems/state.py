"""What a callback sees during a solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from monoincl.bridge.trees import Expression
from monoincl.compiler.compiled import CompiledProgram
from monoincl.diagnostics import evaluation
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Run


@dataclass(frozen=True, eq=False)
class State:
    """The current iterate: ``state[x]`` is a variable's value, and `point` the flat vector.

    `residual` is that of the best point so far, and infinite until one has been measured.
    """

    iteration: int
    samples: int
    seconds: float
    residual: float
    point: Array = field(repr=False)
    _compiled: CompiledProgram = field(repr=False)

    def __getitem__(self, key: Expression | str) -> Any:
        expr = evaluation.resolved(key, self._compiled._model.variables)
        values = {v.id: self._compiled._read(v, self.point) for v in evaluation.variables_in(expr)}
        return evaluation.value_of(expr, values)


def observer(
    compiled: CompiledProgram, callback: Callable[[State], Any]
) -> Callable[[Run, Array], bool]:
    """Only True asks for a stop, so that a callback may end in a call that returns something."""

    def observe(run: Run, point: Array) -> bool:
        figures = run.iterations, run.samples, run.elapsed, run.best.residual
        reply = callback(State(*figures, point.copy(), compiled))
        return isinstance(reply, bool | np.bool_) and bool(reply)

    return observe
