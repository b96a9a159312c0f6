"""CVXPY trees into the graph. Parameters are folded in; what is free of them is kept."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import affine_atoms, curvature, nonlinear_atoms, other_atoms, trees, variables
from monoincl.bridge.extensions import Adaptive, Expectation, OptimalValue, RandomLeaf, TailMean
from monoincl.bridge.operands import Operand
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.derivative import Entries, ownership
from monoincl.graph.elementwise import Pos, entrywise
from monoincl.graph.laws import Law
from monoincl.graph.nodes import Affine, Decision, Node, Unknown, reachable
from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import SMALL_PRODUCT
from monoincl.program.terms import Tail

_RULES = affine_atoms.RULES | nonlinear_atoms.RULES
_STAGE, _WIDE, _BROAD = 50, 64, 16
_UNTELLING = {"Promote", "broadcast_to", "NegExpression", "reshape"}
_KEEPS_SPARSE = {"transpose", "NegExpression", "MulExpression", "psd_wrap", "symmetric_wrap"}


class Lowering:
    def __init__(
        self, model_variables: Sequence[cp.Variable], popular: Mapping[int, Any] | None = None
    ) -> None:
        """`popular` is as in `sharing.popular`."""
        self._popular = popular or {}
        self.variables = list(model_variables)
        self.unknowns, self.images = variables.coordinates(self.variables)
        self.thresholds: dict[int, Unknown] = {}
        self.tails: dict[Unknown, Tail] = {}
        self.parameters: dict[int, cp.Parameter] = {}
        self.decisions: list[Decision] = []
        self.draw_by_draw: set[int] = set()  # the `id` of each root that may be random
        self._done: dict[int, Operand] = {}
        self._parametric: set[int] = set()

    def adapt(self, adaptive: Sequence[Adaptive], laws: frozenset[Law]) -> None:
        """These variables have one value for each draw of the laws."""
        blocks, images = variables.coordinates(adaptive)
        self.decisions = [Decision(block.size, block.name, laws) for block in blocks]
        renamed: dict[Node, Node] = dict(zip(blocks, self.decisions, strict=True))
        for key, image in images.items():
            self.images[key] = Affine({renamed[n]: m for n, m in image.terms.items()}, image.offset)

    def forget_parameters(self) -> None:
        for key in self._parametric:
            self._done.pop(key, None)
        self._parametric.clear()

    def __call__(self, expr: Expression) -> Affine:
        return self.operand(expr).affine

    def operand(self, expr: Expression) -> Operand:
        if id(expr) in self._done:
            return self._done[id(expr)]
        for node in trees.bottom_up([expr], self._done):
            below = trees.children(node)
            settings = [self.operand(setting).node for setting in trees.settings(node)]
            if self._parametric and not self._parametric.isdisjoint(map(id, [*below, *settings])):
                self._parametric.add(id(node))
            args = [self._done[id(child)] for child in below]
            height = 1 + max([arg.height for arg in args] or [0])
            first, readers = self._popular.get(id(node), (None, 0))
            if first is not None and id(first) in self._done:
                value = self._done[id(first)].value
            else:
                value = self._lower(node, args)
                if first is not None and isinstance(value, Affine):
                    value = _shared(value, readers)
                elif height % _STAGE == 0 and isinstance(value, Affine):
                    value = _closed_off(value)
            self._done[id(node)] = Operand(node, value, height)
        return self._done[id(expr)]

    def certain(self, expr: Expression, within: Any = None, *, target: Any = None) -> Affine:
        """As a call, for an expression that must not be random. `within` is its constraint, and
        `target` the variable whose field it is."""
        lowered = self(expr)
        if lowered.laws and id(expr if within is None else within) not in self.draw_by_draw:
            raise self._stray_draw(expr, within, target)
        return lowered

    def require_convex(self, constraint: Any, own: Entries | None) -> None:
        """In the entries `own`, or jointly in all."""

        def is_given(node: Expression) -> bool:
            return not (self(node).averaged or ownership(self(node), own)[0])

        # An expectation inside an atom gets a bound as its stand-in, which a player could move.
        nodes = [] if own is None else reachable(map(self, constraint.args))
        plain = nodes and not any(arg.averaged for node in nodes for arg in node.args)
        curvature.require_convex_constraint(constraint, is_given if plain else None)

    def _stray_draw(self, expr: Expression, within: Any, target: Any) -> ModelError:
        parent, node = expr if within is None else within, expr
        while not isinstance(node, RandomLeaf | Adaptive):
            random = (c for c in trees.children(node) if not self._done[id(c)].is_constant)
            parent = parent if node is expr or type(node).__name__ in _UNTELLING else node
            node = next(child for child in random if self(child).laws)
        what = "adaptive" if isinstance(node, Adaptive) else "random"
        otherwise = ""
        if target is not None:
            otherwise = f" If `{Label(target)}` has a value for each draw, make it an mi.Adaptive."
        elif type(within).__name__ == "Inequality":
            otherwise = (
                " For a limit that should hold in nearly all draws, write "
                "mi.cvar(excess, 0.95) <= 0."
            )
        return ModelError(
            f"`{node.name()}` is {what} and stands outside an expectation, in `{Label(parent)}`. "
            f"Wrap the term in mi.expectation(...).{otherwise}"
        )

    def _lower(self, node: Expression, args: list[Operand]) -> Any:
        """An `Affine`, or the value of a constant."""
        if isinstance(node, cp.Variable):
            if node.id not in self.images:
                raise ModelError(f"`{node.name()}` is not a variable of this model.")
            return self.images[node.id]
        if isinstance(node, RandomLeaf):
            return Affine.of(node.draw)
        if 0 in node.shape:
            return np.zeros(node.shape)
        if not args:
            return self._leaf_value(node)
        if all(arg.is_constant for arg in args) and not trees.is_sealed(node):
            return _fold(node, args)
        if isinstance(node, Expectation):
            bend = int(node.is_convex()) - int(node.is_concave())
            return algebra.mean(args[0].affine, bend, dcp=node.is_dcp())
        if isinstance(node, TailMean):
            if args[0].affine.laws and id(node) not in self.thresholds:
                self.thresholds[id(node)] = Unknown(node.size, "value at risk")
            return self.tail_mean(node, args[0].affine, self.thresholds.get(id(node)))
        if isinstance(node, OptimalValue):
            # A fresh kernel for each solve, so that what it has learned cannot change an answer.
            self._parametric.add(id(node))
        for kind in trees.kinds(node):
            lowered = _RULES[kind](node, args) if kind in _RULES else None
            if lowered is not None:
                return lowered
        return other_atoms.through_cvxpy(node, args)

    def _leaf_value(self, node: Expression) -> Any:
        if isinstance(node, cp.Parameter):
            self._parametric.add(id(node))
            self.parameters[id(node)] = node
        value = leaf_value(node)
        if value is None:
            raise ModelError(f"The Parameter `{node.name()}` has no value. Set its `.value` first.")
        return value

    def tail_mean(self, node: TailMean, loss: Affine, threshold: Unknown | None) -> Affine:
        """Rockafellar and Uryasev's formula, whose threshold is minimized with the rest."""
        if threshold is None or not loss.laws:
            return loss
        dcp = node.args[0].is_convex()
        excess = entrywise(Pos(), loss - Affine.of(threshold), dcp=dcp)
        value = Affine.of(threshold) + algebra.mean(excess, 1, dcp=dcp) * (1 / (1 - node.level))
        self.tails[threshold] = Tail(Label(node), loss, value)
        return value


def _shared(expr: Affine, readers: int) -> Affine:
    """A wide linear form stays one node. Else each of its readers would copy its whole row."""
    if not all(isinstance(node, Unknown) for node in expr.terms):
        return expr
    entries = sum(map(mx.nonzeros, expr.terms.values()))
    is_wide = expr.size <= _WIDE <= min(readers, entries / expr.size)
    if not is_wide and not (entries >= _BROAD * expr.size and entries * readers > SMALL_PRODUCT):
        return expr
    return algebra.apply(algebra.Shared(), expr.part(bool), dcp=True) + expr.offset


def _closed_off(expr: Affine) -> Affine:
    """A recursion that gathers terms would scale them all again at each level: quadratic work."""
    gathered = len(expr.terms) * 32 + sum(map(mx.stored, expr.terms.values())) / expr.size
    return algebra.apply(algebra.Factor(), expr, dcp=True) if gathered > 512 else expr


def leaf_value(leaf: Expression) -> Any:
    return leaf.value_sparse if getattr(leaf, "sparse_idx", None) is not None else leaf.value


def _fold(node: Expression, args: Iterable[Operand]) -> Any:
    kind, values = type(node).__name__, [arg.value for arg in args]
    if kind == "Promote" and not sp.issparse(values[0]):
        return np.broadcast_to(np.reshape(values[0], ()), node.shape)
    if any(map(sp.issparse, values)) and (kept := _fold_sparse(kind, values)) is not None:
        return kept
    values = [v.toarray() if sp.issparse(v) and kind not in _KEEPS_SPARSE else v for v in values]
    with np.errstate(all="ignore"):
        value = node.numeric([v if sp.issparse(v) else np.asarray(v) for v in values])
    return value if sp.issparse(value) else np.reshape(value, node.shape)


def _fold_sparse(kind: str, values: list[Any]) -> Any:
    """Sums of sparse matrices, and their multiples, as in ``(A + p * B) @ x``."""
    if len({np.shape(value) for value in values}) > 1:
        return None
    if kind == "AddExpression" and all(map(sp.issparse, values)):
        return sum(values[1:], values[0])
    numbers = [v.flat[0] for v in values if isinstance(v, np.ndarray) and not any(v.strides)]
    if kind == "multiply" and numbers:
        return next(filter(sp.issparse, values)) * numbers[0]
    if kind == "DivExpression" and numbers and numbers[0] and sp.issparse(values[0]):
        return values[0] / numbers[0]
    return None
