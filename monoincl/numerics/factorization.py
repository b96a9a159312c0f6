"""LU factors of matrices whose symmetric part is positive definite, with a price told up front."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from monoincl.numerics import matrices as mx
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array, Matrix

Solve = Callable[[Array], Array]

_ALWAYS_DENSE, _LARGEST_DENSE = 200, 6000
_LARGEST_FILL = 40_000_000
# Such matrices need no pivoting, so the order that was chosen for sparsity stands.
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Factorizer:
    """Orders one pattern, for many matrices. Costs are nanoseconds on a nominal machine."""

    def __init__(self, pattern: Matrix) -> None:
        size = pattern.shape[0]
        self.stored = mx.stored(pattern)
        self.order: Array | None = None
        self.cost = 0.015 * size**3 + 10.0 * size**2 if size <= _LARGEST_DENSE else np.inf
        self.fill = float(size**2)
        if size > _ALWAYS_DENSE and not mx.is_dense(pattern):
            graph = sp.csr_array(abs(pattern) + abs(pattern).T + sp.eye_array(size))
            order = _ordering(graph)
            permuted = graph[order][:, order]
            counts = _column_counts(
                permuted.indptr.astype(np.int64), permuted.indices.astype(np.int64)
            )
            cost = 0.25 * counts @ counts + 30 * counts.sum() + 40 * graph.nnz + 300 * size
            if counts.sum() < _LARGEST_FILL and cost < self.cost:
                self.order, self.cost, self.fill = order, cost, 2 * counts.sum()

    def __call__(self, matrix: Matrix) -> Solve:
        """A singular matrix gives solutions that are not finite."""
        order = self.order
        if order is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
                dense = scipy.linalg.lu_factor(mx.dense(matrix).T, check_finite=False)
            return lambda right: scipy.linalg.lu_solve(dense, right, 1, check_finite=False)
        try:
            permuted = mx.sparse(matrix)[order][:, order].tocsc()
            factors = splu(permuted, permc_spec="NATURAL", **_NO_PIVOTING)
        except RuntimeError:
            return lambda right: right * np.nan

        def solve(right: Array) -> Array:
            solution = np.empty_like(right)
            solution[order] = factors.solve(right[order])
            return solution

        return solve


def refined(solve: Solve, product: Callable[[Array], Array], right: Array) -> Array:
    """Iterative refinement, for as long as it helps."""
    solution = solve(right)
    error = right - product(solution)
    for _ in range(5):
        if not np.linalg.norm(error) > 1e-12 * np.linalg.norm(right):
            break
        better = solution + solve(error)
        left = right - product(better)
        if not np.linalg.norm(left) < 0.5 * np.linalg.norm(error):
            break
        solution, error = better, left
    return solution


def _ordering(graph: sp.csr_array) -> Array:
    """Minimum degree, with crowded rows last because they make it slow."""
    degrees = np.diff(graph.indptr)
    crowded = degrees > max(50, 5 * np.sqrt(degrees.size))
    rest = np.flatnonzero(~crowded)
    if rest.size:
        block = sp.csc_array(graph[rest][:, rest])
        block.data[:] = 1e-9
        block = sp.csc_array(block + sp.eye_array(rest.size))
        # SciPy offers its ordering only with a factorization; this one drops every entry.
        found = spilu(
            block, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_NO_PIVOTING
        )
        rest = rest[np.argsort(found.perm_c)]
    return np.concatenate([rest, np.flatnonzero(crowded)])


@jit
def _column_counts(starts: Array, indices: Array) -> Array:
    """The entries in each column of the Cholesky factor, by walking the elimination tree."""
    size = starts.size - 1
    parent, visited, counts = np.full(size, -1), np.full(size, -1), np.ones(size)
    total = 0
    for row in range(size):
        visited[row] = row
        for node in indices[starts[row] : starts[row + 1]]:
            while node < row and visited[node] != row:
                visited[node] = row
                counts[node] += 1
                total += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        if total > _LARGEST_FILL:
            break
    return counts
