"""Adaptive variables and their multipliers at an answer, as random expressions."""

from functools import cached_property, partial
from typing import Any

import cvxpy as cp

from monoincl.bridge import trees
from monoincl.bridge.readings import _Reading
from monoincl.bridge.trees import Expression, Label
from monoincl.compiler.adaptive.reduction import Solution
from monoincl.compiler.compiled import CompiledProgram
from monoincl.graph.nodes import Kernel
from monoincl.program.equilibrium import Outcome
from monoincl.solvers.answer import Answer


class Choices:
    """What is chosen in each draw, given an answer for the first stage."""

    def __init__(self, compiled: CompiledProgram, answer: Answer) -> None:
        self._compiled, self._model = compiled, compiled._model
        self._point, self._element = answer.point, answer.element
        self._selection = answer.selection

    def within(self, key: Any) -> Any:
        """An expression, or a variable's name, with each adaptive variable's value in its place."""
        adaptive = self._model.adaptive
        if isinstance(key, str):
            key = next((variable for variable in adaptive if variable.name() == key), key)
        if not adaptive or not isinstance(key, cp.Expression):
            return key
        known, lowered = {variable.id for variable in adaptive}, self._compiled._lowering
        read = [variable for variable in trees.variables([key]) if variable.id in known]
        return trees.substitute(key, {id(v): self._read(lowered(v), v) for v in read})

    def multiplier(self, constraint: Any) -> Expression | None:
        """None unless the constraint holds an adaptive variable, and applies draw by draw."""
        if not any(constraint is each for each in self._model.later):
            return None
        kind = type(constraint).__name__
        if kind not in ("Equality", "Zero", "Inequality", "NonPos", "NonNeg"):
            return None
        found = self._read(constraint.id, constraint.expr)
        return -found if kind == "NonNeg" else found

    def _read(self, subject: Any, like: Expression) -> Expression:
        return _Reading(*self._model.drawn, like.shape, Label(like), partial(self._kernel, subject))

    def _kernel(self, subject: Any) -> Kernel:
        reduction = self._compiled._assembly.reduction
        assert reduction is not None
        kernel = reduction.reader(self._solution, subject)
        return kernel.regularized(self._selection) if isinstance(kernel, Outcome) else kernel

    @cached_property
    def _solution(self) -> Solution:
        assembly = self._compiled._assembly
        values = {
            block: self._point[assembly.layout.indices(block)] for block in assembly.layout.starts
        }
        return Solution(values, assembly.multipliers(self._point, self._element))
