"""Least squares on the logarithms of a matrix's entries, after Curtis and Reid (1972)."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

# The vectors mostly settle the scales that the matrix leaves open.
_FORCE_WEIGHT, _HINT_WEIGHT = 0.1, 0.03
_LARGEST_DIRECT = 300


def balanced_logarithms(
    matrix: Matrix, forces: Array, hints: Array, is_dual: Array
) -> tuple[Array, float]:
    """The a that, with some b, brings ``log matrix_ij + a_i + a_j``, ``log force_i + a_i + b`` and
    ``log hint_i - a_i + b`` closest to zero, and the worst row's mean miss.

    The matrix is symmetric and nonnegative. Zeros are left out.
    """
    logs: Matrix
    if mx.is_dense(matrix):
        pattern, logs = _logarithms(matrix)
    else:
        pattern, logs = matrix.copy(), matrix.copy()
        pattern.data, logs.data = _logarithms(matrix.data)
    pushed, force_logs = (_FORCE_WEIGHT * part for part in _logarithms(forces))
    hinted, hint_logs = (_HINT_WEIGHT * part for part in _logarithms(hints))
    counts = pattern.sum(axis=1)
    diagonal = np.append(counts + pushed + hinted, pushed.sum() + hinted.sum()) + 1e-10
    right = -np.append(logs.sum(axis=1) + force_logs - hint_logs, (force_logs + hint_logs).sum())
    found = np.clip(_solved(pattern, pushed - hinted, diagonal, right, is_dual)[:-1], -200, 200)
    if mx.is_dense(matrix):
        logs += found
        logs += found[:, None]
        logs *= pattern
    else:
        rows = np.repeat(found, np.diff(matrix.indptr))
        logs.data = pattern.data * (logs.data + found[matrix.indices] + rows)
    return found, float((abs(logs).sum(axis=1) / np.maximum(counts, 1)).max())


def _logarithms(values: Array) -> tuple[Array, Array]:
    present = (values > 0) & (values < np.inf)
    return present.astype(float), np.log(np.where(present, values, 1.0))


def _solved(pattern: Matrix, border: Array, diagonal: Array, right: Array, is_dual: Array) -> Array:
    size = right.size
    if size <= _LARGEST_DIRECT:
        system = np.block([[mx.dense(pattern), border[:, None]], [border, 0.0]]) + np.diag(diagonal)
        return np.linalg.solve(system, right)

    def product(vector: Array) -> Array:
        a, b = vector[:-1], vector[-1]
        return diagonal * vector + np.append(pattern @ a + border * b, border @ a)

    # The overall scales are the modes that conjugate gradients finds last, so they come first.
    last = np.arange(size) == size - 1
    coarse = np.array([np.append(~is_dual, 0), np.append(is_dual, 0), last], float)
    inverse = np.linalg.pinv(coarse @ np.array([product(mode) for mode in coarse]).T)

    def precondition(vector: Array) -> Array:
        return vector / diagonal + inverse @ (coarse @ vector) @ coarse

    start = inverse @ (coarse @ right) @ coarse
    system, helper = (LinearOperator((size, size), f, dtype=float) for f in (product, precondition))
    turns = int(np.clip(3e7 / (mx.stored(pattern) + 10 * size), 3, 100))
    return cg(system, right, start, rtol=0, atol=1e-2, maxiter=turns, M=helper)[0]
