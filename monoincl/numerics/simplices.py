"""Affine variational inequalities over a sum of polytopes, in the weights of their points.

Polytope s has the points ``starts[s]:starts[s + 1]``, whose weights add up to 1.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array, Matrix
from monoincl.numerics.sweeps import swept

# The active-set method takes about one factorization for each polytope, so with more of them
# than this, sweeps are cheaper.
_FEW_POLYTOPES = 8
# With many polytopes, it finishes what sweeps leave only up to this many points.
_FEW_POINTS = 300
# Relative to its diagonal, what keeps the Gram matrix of dependent points invertible.
_RIDGE = 1e-13


def equilibrated(
    points: Matrix, starts: Array, weights: Array, cost: Array, matrix: Matrix, accuracy: float
) -> Array:
    """New weights under which only the cheapest points are used, up to a gap of `accuracy`.

    The cost is `cost` under `weights`, and changes by `matrix` times the move of the weighted sum.
    A vector stands for a diagonal matrix. Every step lowers the potential if `matrix` is
    symmetric. If it is far from that, the gap may stay above `accuracy`.
    """
    owners = owners_of(starts)
    edges = edges_of(points, starts, weights)
    if isinstance(matrix, Factored):
        # The product's inner dimension gives further coordinates, so it is never multiplied out.
        (left, right), edges = matrix.factors, mx.sparse(edges)
        images = sp.hstack([edges @ matrix.base.T, edges @ right.T], format="csr")
        edges, cost = (
            sp.hstack([edges, edges @ left], format="csr"),
            np.pad(cost, (0, left.shape[1])),
        )
    else:
        images = _images(edges, matrix)
    many = starts.size - 1 > _FEW_POLYTOPES
    if many:
        weights, cost = swept(edges, images, starts, weights, cost, accuracy)
    gap = restricted_gap(prices := edges @ cost, starts, weights)
    if gap > accuracy and (not many or weights.size <= _FEW_POINTS):
        gram = mx.dense(edges @ images.T)
        weights = _by_active_set(gram, prices, starts, weights, accuracy)
    return weights / np.add.reduceat(weights, starts[:-1])[owners]


def owners_of(starts: Array) -> Array:
    return np.arange(starts.size - 1).repeat(starts[1:] - starts[:-1])


def edges_of(points: Matrix, starts: Array, weights: Array) -> Matrix:
    """Each point less the heaviest of its polytope. These are sparser, and lose fewer digits."""
    return points - points[heaviest(starts, weights)[owners_of(starts)]]


def heaviest(starts: Array, weights: Array) -> Array:
    """The point of most weight in each polytope."""
    return np.lexsort((-weights, owners_of(starts)))[starts[:-1]]


def restricted_gap(prices: Array, starts: Array, weights: Array) -> float:
    """What moving all weight to each polytope's cheapest point would save, at these prices."""
    least = np.minimum.reduceat(prices, starts[:-1])
    return float(weights @ (prices - least[owners_of(starts)]))


def _images(edges: Matrix, matrix: Matrix) -> Matrix:
    if matrix.ndim == 2:
        return edges @ matrix.T
    if mx.is_dense(edges):
        return edges * matrix
    images = edges.copy()
    images.data *= matrix[edges.indices]
    return images


def _by_active_set(
    gram: Array, prices: Array, starts: Array, weights: Array, accuracy: float
) -> Array:
    """Wolfe's method (1976): go for the solution on a face, and drop a point that reaches zero.

    Once there, the cheapest point of each polytope joins the face.
    """
    owners, size = owners_of(starts), weights.size
    firsts, every, diagonal = starts[owners], np.arange(size), np.abs(gram.diagonal())
    arrived, gap = True, np.inf
    # Only a matrix that is not symmetric, or rounding, can bring a face back.
    for _ in range(2 * size + 2):
        if arrived:
            gap, before = restricted_gap(prices, starts, weights), gap
            if not gap > accuracy or gap == before:
                break
            face = (weights > 0) | (np.lexsort((prices, owners))[firsts] == every)
        pivots = np.lexsort((-weights, owners))[firsts]
        free = np.flatnonzero(face & (pivots != every))
        if not free.size:
            break
        pivots = pivots[free]
        columns, descent = gram[:, free] - gram[:, pivots], prices[pivots] - prices[free]
        # Where the cost is flat, the step comes out so long that a weight reaches zero first.
        ridge = _RIDGE * (diagonal[free] + diagonal[pivots] + np.abs(descent))
        reduced = mx.add_diagonal(columns[free] - columns[pivots], ridge + (ridge == 0))
        step = scipy.linalg.lapack.dgesv(reduced, descent)[2]
        if not np.isfinite(step).all():
            break
        move = -np.bincount(pivots, step, size)
        move[free] = step
        room = np.divide(weights, -move, out=np.full(size, np.inf), where=move < 0)
        length = min(room.min(), 1.0)
        face &= room > length
        weights = np.where(face, weights + length * move, 0.0)
        prices, arrived = prices + columns @ (length * step), length == 1
    return weights
