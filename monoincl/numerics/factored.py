"""Matrices that are sparse plus a few products, such as the Jacobian of a market with a total.

They answer to the operators of a SciPy array and to the functions of `matrices`. An operation that
needs single entries multiplies the products out, and raises `TooDense` if they are too large.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.numerics.unformed import Unformed

# The most entries that a product may have when it is multiplied out: about 400 MB.
_LARGEST_PRODUCT = 30_000_000
# Below this many entries, a product costs less than the extra rows that its factors bring.
SMALL_PRODUCT = 5_000
# The factors must store this many times less than their product.
_SAVING = 3
_BLOCK = 1_000_000  # entries

Pair = tuple[Matrix, Matrix]


def fills_in(entries: float, stored: float) -> bool:
    """Whether a product of so many entries is better kept as factors that store so many."""
    return entries > max(SMALL_PRODUCT, _SAVING * stored)


class Factored(Unformed):
    """``base + sum(left @ right for left, right in pairs)``."""

    __array_ufunc__ = None  # NumPy leaves `vector @ self` to us

    def __init__(self, base: Matrix, pairs: Iterable[Pair]) -> None:
        self.base, self.shape = mx.sparse(base), base.shape
        lefts: dict[int, list[Matrix]] = {}
        rights: dict[int, Matrix] = {}
        for left, right in pairs:
            lefts.setdefault(id(right), []).append(left)
            rights[id(right)] = right
        self.pairs = [(mx.add(lefts[key]), right) for key, right in rights.items()]

    def _mapped(self, base: Matrix, change: Callable[[Matrix, Matrix], Pair]) -> Factored:
        return Factored(base, (change(*pair) for pair in self.pairs))

    @property
    def nnz(self) -> int:
        return int(self.base.nnz + sum(mx.stored(part) for pair in self.pairs for part in pair))

    @property
    def rank(self) -> int:
        """The inner size of all products together."""
        return sum(right.shape[0] for _, right in self.pairs)

    @property
    def fill(self) -> int:
        """A bound on the entries that it would store if it were multiplied out."""
        return int(self.base.nnz) + sum(mx.product_fill(*pair) for pair in self.pairs)

    @property
    def can_be_formed(self) -> bool:
        return self.fill <= _LARGEST_PRODUCT

    @property
    def T(self) -> Factored:
        return self._mapped(self.base.T, lambda a, b: (mx.transpose(b), mx.transpose(a)))

    def __matmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1 or mx.is_dense(other):
            return sum((left @ (right @ other) for left, right in self.pairs), self.base @ other)
        return product(self, other)

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Any:
        if mx.is_dense(other):
            return sum(((other @ left) @ right for left, right in self.pairs), other @ self.base)
        return product(other, self)

    def __add__(self, other: Matrix) -> Matrix:
        if isinstance(other, Factored):
            return Factored(self.base + other.base, [*self.pairs, *other.pairs])
        if mx.is_dense(other) and np.count_nonzero(other) > mx.DENSE_SHARE * other.size:
            return self.toarray() + other
        return Factored(self.base + mx.sparse(other), self.pairs)

    __radd__ = __add__

    def __mul__(self, factor: float) -> Factored:
        if factor == 1:
            return self
        return self._mapped(self.base * factor, lambda left, right: (left * factor, right))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Factored:
        return self * (1 / divisor)

    def __neg__(self) -> Factored:
        return self * -1.0

    def __sub__(self, other: Matrix) -> Matrix:
        return self + -other

    def __abs__(self) -> Factored:
        """The sizes of the terms, which bound the sizes of the entries."""
        return self._mapped(abs(self.base), lambda left, right: (abs(left), abs(right)))

    def __getitem__(self, key: Any) -> Factored:
        """Rows, or rows and columns of which at least one is a slice."""
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        return self._mapped(self.base[rows][:, columns], lambda a, b: (a[rows], b[:, columns]))

    def sum(self, axis: int | None = None) -> Any:
        if axis == 0:
            return np.ones(self.shape[0]) @ self
        sums = self @ np.ones(self.shape[1])
        return sums.sum() if axis is None else sums

    def max(self) -> float:
        return float(self.formed().max())

    def diagonal(self) -> Array:
        return self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Array:
        count, total = min(self.shape), self.base.diagonal()
        for left, right in self._small_pairs():
            total = total + np.ravel((left[:count] * mx.transpose(right)[:count]).sum(axis=1))
        return total

    def sizes_times(self, vector: Array) -> Array:
        """``abs(self) @ vector``, without a copy of all the factors."""
        parts = (abs(left) @ (abs(right) @ vector) for left, right in self._small_pairs())
        return sum(parts, abs(self.base) @ vector)

    def _small_pairs(self) -> Iterator[Pair]:
        """With the same sum, for work that takes several times the room of its operands."""
        for left, right in self.pairs:
            rows = max(_BLOCK * right.shape[0] // max(mx.stored(right), 1), 1)
            for at in range(0, right.shape[0], rows):
                yield left[:, at : at + rows], right[at : at + rows]

    def toarray(self) -> Array:
        return mx.dense(self.formed())

    def formed(self) -> Matrix:
        return mx.add([self.base, *(_multiplied_out(*pair) for pair in self.pairs)])

    def scaled(self, rows: Array, columns: Array | None) -> Factored:
        if columns is None:
            return self._mapped(
                mx.scale_rows(self.base, rows), lambda a, b: (mx.scale_rows(a, rows), b)
            )
        return self._mapped(
            mx.scale_both(self.base, rows, columns),
            lambda a, b: (mx.scale_rows(a, rows), mx.scale_both(b, np.ones(b.shape[0]), columns)),
        )

    def finite_part(self) -> Factored:
        parts = [self.base, *(part for pair in self.pairs for part in pair)]
        if all(mx.finite_part(part) is part for part in parts):
            return self
        return self._mapped(
            mx.finite_part(self.base), lambda a, b: (mx.finite_part(a), mx.finite_part(b))
        )

    def row_maxima(self, weights: Array | None) -> Array:
        """An upper bound on them, for nonnegative factors."""
        parts = (left @ mx.row_maxima(right, weights) for left, right in self.pairs)
        return sum(parts, mx.row_maxima(self.base, weights))

    def padded(self, extra: int) -> Factored:
        """With so many more rows and columns, all zero."""
        size = self.shape[0]
        wider = sp.eye_array(size + extra, size, format="csr")
        return self._mapped(
            wider @ self.base @ wider.T, lambda a, b: (wider @ a, mx.transpose(wider @ b.T))
        )

    @cached_property
    def factors(self) -> Pair:
        """All pairs as one sparse pair."""
        lefts, rights = zip(*self.pairs, strict=True)
        left = sp.hstack([mx.sparse(part) for part in lefts], format="csr")
        return left, sp.vstack([mx.sparse(part) for part in rights], format="csr")

    def bordered(self) -> Matrix:
        """``[[base, left], [right, -I]]``, whose Schur complement this matrix is."""
        left, right = self.factors
        corner = -sp.eye_array(right.shape[0], format="csr")
        return sp.block_array([[self.base, left], [right, corner]], format="csr")

    def sample(self) -> Matrix:
        """For a nonnegative matrix, a sparse stand-in with typical entries in each row and column.

        Each product of a column and a row gives about as many entries as the longer of them has.
        """
        left, right = self.factors
        columns, rows = sp.csc_array(left), right
        heights, widths = np.diff(columns.indptr), np.diff(rows.indptr)
        counts = np.maximum(heights, widths) * (np.minimum(heights, widths) > 0)
        which = np.repeat(np.arange(counts.size), counts)
        turn = np.arange(which.size) - np.repeat(np.cumsum(counts) - counts, counts)
        down = columns.indptr[which] + turn % heights[which]
        # Dense factors would give the same places again and again, were each not shifted.
        across = rows.indptr[which] + (turn + which) % widths[which]
        picked = columns.indices[down], rows.indices[across], columns.data[down] * rows.data[across]
        found = self.base + mx.sparse(mx.from_entries([picked], self.shape))
        return mx.add_diagonal(found, np.maximum(self.diagonal() - found.diagonal(), 0.0))


def product(left: Matrix, right: Matrix) -> Matrix:
    """``left @ right``, in factors where it would fill in."""
    if isinstance(right, Factored):
        pairs = [_associated(left, *pair) for pair in right.pairs]
        return Factored(sp.csr_array((left.shape[0], right.shape[1])), pairs) + product(
            left, right.base
        )
    if isinstance(left, Factored):
        return mx.transpose(product(mx.transpose(right), left.T))
    cells = left.shape[0] * right.shape[1]
    stored = mx.stored(left) + mx.stored(right)
    if fills_in(cells, stored) and fills_in(mx.product_fill(left, right), stored):
        return Factored(sp.csr_array((left.shape[0], right.shape[1])), [(left, right)])
    return _multiplied_out(left, right)


def _associated(first: Matrix, second: Matrix, third: Matrix) -> Pair:
    """Two factors from three, by the cheaper of the two products."""
    if isinstance(first, Factored):
        return mx.tidy(first @ mx.dense(second)), third
    early = mx.product_fill(first, second) + mx.stored(third)
    if early <= 2 * (mx.stored(first) + mx.product_fill(second, third)):
        return _multiplied_out(first, second), third
    return first, _multiplied_out(second, third)


def _multiplied_out(left: Matrix, right: Matrix) -> Matrix:
    allowed = max(_LARGEST_PRODUCT, mx.stored(right))
    if left.shape[0] * right.shape[1] > allowed and mx.product_fill(left, right) > allowed:
        raise mx.TooDense
    return mx.product(left, right)


def diagonal_blocks(matrix: Matrix, labels: Array) -> Matrix:
    """The entries whose row and column have the same label, unless that is negative."""
    if not isinstance(matrix, Factored):
        rows, columns, values = mx.entries(matrix)
        kept = (labels[rows] == labels[columns]) & (labels[rows] >= 0)
        return mx.from_entries([(rows[kept], columns[kept], values[kept])], matrix.shape)
    # Each inner index is split into one for every label that it meets.
    (rows, inner, heights), (outer, columns, widths) = map(mx.entries, matrix.factors)
    size, span = labels.size, int(labels.max()) + 2
    keys = np.append(inner.astype(np.int64) * span + labels[rows], outer * span + labels[columns])
    found, places = np.unique(keys, return_inverse=True)
    down = rows, places[: rows.size], heights * (labels[rows] >= 0)
    across = places[rows.size :], columns, widths * (labels[columns] >= 0)
    left = mx.from_entries([down], (size, found.size))
    right = mx.from_entries([across], (found.size, size))
    return mx.add([product(left, right), diagonal_blocks(matrix.base, labels)])
