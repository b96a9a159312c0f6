"""The Jacobian of a tape's mean over a batch, with no pass for each entry and none for each draw.

One draw's Jacobian is a sum of paths ``outer diag(e) left diag(s) right``, in which only the
vectors e and s differ between draws. So the mean of a path needs only ``E[e s']`` where `left` has
an entry: one matrix product for a regression, and a vector of means for separable terms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from monoincl.graph.algebra import Factor, Held
from monoincl.graph.elementwise import Elementwise
from monoincl.graph.nodes import Kernel
from monoincl.graph.products import MatMul, Product
from monoincl.graph.rowwise import RowGradient, Rowwise
from monoincl.graph.running import RunningSum
from monoincl.graph.smoothing import Band
from monoincl.graph.tape import Draws, Stage, Tape
from monoincl.graph.wiring import Wiring
from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array, Matrix

_MOST_PATHS = 12  # more are merged into one, or a recursion would double them at each level
_MOST_ENTRIES = 40_000_000  # of any one array
_WIDEST_FORMED = 4000  # of a linear model, whose Jacobian is a Gram matrix
_BLAS_GAIN = 30  # of a dense product over gathering the same number of entries


class TooManyDraws(Exception):
    """The batch must be split, since each draw needs `floats` numbers."""

    def __init__(self, floats: int) -> None:
        self.most = _MOST_ENTRIES // 4 // floats


@dataclass(frozen=True)
class _Path:
    """``outer diag(e) left diag(s) right[columns]``. None is the identity. e goes with outer."""

    left: Matrix
    s: Array | None = None
    columns: Array | None = None
    right: Matrix | None = None
    e: Array | None = None
    outer: Matrix | None = None

    def after(self, matrix: Matrix) -> _Path:
        if self.e is None:
            return replace(self, left=_product(matrix, self.left))
        return replace(self, outer=matrix if self.outer is None else _product(matrix, self.outer))

    def scaled(self, factors: Array) -> _Path:
        """With each row times a factor, which may differ between draws."""
        if factors.ndim == 1:
            return self.after(mx.diagonal(factors))
        if self.s is None:
            rows = np.arange(factors.shape[1])
            return _Path(mx.identity(rows.size), factors, rows, self.left)
        if self.e is None:
            return replace(self, e=factors)
        if self.outer is None:
            return replace(self, e=self.e * factors)
        if (factors == factors[:, :1]).all():
            # One number for each draw commutes with `outer`.
            return replace(self, e=self.e * factors[:, :1])
        if (picked := mx.as_selection(self.outer)) is None:
            return replace(self.flattened(), e=factors)
        rows, weights = picked
        left = _product(mx.selection(rows, self.left.shape[0], weights), self.left)
        e = (self.e if self.e.shape[1] == 1 else self.e[:, rows]) * factors
        return replace(self, left=left, e=e, outer=None)

    def flattened(self) -> _Path:
        """The same with e folded into s, which gets a column for each entry of `left`."""
        if self.e is None or self.s is None or self.columns is None:
            return self
        rows, columns, values = mx.entries(self.left)
        _require_room(self.s.shape[0], rows.size)
        if not mx.is_dense(self.s):
            return replace(self, s=self._dense_s()).flattened()
        left = mx.transpose(mx.selection(rows, self.left.shape[0], values))
        path = _Path(left, self.e[:, rows] * self.s[:, columns], self.columns[columns], self.right)
        return path if self.outer is None else path.after(self.outer)

    def _dense_s(self) -> Array:
        assert self.s is not None
        _require_room(*self.s.shape)
        return mx.dense(self.s)

    def mean(self) -> Matrix:
        if self.s is None or self.columns is None:
            return self.left
        if not mx.is_dense(self.s):
            return replace(self, s=self._dense_s()).mean()
        count, left = len(self.s), self.left
        if self.e is None:
            left = mx.scale_both(left, np.ones(left.shape[0]), self.s.mean(axis=0))
        elif left.shape[0] * left.shape[1] < _BLAS_GAIN * mx.nonzeros(left):
            used = np.flatnonzero(self.e.any(axis=1))
            e, s = (self.e, self.s) if 2 * used.size > count else (self.e[used], self.s[used])
            left = mx.tidy(mx.dense(left) * (e.T @ s) / count)
        else:
            return self.flattened().mean()
        if self.outer is not None:
            left = _product(self.outer, left)
        assert self.right is not None
        return _product(_product(left, _picking(self.columns, self.right.shape[0])), self.right)


def mean_jacobian(
    tape: Tape, point: Array, draws: Draws, bands: Mapping[int, Band], slopes: Mapping[int, Band]
) -> Matrix:
    """Of the rows of ``V``. By slot, `bands` smooth the kinks, and `slopes` give their derivatives.

    Raises `TooDense` where a kernel has no rule, or where the result is too large.
    """
    rows = tape.for_rows(slice(tape.width))
    values = rows.values(point, draws, contract=True, kernels=bands)
    paths: dict[int, list[_Path]] = {0: [_Path(mx.identity(tape.width))]}
    for slot, stage in rows.active_stages():
        if stage.varies:
            found = _stage_paths(stage, stage.arguments(values), paths, slopes.get(slot))
            paths[slot] = found if len(found) <= _MOST_PATHS else [_merged(found)]
    parts = [
        _product(tape.output.links[slot].matrix[: tape.width], path.mean())
        for slot in tape.output.links
        for path in paths.get(slot, [])
    ]
    return mx.finite_part(mx.add(parts)) if parts else mx.from_entries([], (tape.width,) * 2)


def has_rule(kernel: Kernel) -> bool:
    """Whether its derivative is known for a batch. A jump also needs a band."""
    if isinstance(kernel, RowGradient):
        return kernel.function.hessians(np.ones((1, kernel.function.width))) is not None
    known = Elementwise | Rowwise | Product | MatMul | Factor | Held | RunningSum
    return (isinstance(kernel, known) or kernel.has_draw_jacobians) and not kernel.jumps


def _stage_paths(
    stage: Stage, args: list[Array], paths: dict[int, list[_Path]], band: Band | None
) -> list[_Path]:
    kernel, found = stage.kernel, []
    for position, wiring in enumerate(stage.inputs):
        for path in _wired(wiring, paths):
            found += _through(path, kernel, position, args, band)
    return found


def _wired(wiring: Wiring, paths: dict[int, list[_Path]]) -> list[_Path]:
    found = [
        path.after(link.matrix)
        for slot, link in wiring.links.items()
        for path in paths.get(slot, [])
    ]
    fixed = [path.left for path in found if path.s is None]
    return [_Path(mx.add(fixed))] * 1 + [p for p in found if p.s is not None] if fixed else found


def _through(
    path: _Path, kernel: Kernel, position: int, args: list[Array], band: Band | None
) -> list[_Path]:
    arg = args[position]
    if band is not None and not kernel.jumps:
        scaled = path.scaled(band.gradients(arg))
        return [
            scaled.after(_row_sums(arg.shape[-1], band.contenders))
            if band.contenders > 1
            else scaled
        ]
    if band is not None and band.contenders == 1:
        return [path.scaled(band.slopes(arg))]
    if band is not None:
        diagonal = band.slopes(arg).reshape(*arg.shape[:-1], -1, band.contenders)
        roots = np.sqrt(np.maximum(diagonal.sum(axis=-1, keepdims=True), 1e-300))
        return _less_rank_one(path, diagonal, diagonal / roots, arg.shape)
    if kernel.has_draw_jacobians:
        columns, slopes = kernel.draw_jacobians(arg)
        if not columns.size:
            return []
        picked = path.after(_picking(np.resize(columns, slopes.shape[1]), arg.shape[-1]))
        return [picked.scaled(slopes).after(_row_sums(slopes.shape[1], columns.size))]
    if isinstance(kernel, Elementwise):
        return [path.scaled(mx.finite_part(kernel.slopes(arg)))]
    if isinstance(kernel, Product):
        return [path.scaled(args[1 - position])]
    if isinstance(kernel, MatMul):
        return [_through_matmul(path, kernel, position, args[1 - position])]
    if isinstance(kernel, Rowwise):
        gradients = kernel.gradients(kernel.rows(arg)).reshape(arg.shape)
        return [path.scaled(gradients).after(_row_sums(arg.shape[-1], kernel.width))]
    if isinstance(kernel, RowGradient):
        rows = kernel.function.rows(arg)
        hessians = kernel.function.hessians(rows.reshape(-1, rows.shape[-1]))
        assert hessians is not None
        return _less_rank_one(path, *(part.reshape(rows.shape) for part in hessians), arg.shape)  # type: ignore[call-arg, arg-type]
    return [path.after(kernel.jacobian(position, arg.reshape(-1, arg.shape[-1])[0]))]


def _less_rank_one(path: _Path, diagonal: Array, u: Array, shape: tuple[int, ...]) -> list[_Path]:
    """Through ``diag(diagonal) - u u'`` within each row."""
    sums, flat = _row_sums(shape[-1], u.shape[-1]), u.reshape(shape)
    across = path.scaled(flat).after(sums).after(-mx.transpose(sums)).scaled(flat)
    return [path.scaled(diagonal.reshape(shape)), across]


def _through_matmul(path: _Path, kernel: MatMul, position: int, other: Array) -> _Path:
    """Each entry of the product is a sum of entrywise products."""
    rows, inner, columns = kernel.rows, kernel.inner, kernel.columns
    if not mx.is_dense(other) or other.ndim == 2 and other.shape[1] > _WIDEST_FORMED:
        if (kept := _through_data(path, kernel, position, other)) is not None:
            return kept
        other = mx.dense(other)
    if other.ndim == 2:
        _require_room(len(other), rows * columns * inner, given=other.shape[1])
    i, j, k = np.indices((rows, columns, inner)).reshape(3, -1)
    reads, sizes = (i * inner + k, k * columns + j), (rows * inner, inner * columns)
    theirs = reads[1 - position]
    factors = other if np.array_equal(theirs, np.arange(other.shape[-1])) else other[..., theirs]
    spread = path.after(_picking(reads[position], sizes[position])).scaled(factors)
    return spread.after(_row_sums(i.size, inner))


def _through_data(path: _Path, kernel: MatMul, position: int, data: Matrix) -> _Path | None:
    """The two products of a linear model with wide or sparse features, which stay factors."""
    if kernel.rows != 1:
        return None
    width = data.shape[1]
    if kernel.columns == 1 and path.s is None:
        return _Path(np.ones((1, width)), data, np.arange(width), path.left)
    if kernel.inner == 1 and position == 0 and path.s is not None and path.left.shape[0] == 1:
        weights = np.ones(path.s.shape[0]) if path.e is None else path.e[:, 0]
        weights = weights * (1.0 if path.outer is None else mx.dense(path.outer)[0, 0])
        assert path.columns is not None and path.right is not None
        inner = _product(_picking(path.columns, path.right.shape[0]), path.right)
        used = np.flatnonzero(weights)
        left, right = (data, path.s) if used.size == weights.size else (data[used], path.s[used])
        right = mx.scale_both(right, weights[used] / weights.size, mx.dense(path.left)[0])
        gram = Factored(
            sp.csr_array((width, inner.shape[1])), [(mx.transpose(left), _product(right, inner))]
        )
        return _Path(gram.formed() if width <= _WIDEST_FORMED else gram)
    return None


def _merged(paths: list[_Path]) -> _Path:
    """One path, whose s holds the entries of each draw's Jacobian."""
    paths = [path.flattened() for path in paths]
    count = max(1 if path.s is None else len(path.s) for path in paths)
    cells, blocks, width = [], [], 0
    for path in paths:
        if path.s is None or path.right is None:
            rows, columns, values = mx.entries(path.left)
            width, s, source = path.left.shape[1], np.ones((count, 1)), 0 * rows
        else:
            at, source, weights = mx.entries(path.left)
            which, columns, values = mx.entries(mx.sparse(path.right)[path.columns[source]])  # type: ignore[index]
            rows, source, values = at[which], source[which], values * weights[which]
            width, s = path.right.shape[1], path.s
        cells.append(rows.astype(np.int64) * width + columns)
        blocks.append((s, source, values))
    pattern = np.unique(np.concatenate(cells))
    _require_room(count, pattern.size)
    entries = np.zeros((count, pattern.size))
    for cell, (s, source, values) in zip(cells, blocks, strict=True):
        where = source, np.searchsorted(pattern, cell)
        entries += s @ sp.csr_array((values, where), shape=(s.shape[1], pattern.size))
    left = mx.transpose(mx.selection(pattern // width, paths[0].left.shape[0]))
    return _Path(left, entries, pattern % width, mx.identity(width))


def _require_room(count: int, floats: int, given: int = 0) -> None:
    if floats > _MOST_ENTRIES // 100:
        raise mx.TooDense
    if floats > given and count * floats > _MOST_ENTRIES // 4:
        raise TooManyDraws(floats)


def _row_sums(size: int, width: int) -> Matrix:
    return mx.transpose(mx.selection(np.arange(size) // width, size // width))


def _picking(columns: Array, width: int) -> Matrix:
    whole = columns.size == width and np.array_equal(columns, np.arange(width))
    return mx.identity(width) if whole else mx.selection(columns, width)


def _product(left: Matrix, right: Matrix) -> Matrix:
    for one, other in ((left, right), (right, left)):
        if one.shape[0] == one.shape[1] and one is mx.identity(one.shape[0]):
            return other
    if isinstance(right, Factored):
        return mx.product(left, right)
    if left.shape[0] * right.shape[1] > _MOST_ENTRIES < mx.product_fill(left, right):
        raise mx.TooDense
    return mx.product(left, right)
