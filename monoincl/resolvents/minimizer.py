"""A user's linear minimizer, with its answers checked and laid out alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from monoincl.errors import ModelError
from monoincl.graph.laws import real_matrix
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

# Of the largest cost times a point's 1-norm. LP and eigenvalue solvers are no more exact.
_INEXACT = 1e-6
# Up to this many cells for one answer, SciPy's cost per call outweighs any sparsity.
_ALWAYS_DENSE = 4000


@dataclass(frozen=True, eq=False)
class Minimizer:
    """Takes a flat cost, and gives a row for each of `count` sets. The rows add up to the point.

    The function returns an array of `shape`, whose slices along `axis` lie in sets of their own if
    there is one. If there are `parts`, it returns that many such arrays, stacked.
    """

    function: Callable[[Array], Any]
    shape: tuple[int, ...]
    axis: int | None
    parts: int | None
    nonneg_costs: bool
    subject: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def count(self) -> int:
        return self.parts or (1 if self.axis is None else self.shape[1 - self.axis])

    def admitted(self, cost: Array) -> Array:
        """The nearest cost that the function can take."""
        return np.maximum(cost, 0.0) if self.nonneg_costs else cost

    def __call__(self, cost: Array) -> Matrix:
        # A solver's absolute tolerance would take a tiny cost for zero. This changes no digit.
        doublings = max(-np.frexp(np.abs(cost).max())[1], 0)
        rows = self._rows(
            self._checked(self.function(np.ldexp(cost, doublings).reshape(self.shape)))
        )
        return mx.dense(rows) if self._is_small else mx.tidy(rows)

    def require_least(self, found: Matrix, cost: Array, known: Array) -> None:
        """`known` is, for each set, the cost of a point that was returned earlier."""
        values = found @ cost
        if not (values > known).any():
            return
        allowance = _INEXACT * (np.abs(cost).max() * abs(found).sum(axis=1) + np.abs(known))
        for at in np.flatnonzero(values > known + allowance)[:1]:
            where = f" for set {at}" if self.count > 1 else ""
            raise ModelError(
                f"{self.subject} returned a point of cost {values[at]:.6g}{where}, but one that it "
                f"returned earlier costs {known[at]:.6g}. It must return a point of least cost, "
                "from a set that does not change. Check its sign."
            )

    def _checked(self, result: Any) -> Matrix:
        wanted = self.shape if self.parts is None else (self.parts, *self.shape)
        if result is None:
            raise ModelError(f"{self.subject} returned None. Return an array of shape {wanted}.")
        is_sparse = sp.issparse(result)
        if is_sparse and self._is_small:
            result = result.toarray()
        array = real_matrix(result, f"{self.subject} returned a point that")
        # A sparse array may have to be a matrix, where a dense one need not.
        flat = [(self.parts, self.size)] if self.parts else [(1, self.size), (self.size, 1)]
        shapes = [wanted, *(flat if is_sparse and len(wanted) != 2 else [])]
        if array.shape not in shapes and not math.prod(array.shape) == math.prod(wanted) == 1:
            stacked = array.shape[1:] == wanted and not self.parts
            raise ModelError(
                f"{self.subject} returned shape {array.shape}. Return a point of shape {wanted}"
                + (", or pass `parts` for a sum of sets." if stacked else ".")
            )
        return array

    @property
    def _is_small(self) -> bool:
        return self.count * self.size <= _ALWAYS_DENSE

    def _rows(self, array: Matrix) -> Matrix:
        """A new array, so the function may fill the same one every time."""
        if self.axis is not None:
            rows, columns, values = mx.entries(array)
            places = rows.astype(np.int64) * self.shape[1] + columns
            sets = rows if self.axis == 1 else columns
            return mx.from_entries([(sets, places, values)], (self.count, self.size))
        if mx.is_dense(array):
            return array.reshape(self.count, self.size).copy()
        return sp.csr_array(array.reshape((self.count, self.size)))


def repeated(minimizer: Minimizer, count: int) -> Minimizer:
    """Of the product of `count` copies of its set, as for the scenarios of a table."""

    def function(costs: Array) -> Matrix:
        idle = np.ones(minimizer.size)  # a minimizer is never asked about a cost of zero
        return sp.block_diag([minimizer(c if c.any() else idle) for c in costs.reshape(count, -1)])

    shape, parts = (count * minimizer.size,), count * minimizer.count
    return replace(minimizer, function=function, shape=shape, axis=None, parts=parts)
