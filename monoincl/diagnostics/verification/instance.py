"""A model with its expectations written out: costs, fields, constraints and given resolvents."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms import pieces
from monoincl.atoms.model import Model
from monoincl.bridge import trees
from monoincl.bridge.reference.averages import Averager
from monoincl.bridge.reference.implicit import SecondStages
from monoincl.bridge.reference.values import NoReference, Point, masks_of
from monoincl.bridge.trees import Expression
from monoincl.numerics.matrices import Array

# For each variable's id, the entries that someone may move. None stands for all of them.
Masks = dict[int, Array] | None
# A simulator may be slow, so one of its draws counts as this many entries.
_SIMULATOR_WORK = 60
_MOST_REPEATS = 200_000
_SIGNS = {"Inequality": (1, -1), "Equality": (1, -1), "Zero": (1,), "NonPos": (1,), "NonNeg": (-1,)}


@dataclass
class Cost:
    expr: Expression
    own: Masks


@dataclass
class Field:
    """`terms` gives the summands of the field at a point. `expr` is their sum, if it has a tree."""

    target: Expression
    terms: Callable[[Point], list[Array]]
    expr: Expression | None = None


@dataclass
class Limit:
    """A constraint like `original`, on `args`."""

    original: Any
    args: list[Expression]
    own: Masks
    sampled: bool = False

    @property
    def signs(self) -> tuple[float, ...] | None:
        """With these, `args` sum to rows that must be zero, or at most zero. None for a cone."""
        return _SIGNS.get(type(self.original).__name__)

    @property
    def is_equation(self) -> bool:
        return type(self.original).__name__ in ("Equality", "Zero")

    def rows(self, point: Point) -> Array:
        parts = zip(self.signs or (), self.args, strict=True)
        return np.asarray(sum(sign * point(arg) for sign, arg in parts))

    def at_price(self, price: Array) -> Cost:
        """The rows times their prices, but for constant sides, which may be infinite."""
        parts = zip(self.signs or (), self.args, strict=True)
        sums = [cp.sum(cp.multiply(sign * price, arg)) for sign, arg in parts if arg.variables()]
        return Cost(sum(sums, cp.Constant(0.0)), self.own)


class Instance:
    def __init__(self, model: Model, count: int, rng: np.random.Generator) -> None:
        self.model, self.variables = model, model.variables
        self.costs: list[Cost] = []
        self.fields: list[Field] = []
        self.limits: list[Limit] = []
        self.resolvents: list[pieces.GivenResolvent] = []
        self._average, self._simulated = Averager(count, rng), False
        _require_tractable([root for piece in model.pieces for root in piece.roots()])
        for piece in model.pieces:
            self._add(piece)
        self.sampled = self._simulated or self._average.sampled
        self.work = self._average.work + _SIMULATOR_WORK * self._simulated

    @property
    def is_separable(self) -> bool:
        """Whether it is a saddle problem, or a game whose players share no constraint."""
        private = all(limit.own is not None for limit in self.limits)
        return self.model.kind == "saddle" or self.model.kind == "game" and private

    @property
    def is_cheap(self) -> bool:
        """Whether the values and slopes of all that is sampled can be had without a solve."""
        roots = [cost.expr for cost in self.costs] + [a for c in self.limits for a in c.args]
        nodes = trees.bottom_up(part for root in roots for _, part in self.sampled_parts(root))
        return not any(isinstance(node, SecondStages) or trees.is_sealed(node) for node in nodes)

    def sampled_parts(self, expr: Expression) -> list[tuple[float, Expression]]:
        return [(sign, part) for sign, part in summands(expr) if self._average.is_estimate(part)]

    def but(self, **lists: list[Any]) -> "Instance":
        """A copy with other `costs`, `fields`, `limits` or `resolvents`."""
        twin = copy.copy(self)
        vars(twin).update(lists)
        return twin

    def _add(self, piece: pieces.Piece) -> None:
        average, weight = self._average, piece.weight
        match piece:
            case pieces.Function(cost=cost, owned=owned):
                cost = average(cost)
                own = masks_of(owned) if owned else None
                self.costs.append(Cost(cost if weight == 1 else weight * cost, own))
            case pieces.Region(constraints=constraints, owned=owned):
                own = masks_of(owned) if constraints and owned else None
                for constraint in constraints:
                    args = [average(arg) for arg in constraint.args]
                    sampled = any(map(average.is_estimate, args))
                    self.limits.append(Limit(constraint, args, own, sampled))
            case pieces.ExpressionField(target=target, value=value):
                value = average(value)
                parts = summands(value)
                self._add_field(target, weight, lambda at: [s * at(p) for s, p in parts], value)
            case pieces.FunctionField(target=target, function=function):
                self._add_field(target, weight, lambda at: [function(at(target).copy())])
            case pieces.Linear(target=target, matrix=matrix, offset=offset):
                times, offset = self._product(matrix), average(offset)
                self._add_field(target, weight, lambda at: [times(at, target), at(offset)])
            case pieces.Skew(first=first, second=second, matrix=matrix):
                forward, backward = self._product(matrix), self._product(matrix.T)
                self._add_field(first, weight, lambda at: [backward(at, second)])
                self._add_field(second, -weight, lambda at: [forward(at, first)])
            case pieces.Simulation(target=target, function=function):
                self._simulated, seed = True, average.rng.integers(2**63)

                def simulate(at: Point) -> list[Any]:
                    return [function(at(target).copy(), np.random.default_rng(seed), average.count)]

                self._add_field(target, weight, simulate)
            case pieces.GivenResolvent():
                self.resolvents.append(piece)
            case _:
                raise NotImplementedError(type(piece).__name__)

    def _add_field(
        self,
        target: Expression,
        weight: float,
        terms: Callable[[Point], list[Any]],
        expr: Expression | None = None,
    ) -> None:
        def shaped(term: Any) -> Array:
            term = weight * np.asarray(term, dtype=float)
            fits = term.size == target.size
            return term.reshape(target.shape) if fits else np.broadcast_to(term, target.shape)

        self.fields.append(Field(target, lambda at: [shaped(term) for term in terms(at)], expr))

    def _product(self, matrix: Any) -> Callable[[Point, Expression], Array]:
        if not isinstance(matrix, cp.Expression):
            return lambda at, x: matrix @ at(x).ravel()
        averaged = self._average(matrix)
        return lambda at, x: at.stored(averaged) @ at(x).ravel()


def _require_tractable(roots: list[Any]) -> None:
    """CVXPY visits a shared part once for each path to it, which can take for ever."""
    paths: dict[int, int] = {}
    for node in trees.bottom_up(roots):
        paths[id(node)] = 1 + sum(paths[id(arg)] for arg in trees.children(node))
    if max(paths.values()) > 10 * len(paths) + _MOST_REPEATS:
        raise NoReference("an expression reuses its parts too often for CVXPY")


def summands(expr: Expression) -> list[tuple[float, Expression]]:
    """The terms of a sum, with their signs."""
    found: list[tuple[float, Expression]] = []
    pending = [(1.0, expr)]
    while pending:
        sign, node = pending.pop()
        kind = type(node).__name__
        if kind in ("AddExpression", "NegExpression"):
            pending += [(-sign if kind == "NegExpression" else sign, arg) for arg in node.args]
        else:
            found.append((sign, node))
    return found
