"""Trees of one form, lowered side by side by the rules that serve a single one."""

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import affine_atoms, nonlinear_atoms, trees
from monoincl.bridge.extensions import Expectation, TailMean
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.operands import Operand
from monoincl.bridge.trees import Expression
from monoincl.graph import algebra, products
from monoincl.graph.laws import real_array
from monoincl.graph.nodes import Affine, Unknown
from monoincl.graph.personal import DEEPEST, Apart, require_small
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array

_RULES = affine_atoms.RULES | nonlinear_atoms.RULES
# These rules see their arguments only through `affine`, `broadcast` and `by_rows`.
_ROW_BY_ROW = "AddExpression NegExpression Promote Sum multiply DivExpression Wrap abs exp log"
_ROW_BY_ROW += " log1p entr logistic huber Formula Power maximum minimum max min sum_largest"
_ROW_BY_ROW += " norm1 norm_inf log_sum_exp Pnorm quad_over_lin xexp"


class Rows(Operand):
    """A value like that of `node` for each player: block ``which[i]`` of `value` for player i."""

    __slots__ = ("which",)

    def __init__(self, node: Expression, value: Affine, which: Array) -> None:
        super().__init__(node, value)
        self.which, self._affine = which, None

    @property
    def affine(self) -> Affine:
        if self._affine is None:
            self._affine = self.picked(np.arange(self.node.size))
        return self._affine

    def picked(self, entries: Array) -> Affine:
        """These entries of each player's value, or a row of them for each."""
        require_small(self.which.size * entries.shape[-1])
        return algebra.take(self.value, (self.which[:, None] * self.node.size + entries).ravel())

    def broadcast(self, shape: tuple[int, ...]) -> Affine:
        if self.node.size == math.prod(shape):
            return self.affine
        return self.picked(np.broadcast_to(self._places, shape).ravel())

    def by_rows(self, axis: Any) -> tuple[Affine, int]:
        if axis is None or not self.shape:
            return self.affine, self.node.size
        axes = [int(a) for a in np.atleast_1d(axis)]
        moved = np.moveaxis(self._places, axes, range(-len(axes), 0))
        return self.picked(moved.ravel()), math.prod(self.shape[a] for a in axes)

    @property
    def _places(self) -> Array:
        return np.arange(self.node.size).reshape(self.shape)


class RowLowering:
    """Raises `Apart` for what has to be lowered player by player.

    `thresholds` holds those of the CVaRs, each by the `id` of the first player's, with the player
    that each block of it belongs to.
    """

    def __init__(self, lowering: Lowering) -> None:
        self._lowering = lowering
        self._done: dict[tuple[int, ...], Rows] = {}
        self.thresholds: dict[int, Unknown] = {}

    def __call__(self, nodes: Sequence[Expression], depth: int = 0) -> Rows:
        key = tuple(map(id, nodes))
        if key not in self._done:
            self._done[key] = self._rows(nodes, depth)
        return self._done[key]

    def _rows(self, nodes: Sequence[Expression], depth: int) -> Rows:
        first, numbers = nodes[0], dict[Any, int]()
        # People write `cp.sum(x)` afresh in each player's cost.
        keys = [id(n.args[0]) for n in nodes] if type(first).__name__ == "Sum" else map(id, nodes)
        which = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        if depth > DEEPEST or trees.is_sealed(first) or not first.size:
            raise Apart
        if len(numbers) == 1:
            return Rows(first, self._lowering(first), which)
        distinct = [nodes[i] for i in np.unique(which, return_index=True)[1]]
        if not first.args:
            return Rows(first, self._leaves(distinct), which)
        for setting in trees.settings(first):
            self._lowering.operand(setting)
        below = zip(*(node.args for node in distinct), strict=True)
        return Rows(first, self._atoms(distinct, [self(each, depth + 1) for each in below]), which)

    def _leaves(self, nodes: list[Expression]) -> Affine:
        require_small(len(nodes) * nodes[0].size)
        if isinstance(nodes[0], cp.Constant):
            values = [node.value for node in nodes]
            if nodes[0].ndim == 2:
                values = [mx.dense(value) for value in values]
            return Affine.constant(real_array(values, "A constant"))
        parts = [self._lowering(node) for node in nodes]
        # Each node's matrix has a pointer for every row.
        require_small(len({n for part in parts for n in part.terms}) * len(nodes) * parts[0].size)
        return algebra.stack(parts)

    def _atoms(self, nodes: list[Expression], args: list[Rows]) -> Affine:
        node, count = nodes[0], len(nodes)
        if isinstance(node, Expectation):
            bend = int(node.is_convex()) - int(node.is_concave())
            return algebra.mean(args[0].affine, bend, dcp=node.is_dcp())
        if isinstance(node, TailMean):
            self.thresholds[id(node)] = threshold = Unknown(count * node.size, "value at risk")
            return self._lowering.tail_mean(node, args[0].affine, threshold)
        kind = next((kind for kind in trees.kinds(node) if kind in _RULES), "")
        if kind == "MulExpression" and not (args[0].shape and args[1].shape):
            kind = "multiply"
        if kind == "quad_over_lin" and not (args[1].value.terms or args[1].value.offset.min() > 0):
            raise Apart
        if kind in _ROW_BY_ROW.split():
            found = _RULES[kind](node, list(args))
            assert found is not None
            return found
        if kind in affine_atoms.REARRANGING:
            return _rearranged(nodes, args)
        if kind == "MulExpression":
            return _matmul(*args)
        if kind == "QuadForm":
            vector, size = args[0].affine, args[0].node.size
            image = products.stacked_matmul(args[1].affine, vector, (count, size, size, 1))
            return algebra.row_sums(products.multiply(vector, image), size)
        if kind in affine_atoms.RULES and len(args) == 1:
            return _linear(kind, node, args[0])
        raise Apart


def _rearranged(nodes: list[Expression], args: list[Rows]) -> Affine:
    sizes = [arg.node.size for arg in args]
    sources = np.array([affine_atoms.sources(node) for node in nodes])
    if len(args) == 1 and sources.min() >= 0:
        return args[0].picked(sources)
    count, zeros = len(nodes), Affine.constant(np.zeros(len(nodes)))
    whole = algebra.interleave([*(arg.affine for arg in args), zeros], count)
    width = sum(sizes) + 1
    return algebra.take(whole, (np.arange(count)[:, None] * width + sources % width).ravel())


def _matmul(left: Rows, right: Rows) -> Affine:
    if max(len(left.shape), len(right.shape)) > 2:
        raise Apart
    count, (rows, inner) = left.which.size, (1, *left.shape)[-2:]
    columns = right.node.size // inner
    # A row of weights for each player, times one long vector that all of them read.
    if not left.value.terms and not right.which.any():
        return products.premultiply(mx.tidy(left.affine.offset.reshape(-1, inner)), right.value)
    if not right.value.terms and not left.which.any() and rows == columns == 1:
        return algebra.transform(mx.tidy(right.affine.offset.reshape(-1, inner)), left.value)
    require_small(count * rows * inner * columns)
    return products.stacked_matmul(left.affine, right.affine, (count, rows, inner, columns))


def _linear(kind: str, node: Expression, arg: Rows) -> Affine:
    """The rule's matrix for one player serves them all."""
    probe = Unknown(arg.node.size, "probe")
    image = _RULES[kind](node, [Operand(arg.node, Affine.of(probe))])
    if image is None or list(image.terms) != [probe] or image.offset.any():
        raise Apart
    require_small(arg.which.size * mx.stored(image.terms[probe]))
    return algebra.transform(mx.kron(mx.identity(arg.which.size), image.terms[probe]), arg.affine)
