"""The summands of an operator, as the user stated them. Each lowers itself to terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.callbacks import Callback
from monoincl.bridge import cones, constraints, curvature, hulls, summands, trees
from monoincl.bridge.extensions import Formula
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.graph import algebra, products
from monoincl.graph.derivative import Entries, entries_read
from monoincl.graph.external import BlackBox, matrix_free
from monoincl.graph.nodes import Affine
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite, Cost, Field, Oracle, Summand, Term
from monoincl.resolvents.conic import BySolver
from monoincl.resolvents.supplied import Supplied


@dataclass(frozen=True, eq=False)
class Piece:
    weight: float = field(default=1.0, kw_only=True)

    def roots(self) -> list[Any]:
        """The CVXPY expressions and constraints in it."""
        fields = [v if isinstance(v, list) else [v] for v in vars(self).values()]
        return [
            v for group in fields for v in group if isinstance(v, cp.Expression | cp.Constraint)
        ]

    def terms(self, lowering: Lowering) -> list[Term]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ExpressionField(Piece):
    target: Expression
    value: Expression

    def terms(self, lowering: Lowering) -> list[Term]:
        value = lowering.certain(self.value, target=self.target) * self.weight
        return [Field(lowering(self.target), value, Label(self.value))]


@dataclass(frozen=True, eq=False)
class FunctionField(Piece):
    target: Expression
    function: Callable[[Array], Any]
    lipschitz: float | None = None

    def terms(self, lowering: Lowering) -> list[Term]:
        target, label = lowering(self.target), f"function of {Label(self.target)}"
        call = Callback(self.function, self.target.shape, f"The {label}")
        slope = np.inf if self.lipschitz is None else self.lipschitz
        value = algebra.apply(BlackBox(label, call, target.size, slope=slope), target)
        return [Field(target, value * self.weight, label)]


def _times(matrix: Any, expr: Affine, lowering: Lowering, *, transposed: bool = False) -> Affine:
    if isinstance(matrix, cp.Expression):
        rows, columns = matrix.shape
        if transposed:
            return products.matmul(expr, lowering.certain(matrix), 1, rows, columns)
        return products.matmul(lowering.certain(matrix), expr, rows, columns, 1)
    if hasattr(matrix, "matvec"):
        return matrix_free(matrix.T if transposed else matrix, expr)
    return algebra.transform(mx.transpose(matrix) if transposed else matrix, expr)


@dataclass(frozen=True, eq=False)
class Linear(Piece):
    target: Expression
    matrix: Any
    offset: Expression

    def terms(self, lowering: Lowering) -> list[Term]:
        target = lowering(self.target)
        lowering.certain(self.offset)
        offset = lowering.operand(self.offset).broadcast(self.target.shape)
        value = (_times(self.matrix, target, lowering) + offset) * self.weight
        return [Field(target, value, f"linear map of {Label(self.target)}")]


@dataclass(frozen=True, eq=False)
class Skew(Piece):
    first: Expression
    second: Expression
    matrix: Any

    def terms(self, lowering: Lowering) -> list[Term]:
        u, v = lowering(self.first), lowering(self.second)
        label = f"skew coupling of {Label(self.first)} and {Label(self.second)}"
        fixed = not (isinstance(self.matrix, cp.Expression) and self.matrix.variables())
        return [
            Field(u, _times(self.matrix, v, lowering, transposed=True) * self.weight, label, fixed),
            Field(v, _times(self.matrix, u, lowering) * -self.weight, label, fixed),
        ]


def _entries(owned: list[Expression] | None, lowering: Lowering) -> Entries | None:
    return None if owned is None else entries_read([lowering(target) for target in owned])


def _by_solver(cost: Expression, given: list[Any], label: object, lowering: Lowering) -> Term:
    hulls.refuse_hulls(given, 'it cannot take via="cvxpy"')
    nodes = trees.bottom_up([cost, *given])
    for root in [cost, *(arg for constraint in given for arg in constraint.args)]:
        if not lowering.operand(root).is_constant and lowering.certain(root).averaged:
            raise ModelError(
                f'`{Label(root)}` holds an expectation, so it cannot take via="cvxpy".'
            )
    for constraint in given:
        curvature.require_convex_constraint(constraint)
    for node in nodes:
        if isinstance(node, Formula):
            raise ModelError(f'CVXPY does not know `{Label(node)}`. Leave out via="cvxpy".')
    variables = [node for node in nodes if isinstance(node, cp.Variable)]
    inputs = algebra.stack([lowering(variable) for variable in variables])
    program = cones.term_program(variables, cost, given)
    return Composite(inputs, BySolver(program, inputs.size), label, is_set=bool(given), stated=True)


@dataclass(frozen=True, eq=False)
class Function(Piece):
    """The subdifferential of `cost` in the variables or slices `owned`, or in all."""

    cost: Expression
    owned: list[Expression] | None = None
    via: str = "auto"

    def terms(self, lowering: Lowering) -> list[Term]:
        label = Label(self.cost)
        if self.via == "cvxpy":
            return [_by_solver(self.weight * self.cost, [], label, lowering)]
        expr, own = lowering.certain(self.cost) * self.weight, _entries(self.owned, lowering)
        parts = [Summand(part, lowering(part.node)) for part in self._summands]
        convex, rising = self.cost.is_convex(), frozenset(lowering.thresholds.values())
        if rising and not convex:
            keys = {id(node) for node in self._rising} & lowering.thresholds.keys()
            rising = frozenset(lowering.thresholds[key] for key in keys)
        return [Cost(expr, label, own, convex, self.via == "resolvent", parts, rising)]

    @cached_property
    def _rising(self) -> list[Expression]:
        return curvature.rising_in(self.cost)

    @cached_property
    def _summands(self) -> list[summands.Summand]:
        return summands.summands(self.cost)


@dataclass(frozen=True, eq=False)
class Region(Piece):
    """The normal cone of `constraints`, in the variables or slices `owned`, or in all."""

    constraints: list[Any]
    owned: list[Expression] | None = None
    via: str = "auto"

    def terms(self, lowering: Lowering) -> list[Term]:
        if self.via == "cvxpy" and self.constraints:
            label = ", ".join(str(Label(constraint)) for constraint in self.constraints[:3])
            return [_by_solver(cp.Constant(0.0), self.constraints, label, lowering)]
        own = _entries(self.owned, lowering) if self.constraints else None
        return [constraints.lower(constraint, lowering, own) for constraint in self.constraints]


@dataclass(frozen=True, eq=False)
class Simulation(Piece):
    target: Expression
    function: Callable[..., Any]
    lipschitz: float | None

    def terms(self, lowering: Lowering) -> list[Term]:
        label = f"oracle of {Label(self.target)}"
        call = Callback(self.function, self.target.shape, f"The {label}", self.weight)
        bound = None if self.lipschitz is None else self.weight * self.lipschitz
        return [Oracle(lowering(self.target), call, label, bound)]


@dataclass(frozen=True, eq=False)
class GivenResolvent(Piece):
    target: Expression
    function: Callable[..., Any]
    strong_monotonicity: float

    def terms(self, lowering: Lowering) -> list[Term]:
        target, label = lowering(self.target), f"resolvent of {Label(self.target)}"
        call = Callback(self.function, self.target.shape, f"The {label}")
        given = Supplied(call, target.size, self.weight, self.weight * self.strong_monotonicity)
        return [Composite(target, given, label, is_set=False, stated=True)]
