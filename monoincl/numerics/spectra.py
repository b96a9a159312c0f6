"""Bounds on norms and eigenvalues that hold, and do not merely approach."""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, eigsh, splu

from monoincl.numerics import matrices as mx
from monoincl.numerics import ordering
from monoincl.numerics.matrices import Array, Matrix

_LARGEST_DENSE = 2500


def norm_bound(matrix: Matrix) -> float:
    """The 2-norm, or for a large matrix an upper bound from its absolute values."""
    if matrix.shape[0] < matrix.shape[1]:
        matrix = mx.transpose(matrix)
    if not mx.stored(matrix):
        return 0.0
    if matrix.shape[1] <= _LARGEST_DENSE or mx.is_dense(matrix):
        largest = scipy.linalg.eigvalsh(mx.dense(matrix.T @ matrix))[-1]
        return float(np.sqrt(max(largest, 0.0)) * (1 + 1e-12))
    # Collatz and Wielandt: any positive vector bounds the Perron root from above.
    absolute, vector, bound = abs(matrix), np.ones(matrix.shape[1]), np.inf
    for _ in range(30):
        image = absolute.T @ (absolute @ vector)
        bound = min(bound, (image / vector).max())
        vector = image / (image.max() or 1.0) + 1e-12
    return float(np.sqrt(bound) * (1 + 1e-12))


def least_symmetric_bound(matrix: Matrix) -> float:
    """The least eigenvalue of the symmetric part; for a large matrix, Gershgorin's bound."""
    symmetric = (matrix + matrix.T) / 2
    if len(symmetric.diagonal()) > _LARGEST_DENSE and not mx.is_dense(symmetric):
        diagonal = symmetric.diagonal()
        return float((diagonal + np.abs(diagonal) - abs(symmetric).sum(axis=1)).min())
    values = scipy.linalg.eigvalsh(mx.dense(symmetric))
    return float(values[0]) if abs(values[0]) > 1e-13 * np.abs(values).max() else 0.0


def most_negative_direction(matrix: Matrix) -> tuple[float, Array]:
    """A unit vector v with a small ``v' matrix v``, and that value."""
    symmetric = (matrix + matrix.T) / 2
    rows = np.flatnonzero(abs(symmetric).sum(axis=1) > 0)
    direction = np.zeros(matrix.shape[0])
    if not rows.size:
        return 0.0, direction
    block = symmetric[rows][:, rows]
    if rows.size <= _LARGEST_DENSE:
        vector = scipy.linalg.eigh(mx.dense(block), subset_by_index=(0, 0))[1]
    else:
        # The shift keeps the tolerance meaningful for an eigenvalue near zero.
        shifted = mx.add_diagonal(block, np.full(rows.size, abs(block).sum(axis=1).max()))
        start = np.random.default_rng(0).standard_normal(rows.size)
        try:
            vector = eigsh(shifted, 1, which="SA", v0=start, tol=1e-3, maxiter=50)[1]
        except ArpackError:
            return 0.0, direction
    direction[rows] = vector[:, 0]
    return float(direction @ (symmetric @ direction)), direction


def dips_below(matrix: Matrix, margin: float) -> bool:
    """Whether some unit vector v has ``v' matrix v < -margin``. The cheap proofs come first."""
    symmetric = matrix + matrix.T
    diagonal, sums = symmetric.diagonal() / 2, abs(symmetric).sum(axis=1) / 2
    if diagonal.min(initial=0.0) < -margin:
        return True
    if (diagonal + np.abs(diagonal) - sums).min(initial=0.0) >= -margin:
        return False
    rows = np.flatnonzero(sums > 1e-6 * margin)
    shifted = mx.add_diagonal(symmetric[rows][:, rows] / 2, np.full(rows.size, margin))
    if mx.is_dense(shifted) or rows.size <= 600:
        return bool(scipy.linalg.lapack.dpotrf(mx.dense(shifted).T, overwrite_a=True)[1])
    graph = ordering.graph_of(shifted)
    order = ordering.minimum_degree(graph)
    counts = ordering.column_counts(graph, order)
    if counts @ counts > 1e10:
        return most_negative_direction(matrix)[0] < -margin
    try:
        factors = splu(shifted[order][:, order].tocsc(), "NATURAL", **ordering.NO_PIVOTING)
    except RuntimeError:
        return True
    # Sylvester: the pivots have the signs of the eigenvalues.
    return bool((factors.U.diagonal() <= 0).any())
