"""Adaptive variables and their multipliers at an answer, as random expressions."""

from functools import cached_property, partial
from typing import Any

import cvxpy as cp

from monoincl.bridge import trees
from monoincl.bridge.readings import _Reading
from monoincl.bridge.trees import Expression
from monoincl.compiler.adaptive.reduction import Solution
from monoincl.compiler.compiled import CompiledProgram
from monoincl.numerics.matrices import Array


class Choices:
    """What is chosen in each draw, given a point of the program and its element of ``T``."""

    def __init__(self, compiled: CompiledProgram, point: Array, element: Array) -> None:
        self._compiled, self._model = compiled, compiled._model
        self._point, self._element = point, element

    def within(self, key: Any) -> Any:
        """An expression, or a variable's name, with each adaptive variable's value in its place."""
        adaptive = self._model.adaptive
        if isinstance(key, str):
            key = next((variable for variable in adaptive if variable.name() == key), key)
        if not adaptive or not isinstance(key, cp.Expression):
            return key
        known, lowered = {variable.id for variable in adaptive}, self._compiled._lowering
        read = [variable for variable in trees.variables([key]) if variable.id in known]
        return trees.substitute(key, {id(v): self._read(lowered(v), v.shape) for v in read})

    def multiplier(self, constraint: Any) -> Expression | None:
        """None unless the constraint holds an adaptive variable, and applies draw by draw."""
        if not any(constraint is each for each in self._model.later):
            return None
        kind = type(constraint).__name__
        if kind not in ("Equality", "Zero", "Inequality", "NonPos", "NonNeg"):
            return None
        found = self._read(constraint.id, constraint.expr.shape)
        return -found if kind == "NonNeg" else found

    def _read(self, subject: Any, shape: tuple[int, ...]) -> Expression:
        reduction = self._compiled._assembly.reduction
        assert reduction is not None
        kernel = partial(reduction.reader, self._solution, subject)
        return _Reading(*self._model.drawn, shape, kernel)

    @cached_property
    def _solution(self) -> Solution:
        assembly = self._compiled._assembly
        values = {
            block: self._point[assembly.layout.indices(block)] for block in assembly.layout.starts
        }
        return Solution(values, assembly.multipliers(self._point, self._element))
