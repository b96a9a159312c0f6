"""One set of operations for dense and sparse matrices."""

import operator
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from monoincl.numerics.jit import jit
from monoincl.numerics.unformed import Unformed

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D ndarray, a csr_array or, for a Jacobian, an `Unformed`

# Below this many entries, SciPy's cost per call outweighs any sparsity.
SMALL = 1024
DENSE_SHARE = 0.3


class TooDense(Exception):
    """An explicit matrix would cost too much to form."""


def formed(matrix: Matrix) -> Matrix:
    return matrix.formed() if isinstance(matrix, Unformed) else matrix


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Array:
    return matrix if is_dense(matrix) else matrix.toarray()


def sparse(matrix: Matrix) -> sp.csr_array:
    return matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(formed(matrix))


def stored(matrix: Matrix) -> int:
    return int(matrix.size if is_dense(matrix) else matrix.nnz)


def nonzeros(matrix: Matrix) -> int:
    if isinstance(matrix, Unformed):
        return stored(matrix)
    return int(np.count_nonzero(matrix if is_dense(matrix) else matrix.data))


def tidy(matrix: Matrix) -> Matrix:
    """The same matrix in whichever storage suits its size and density."""
    if isinstance(matrix, Unformed):
        return matrix
    cells = matrix.shape[0] * matrix.shape[1]
    if cells <= SMALL:
        return dense(matrix)
    filled = np.count_nonzero(matrix) if is_dense(matrix) else matrix.nnz
    return dense(matrix) if filled > DENSE_SHARE * cells else sparse(matrix)


@lru_cache(maxsize=32)
def identity(size: int) -> Matrix:
    return diagonal(np.ones(size))


def diagonal(values: Array) -> Matrix:
    return selection(np.arange(values.size), values.size, values)


def selection(columns: Array, width: int, values: Array | None = None) -> Matrix:
    """The matrix whose row i holds ``values[i]`` in column ``columns[i]``."""
    rows = np.arange(columns.size + 1)
    values = np.ones(columns.size) if values is None else values
    if columns.size * width <= SMALL:
        matrix = np.zeros((columns.size, width))
        matrix[rows[:-1], columns] = values
        return matrix
    return sp.csr_array((values, columns, rows), shape=(columns.size, width))


def as_selection(matrix: Matrix) -> tuple[Array, Array] | None:
    """Columns and values, if every row has exactly one nonzero."""
    if is_dense(matrix) and np.count_nonzero(matrix) != matrix.shape[0]:
        return None
    rows, columns, values = entries(matrix)
    return (columns, values) if np.array_equal(rows, np.arange(matrix.shape[0])) else None


def entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the nonzeros, row by row."""
    if is_dense(matrix):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    matrix = sparse(matrix)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    kept = matrix.data != 0
    return rows[kept], matrix.indices[kept], matrix.data[kept]


def from_entries(parts: Sequence[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Matrix:
    """The sum of several lists of entries."""
    if not parts:
        return tidy(sp.csr_array(shape))
    rows, columns, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    cells = shape[0] * shape[1]
    if cells <= SMALL or values.size > DENSE_SHARE * cells:
        flat = rows.astype(np.int64) * shape[1] + columns
        return np.bincount(flat, values, cells).astype(float, copy=False).reshape(shape)
    return sp.csr_array((values, (rows, columns)), shape=shape)


def transpose(matrix: Matrix) -> Matrix:
    return matrix.T if isinstance(matrix, np.ndarray | Unformed) else sparse(matrix.T)


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if is_dense(matrix):
        return factors[:, None] * matrix
    if isinstance(matrix, Unformed):
        return matrix.scaled(factors, None)
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def scale_both(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    if isinstance(matrix, Unformed):
        return matrix.scaled(rows, columns)
    scaled = scale_rows(matrix, rows)
    if is_dense(scaled):
        scaled *= columns
    else:
        scaled.data *= columns[scaled.indices]
    return scaled


def add(matrices: Sequence[Matrix]) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]
    if unformed := [matrix for matrix in matrices if isinstance(matrix, Unformed)]:
        others = [matrix for matrix in matrices if not isinstance(matrix, Unformed)]
        return reduce(operator.add, [*unformed, add(others)] if others else unformed)
    if any(is_dense(matrix) for matrix in matrices):
        return sum(dense(matrix) for matrix in matrices)
    if len(matrices) == 2:
        return matrices[0] + matrices[1]
    return from_entries([entries(matrix) for matrix in matrices], matrices[0].shape)


def add_diagonal(matrix: Matrix, values: Array) -> Matrix:
    if not is_dense(matrix):
        return matrix + sparse(diagonal(values))
    matrix = matrix.copy()
    matrix.flat[:: values.size + 1] += values
    return matrix


def product_fill(left: Matrix, right: Matrix) -> int:
    """An upper bound on the entries that the product would store."""
    if isinstance(left, Unformed) or isinstance(right, Unformed):
        return stored(left) + stored(right)
    cells = left.shape[0] * right.shape[1]
    if is_dense(left) and is_dense(right):
        return int(cells)
    counts = np.count_nonzero(right, axis=1) if is_dense(right) else np.diff(right.indptr)
    if is_dense(left):
        return int(min(cells, np.count_nonzero(left, axis=0) @ counts))
    return int(min(cells, counts[left.indices].sum(dtype=np.int64)))


def product(left: Matrix, right: Matrix) -> Matrix:
    if isinstance(left, Unformed) or isinstance(right, Unformed):
        return left @ right
    cells = left.shape[0] * right.shape[1]
    if cells > SMALL and isinstance(right, sp.csr_array) and _is_diagonal(left) and left.data.all():
        return tidy(scale_rows(right, left.data))
    mixed = is_dense(left) != is_dense(right)
    if mixed and cells > SMALL and product_fill(left, right) < DENSE_SHARE * cells:
        left, right = sparse(left), sparse(right)
    if not (is_dense(left) or is_dense(right)) and cells < left.nnz and left.nnz > 20_000:
        return tidy(dense_product(left, right))
    result = left @ right
    return result if is_dense(result) else tidy(result)


def _is_diagonal(matrix: Matrix) -> bool:
    if not isinstance(matrix, sp.csr_array) or matrix.shape != (matrix.nnz, matrix.nnz):
        return False
    every = np.arange(matrix.nnz)
    return np.array_equal(matrix.indices, every) and np.array_equal(matrix.indptr[:-1], every)


def dense_product(left: Matrix, right: Matrix) -> Array:
    if is_dense(left) or is_dense(right):
        return left @ right
    result = np.zeros((left.shape[0], right.shape[1]))
    _accumulate(*unsigned(sparse(left)), *unsigned(sparse(right)), result)
    return result


def unsigned(matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    """Numba tests a signed index for being negative, on every use."""
    values = np.ascontiguousarray(matrix.data, dtype=float)
    indices = np.ascontiguousarray(matrix.indices, dtype=np.int32).view(np.uint32)
    return matrix.indptr.astype(np.uint32), indices, values


@jit
def _accumulate(
    starts: Array,
    columns: Array,
    values: Array,
    right_starts: Array,
    right_columns: Array,
    right_values: Array,
    result: Array,
) -> None:
    for row in range(result.shape[0]):
        sums = result[row]
        for entry in range(starts[row], starts[row + 1]):
            middle, value = columns[entry], values[entry]
            for other in range(right_starts[middle], right_starts[middle + 1]):
                sums[right_columns[other]] += value * right_values[other]


def kron(left: Matrix, right: Matrix) -> Matrix:
    if left.shape == (1, 1) and dense(left)[0, 0] == 1:
        return right
    if right.shape == (1, 1) and dense(right)[0, 0] == 1:
        return left
    return tidy(sp.kron(sparse(left), sparse(right), format="csr"))


def row_maxima(matrix: Matrix, weights: Array | None = None) -> Array:
    """The largest entry of each row of a nonnegative matrix, with these weights on its columns."""
    if is_dense(matrix):
        return (matrix if weights is None else matrix * weights).max(axis=1, initial=0.0)
    if isinstance(matrix, Unformed):
        return matrix.row_maxima(weights)
    maxima, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    values = matrix.data if weights is None else matrix.data * weights[matrix.indices]
    maxima[filled] = np.maximum.reduceat(values, matrix.indptr[:-1][filled])
    return maxima


def finite_part(matrix: Matrix) -> Matrix:
    """The matrix with zeros for its infinite and undefined entries."""
    if isinstance(matrix, Unformed):
        return matrix.finite_part()
    if np.isfinite(matrix if is_dense(matrix) else matrix.data).all():
        return matrix
    matrix = matrix.copy()
    values = matrix if is_dense(matrix) else matrix.data
    values[~np.isfinite(values)] = 0.0
    return matrix


def symmetric_packing(order: int) -> Matrix:
    """The isometry from symmetric matrices to their upper triangles, row by row."""
    rows, columns = np.triu_indices(order)
    packed = np.arange(rows.size)
    weights = np.where(rows == columns, 0.5, np.sqrt(0.5))
    halves = [(packed, rows * order + columns, weights), (packed, columns * order + rows, weights)]
    return from_entries(halves, (rows.size, order * order))
