"""Orders of elimination that keep a factorization small."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from monoincl.numerics import matrices as mx
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array, Matrix

LARGEST_FILL = 60_000_000
# Our matrices need no pivoting, so the order that was chosen for sparsity stands.
# Relaxed supernodes only pad the factors with zeros.
NO_PIVOTING = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}


def graph_of(pattern: Matrix) -> Matrix:
    """Symmetric, and nonzero where `pattern` or its transpose is, and on the diagonal."""
    if mx.is_dense(pattern):
        filled = pattern != 0
        return filled | filled.T | np.eye(len(filled), dtype=bool)
    filled = abs(pattern)
    return sp.csr_array(filled + filled.T + sp.eye_array(pattern.shape[0]))


def degrees_of(graph: Matrix) -> Array:
    return np.count_nonzero(graph, axis=1) if mx.is_dense(graph) else np.diff(graph.indptr)


def independent_set(graph: Matrix, allowed: Array) -> Array:
    """A mask of allowed nodes, no two of them neighbours, taken from the least connected up."""
    order = np.argsort(degrees_of(graph), kind="stable")
    order = order[allowed[order]]
    if not mx.is_dense(graph):
        return _independent(*structure(graph), order)
    chosen, blocked = np.zeros((2, allowed.size), dtype=bool)
    for node in order:
        if not blocked[node]:
            chosen[node] = True
            blocked |= graph[node]
    return chosen


def minimum_degree(graph: sp.csr_array) -> Array:
    """Crowded rows come last, because they make the search slow."""
    degrees = degrees_of(graph)
    crowded = degrees > max(50, 5 * np.sqrt(degrees.size))
    rest = np.flatnonzero(~crowded)
    if rest.size:
        block = sp.csc_array(graph[rest][:, rest])
        block.data[:] = 1e-9
        block = sp.csc_array(block + sp.eye_array(rest.size))
        # SciPy offers its ordering only with a factorization; this one drops every entry.
        found = spilu(block, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **NO_PIVOTING)
        rest = rest[np.argsort(found.perm_c)]
    return postordered(graph, np.concatenate([rest, np.flatnonzero(crowded)]))


def postordered(graph: sp.csr_array, order: Array) -> Array:
    return order[_postorder(*structure(graph[order][:, order]))]


def column_counts(graph: sp.csr_array, order: Array) -> Array:
    """The entries in each column of the factor. Counting stops past `LARGEST_FILL`."""
    return elimination_tree(*structure(graph[order][:, order]), LARGEST_FILL)[1]


def structure(graph: sp.csr_array) -> tuple[Array, Array]:
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int64)


@jit
def _independent(starts: Array, indices: Array, order: Array) -> Array:
    chosen, blocked = np.zeros(starts.size - 1, np.bool_), np.zeros(starts.size - 1, np.bool_)
    for node in order:
        if not blocked[node]:
            chosen[node] = True
            for entry in range(starts[node], starts[node + 1]):
                blocked[indices[entry]] = True
    return chosen


@jit
def _postorder(starts: Array, indices: Array) -> Array:
    """Each subtree of the elimination tree in one run. The fill stays, and supernodes form."""
    size = starts.size - 1
    parent, ancestor = np.full(size, size), np.full(size, size)
    for row in range(size):
        for node in indices[starts[row] : starts[row + 1]]:
            while node < row:
                above, ancestor[node] = ancestor[node], row
                if above == size:
                    parent[node] = row
                node = above
    descendants, ends = np.ones(size + 1, np.int64), np.full(size + 1, size)
    for node in range(size):
        descendants[parent[node]] += descendants[node]
    order = np.empty(size, np.int64)
    for node in range(size - 1, -1, -1):
        ends[node] = ends[parent[node]] - 1
        order[ends[node]] = node
        ends[parent[node]] -= descendants[node]
    return order


@jit
def elimination_tree(starts: Array, indices: Array, most: int) -> tuple[Array, Array]:
    """Each column's parent, or -1, and its entries in the factor. It stops past `most` of them."""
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
        if total > most:
            break
    return parent, counts
