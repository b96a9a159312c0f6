"""An expectation over a table, written out as the finite sum that it is."""

import math
from collections.abc import Callable, Iterable
from weakref import WeakKeyDictionary

import numpy as np

from monoincl.graph import algebra, products
from monoincl.graph.laws import Law, TableLaw
from monoincl.graph.nodes import Affine, Atom, Draw, Node, reachable, total
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Matrix

# Independent tables in one term are crossed. Past this many combinations they are sampled.
_LARGEST_CROSSING = 1_000_000


def is_finite_sum(laws: Iterable[Law]) -> bool:
    laws = list(laws)
    counts = [law.weights.size for law in laws if isinstance(law, TableLaw)]
    return len(counts) == len(laws) and (len(laws) == 1 or math.prod(counts) <= _LARGEST_CROSSING)


class Scenarios:
    """Every combination of the rows of some tables. Expressions get one copy for each, in order."""

    def __init__(self, laws: Iterable[Law]) -> None:
        tables = sorted((t for t in laws if isinstance(t, TableLaw)), key=lambda law: law.serial)
        grid = np.indices([law.weights.size for law in tables]).reshape(len(tables), -1)
        self.rows: dict[Law, mx.Array] = dict(zip(tables, grid, strict=True))
        self.weights = math.prod((law.weights[self.rows[law]] for law in tables), start=np.ones(1))
        self.count = self.weights.size
        self._copies: WeakKeyDictionary[Node, Affine] = WeakKeyDictionary()

    def mean(self, expr: Affine) -> Affine:
        averaging = mx.kron(self.weights[None, :], mx.identity(expr.size))
        return algebra.transform(averaging, self.copies(expr))

    def copies(self, expr: Affine) -> Affine:
        for node in reachable([expr]):
            wanted = node.laws and self.rows.keys() >= node.laws and not isinstance(node, Draw)
            if wanted and node not in self._copies:
                self._copies[node] = self._copy(node)
        return self._combine(expr)

    def _combine(self, expr: Affine) -> Affine:
        shared = expr.part(lambda node: not node.laws, offset=True)
        parts = [algebra.take(shared, np.tile(np.arange(expr.size), self.count))]
        for node, matrix in expr.terms.items():
            if isinstance(node, Draw):
                parts.append(Affine.constant(mx.dense(self._table(node, matrix))))
            elif node.laws and not self._copies[node].terms:
                table = self._copies[node].offset.reshape(self.count, -1)
                parts.append(Affine.constant(table @ matrix.T))
            elif node.laws and matrix.shape == (1, 1):
                parts.append(self._copies[node] * mx.dense(matrix)[0, 0])
            elif node.laws:
                each = mx.kron(mx.identity(self.count), matrix)
                parts.append(algebra.transform(each, self._copies[node]))
        return total(parts)

    def _table(self, draw: Draw, matrix: Matrix) -> Matrix:
        assert isinstance(draw.law, TableLaw)
        table = draw.law.tables[draw.position]
        if len(self.rows) > 1:
            table = table[self.rows[draw.law]]
        if matrix is mx.identity(draw.size):
            return table
        return mx.product(table, mx.transpose(matrix))

    def _data(self, expr: Affine) -> Matrix | None:
        """One row for each scenario, if `expr` is pure data. Sparse data stays sparse."""
        if expr.varies or expr.averaged:
            return None
        (node, matrix), *others = expr.terms.items()
        if isinstance(node, Draw) and not others and not expr.offset.any():
            return self._table(node, matrix)
        return self._combine(expr).offset.reshape(self.count, -1)

    def _copy(self, node: Node) -> Affine:
        assert isinstance(node, Atom)
        if isinstance(node.kernel, products.MatMul):
            return self._matmul(node.kernel, *node.args)
        args = [self._combine(arg) for arg in node.args]
        if isinstance(node.kernel, products.Product):
            return products.multiply(*args)
        if node.kernel.tiles:
            return algebra.apply(node.kernel, *args, dcp=node.dcp)
        rows = [np.arange(arg.size).reshape(self.count, -1) for arg in args]
        return algebra.stack(
            [
                algebra.apply(node.kernel, *map(algebra.take, args, scenario), dcp=node.dcp)
                for scenario in zip(*rows, strict=True)
            ]
        )

    def _matmul(self, kernel: products.MatMul, left: Affine, right: Affine) -> Affine:
        rows, inner, columns = kernel.rows, kernel.inner, kernel.columns
        if not right.laws and (data := self._data(left)) is not None:
            return products.premultiply(mx.tidy(data.reshape((-1, inner))), right)
        if not left.laws and rows == columns == 1 and (data := self._data(right)) is not None:
            return algebra.transform(mx.tidy(data), left)
        shape = (self.count, rows, inner, columns)
        return products.stacked_matmul(self._combine(left), self._combine(right), shape)


class Expansion:
    """Replaces expectations over tables. Those that involve a sampler stay as they are.

    So do the terms of one set of tables that are not `wanted`.
    """

    def __init__(self, wanted: Callable[[Affine], bool] | None = None) -> None:
        self._wanted = wanted
        self._scenarios: dict[frozenset[Law], Scenarios] = {}
        self.images: WeakKeyDictionary[Node, Affine] = WeakKeyDictionary()

    def scenarios(self, laws: frozenset[Law]) -> Scenarios:
        if laws not in self._scenarios:
            self._scenarios[laws] = Scenarios(laws)
        return self._scenarios[laws]

    def __call__(self, expr: Affine) -> Affine:
        return algebra.rewrite([expr], self._rule, self.images)[0] if expr.averaged else expr

    def _rule(self, node: Node, args: tuple[Affine, ...]) -> Affine | None:
        if not algebra.is_mean(node):
            return None
        assert isinstance(node, Atom)
        (expr,) = args
        groups: dict[frozenset[Law], dict[Node, Matrix]] = {}
        for term, matrix in expr.terms.items():
            if term.laws and is_finite_sum(term.laws):
                groups.setdefault(term.laws, {})[term] = matrix
        zero = np.zeros(expr.size)
        if self._wanted is not None:
            groups = {laws: g for laws, g in groups.items() if self._wanted(Affine(g, zero))}
        if not groups:
            return None
        sums = [self.scenarios(laws).mean(Affine(terms, zero)) for laws, terms in groups.items()]
        rest = expr.part(lambda term: term.laws not in groups, offset=True)
        return total([*sums, algebra.mean(rest, node.kernel.curvature, dcp=node.dcp)])
