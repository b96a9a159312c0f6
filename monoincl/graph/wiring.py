"""Affine expressions, merged into one matrix for each array that they read."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from monoincl.graph.nodes import Affine, Node
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

# For each node, the slot whose array holds its value, and where in that array it starts.
Places = Mapping[Node, tuple[int, int]]
# Expressions, each with the rows of the result that it is added to.
Rows = Sequence[tuple[Array, Affine]]

_LARGE_BLOCK = 20_000


class Link:
    """A matrix, applied in the cheapest way. Large dense blocks stay whole, for BLAS."""

    def __init__(self, blocks: list[tuple[Array, int, Matrix]], shape: tuple[int, int]) -> None:
        self.shape = shape
        self.large: list[tuple[Array, slice, Array]] = []
        first_rows, _, first = blocks[0]
        if len(blocks) == 1 and first.shape == shape and (np.diff(first_rows) == 1).all():
            self.rest = first
        else:
            scattered = []
            for rows, start, matrix in blocks:
                if mx.is_dense(matrix) and matrix.size >= _LARGE_BLOCK:
                    self.large.append((rows, slice(start, start + matrix.shape[1]), matrix))
                else:
                    at, columns, values = mx.entries(matrix)
                    scattered.append((rows[at], columns + start, values))
            self.rest = mx.from_entries(scattered, shape)
        self.columns: Array | slice | None = None
        self.factors: Array | float | None = None
        picked = mx.as_selection(self.rest)
        if picked is not None and shape[0]:
            columns, factors = picked
            run = (np.diff(columns) == 1).all()
            self.columns = slice(columns[0], columns[-1] + 1) if run else columns
            if (factors != 1).any():
                self.factors = factors[0] if (factors == factors[0]).all() else factors

    def __call__(self, values: Array) -> Array:
        if not isinstance(values, np.ndarray):
            if self._is_multiple:
                return values if self.factors is None else values * self.factors
            return mx.dense(values @ mx.transpose(self.matrix))
        if self.columns is not None:
            result = values[..., self.columns]
            if self.factors is not None:
                result = result * self.factors
        else:
            result = self.rest @ values if values.ndim == 1 else values @ self.rest.T
        if self.large:
            result = result.copy()
            for rows, columns, matrix in self.large:
                result[..., rows] += values[..., columns] @ matrix.T
        return result

    @property
    def _is_multiple(self) -> bool:
        whole = isinstance(self.columns, slice) and self.shape[0] == self.shape[1]
        return whole and not self.large and np.asarray(self.factors).ndim == 0

    @cached_property
    def matrix(self) -> Matrix:
        if not self.large:
            return self.rest
        if sum(block.size for *_, block in self.large) > 0.1 * self.shape[0] * self.shape[1]:
            whole = mx.dense(self.rest).copy()
            for rows, columns, block in self.large:
                whole[rows, columns] += block
            return whole
        parts = [mx.entries(self.rest)]
        for rows, columns, block in self.large:
            at, within, values = mx.entries(block)
            parts.append((rows[at], within + columns.start, values))
        return mx.from_entries(parts, self.shape)

    @cached_property
    def absolute(self) -> Matrix:
        return abs(self.matrix)


class Wiring:
    def __init__(self, parts: Rows, size: int, places: Places, widths: list[int]) -> None:
        self.offset = np.zeros(size)
        blocks: dict[int, list[tuple[Array, int, Matrix]]] = {}
        for rows, expr in parts:
            self.offset[rows] += expr.offset
            for node, matrix in expr.terms.items():
                slot, start = places[node]
                blocks.setdefault(slot, []).append((rows, start, matrix))
        self.links = {slot: Link(blocks[slot], (size, widths[slot])) for slot in sorted(blocks)}
        self._shifted = bool(self.offset.any()) or not self.links

    def __call__(self, values: Sequence[Array], *, sparse: bool = False) -> Array:
        """The result may share memory with an input, so it must not be written to.

        If `sparse` is allowed, a multiple of sparse draws stays sparse.
        """
        result = self.offset if self._shifted else None
        for slot, link in self.links.items():
            part = link(values[slot])
            if not isinstance(part, np.ndarray) and (
                self._shifted or not sparse or len(self.links) > 1
            ):
                part = mx.dense(part)
            result = part if result is None else result + part
        assert result is not None
        return result


def one_after_another(exprs: Sequence[Affine]) -> tuple[Rows, int]:
    ends = np.cumsum([0] + [expr.size for expr in exprs])
    return [(np.arange(ends[i], ends[i + 1]), expr) for i, expr in enumerate(exprs)], int(ends[-1])
