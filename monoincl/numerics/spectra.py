"""Bounds on norms and eigenvalues that hold, and do not merely approach."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from monoincl.numerics import matrices as mx
from monoincl.numerics import ordering
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Matrix

_LARGEST_DENSE, _ALWAYS_DENSE = 2500, 600
# A check on the side must not use up a time limit. Each of these takes about half a second.
_MOST_DENSE_WORK, _MOST_SPARSE_WORK, _MOST_ORDERED = 1e10, 1e9, 2_000_000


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


def dips_below(matrix: Matrix, margin: float) -> bool:
    """Whether some unit vector v has ``v' matrix v < -margin``. The cheap proofs come first.

    Where a factorization would take long, Lanczos's method looks for such a vector instead.
    """
    symmetric = (matrix + matrix.T) / 2
    diagonal, sums = symmetric.diagonal(), abs(symmetric).sum(axis=1)
    if diagonal.min(initial=0.0) < -margin:
        return True
    if (diagonal + np.abs(diagonal) - sums).min(initial=0.0) >= -margin:
        return False
    rows = np.flatnonzero(sums > 1e-6 * margin)
    part = matrix if isinstance(matrix, Factored) else symmetric
    shifted = mx.add_diagonal(part[rows][:, rows], np.full(rows.size, margin))
    definite = _is_definite(shifted)
    return _least_by_lanczos(shifted) < 0 if definite is None else not definite


def _is_definite(matrix: Matrix) -> bool | None:
    """Of a symmetric or a factored matrix. None where finding out would take too long."""
    size, expected = matrix.shape[0], 0
    if size <= _ALWAYS_DENSE or mx.is_dense(matrix):
        if size**3 / 3 > _MOST_DENSE_WORK:
            return None
        whole = mx.dense(matrix)
        return not scipy.linalg.lapack.dpotrf(whole + whole.T, overwrite_a=True)[1]
    if mx.stored(matrix) > _MOST_ORDERED:
        return None
    if isinstance(matrix, Factored):
        matrix, expected = _symmetrically_bordered(matrix)
    graph = ordering.graph_of(matrix)
    order = ordering.minimum_degree(graph)
    counts = ordering.column_counts(graph, order)
    if counts @ counts > _MOST_SPARSE_WORK:
        return None
    try:
        factors = splu(matrix[order][:, order].tocsc(), "NATURAL", **ordering.NO_PIVOTING)
    except RuntimeError:
        return False
    # Sylvester: the pivots have the signs of the eigenvalues.
    return bool(np.count_nonzero(factors.U.diagonal() <= 0) == expected)


def _symmetrically_bordered(matrix: Factored) -> tuple[Matrix, int]:
    """A sparse symmetric matrix with so many more negative eigenvalues than the symmetric part.

    That part of ``L R`` is ``P P' - Q Q'``, with ``P = (L + R') / 2`` and ``Q = (L - R') / 2``.
    """
    lefts, rights = mx.transpose(matrix.factors[0]), matrix.factors[1]
    sizes = [np.sqrt((part**2).sum(axis=1)) for part in (lefts, rights)]
    used = sizes[0] * sizes[1] > 0
    balance = np.sqrt(sizes[1][used] / sizes[0][used])
    lefts, rights = mx.scale_rows(lefts[used], balance), mx.scale_rows(rights[used], 1 / balance)
    border = sp.vstack([lefts + rights, lefts - rights]) / 2
    corner = sp.diags_array(np.repeat([-1.0, 1.0], balance.size))
    blocks = [[(matrix.base + matrix.base.T) / 2, border.T], [border, corner]]
    return sp.block_array(blocks, format="csr"), balance.size


def _least_by_lanczos(matrix: Matrix) -> float:
    """``v' matrix v`` for a unit vector v that makes it small, after a bounded amount of work."""
    size = matrix.shape[0]
    # The shift keeps the tolerance meaningful for an eigenvalue near zero.
    shift = abs(matrix).sum(axis=1).max()
    operator = LinearOperator(
        matrix.shape, lambda v: (matrix @ v + v @ matrix) / 2 + shift * v, dtype=float
    )
    start = np.random.default_rng(0).standard_normal(size)
    restarts = int(np.clip(_MOST_SPARSE_WORK / (100 * mx.stored(matrix) + 800 * size), 2, 50))
    try:
        vector = eigsh(operator, 1, which="SA", v0=start, tol=1e-3, maxiter=restarts)[1][:, 0]
    except ArpackError:
        return 0.0
    return float(vector @ (matrix @ vector))
