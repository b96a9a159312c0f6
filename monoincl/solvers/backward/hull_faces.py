"""Near a solution, a hull is the flat face that its points in use span.

So a linear response is taken in the weights of those points, where ``T`` has no hull.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from monoincl.numerics import factored, simplices
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.hull import Hull, hulls_in
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.backward.response import Response
from monoincl.solvers.backward.restricted import other_blocks

# Forces are put to a minimizer until they may have added this many points to a face.
_MOST_PROBED = 400
# An edge adds nothing to a face if the square of its new part is below this. Those of unused points
# are shortened first, so that they come last.
_DEPENDENT, _SECOND_CHOICE = 1e-12, 0.1


class OnFaces(NamedTuple):
    """A force f becomes ``rows @ f`` here, and a move u here is ``u @ rows``.

    `unbalanced` is the force along the faces that the solve over the hulls has left.
    """

    rows: Matrix
    T: BlockResolvent
    jacobian: Matrix
    point: Array
    element: Array
    units: Array
    unbalanced: Array


def on_faces(
    T: BlockResolvent, jacobian: Matrix, point: Array, element: Array, units: Array, forces: Array
) -> OnFaces:
    """The faces also hold the points that any of `forces`, or its opposite, would bring in."""
    parts, idle, count, outside = [], [], 0, np.ones(T.size, dtype=bool)
    for at, hull in hulls_in(T):
        edges, weights = _edges(hull, point[at], -element[at], forces[:, at])
        idle.append(weights == 0)
        rows, columns, values = mx.entries(edges)
        parts.append((count + rows, at[columns], values))
        count, outside[at] = count + edges.shape[0], False
    # A vertex has no edge, so one weight that moves nothing keeps the system from being empty.
    count, places = count + 1, count + np.cumsum(outside)
    parts.append((places[outside], np.flatnonzero(outside), np.ones(outside.sum())))
    size = count + int(outside.sum())
    basis = mx.from_entries(parts, (size, T.size))
    reduced = factored.product(factored.product(basis, jacobian), mx.transpose(basis))
    lengths = np.sqrt((basis * basis) @ units**-2.0)
    state, normal = (np.pad(vector[outside], (count, 0)) for vector in (point, element))
    flat = BlockResolvent(other_blocks(T, places), size)
    slopes = basis @ (element * ~outside)
    # An unused point that costs more than those in use is as it should be.
    unbalanced = -np.where(
        np.pad(np.concatenate(idle), (0, size - count + 1)), np.maximum(slopes, 0), slopes
    )
    scales = 1 / np.where(lengths > 0, lengths, 1.0)
    return OnFaces(basis, flat, reduced, state, normal, scales, unbalanced)


class HullResponse:
    """As `Response`, where ``T`` holds a hull."""

    face = None

    def __init__(
        self, T: BlockResolvent, jacobian: Matrix, point: Array, element: Array, units: Array
    ) -> None:
        flat = on_faces(T, jacobian, point, element, units, np.zeros((0, T.size)))
        self._rows = flat.rows
        self._inner = Response(flat.T, flat.jacobian, flat.point, flat.element, flat.units)

    def __call__(self, force: Array) -> Array:
        return self._inner(self._rows @ force) @ self._rows

    def transposed(self, weights: Array) -> Array:
        return self._inner.transposed(self._rows @ weights) @ self._rows


def gap_of_hulls(T: BlockResolvent, point: Array, element: Array) -> float:
    """By how much `element` misses being a normal to the hulls, in the objective's units."""
    return sum(hull.priced(hull.at(point[at]), -element[at])[1] for at, hull in hulls_in(T))


def _edges(hull: Hull, point: Array, cost: Array, forces: Array) -> tuple[Matrix, Array]:
    known = hull.at(point)
    for force in forces[: max(_MOST_PROBED // (2 * hull.minimizer.count), 1)]:
        for sign in (1, -1):
            known = hull.priced(known, cost + sign * force, np.inf)[0]
    edges = simplices.edges_of(known.points, known.starts, known.weights)
    used = (known.weights > 0) | (edges @ cost < np.abs(edges @ forces.T).max(axis=1, initial=0.0))
    used[simplices.heaviest(known.starts, known.weights)] = False
    chosen = np.flatnonzero(used)
    chosen = chosen[_independent(edges[chosen], known.weights[chosen] > 0)]
    return edges[chosen], known.weights[chosen]


def _independent(edges: Matrix, preferred: Array) -> Array:
    """Rows that span all, by Cholesky's factorization with pivots. Most of a sum's are repeats."""
    if not preferred.size:
        return np.zeros(0, dtype=int)
    gram = mx.dense(edges @ edges.T)
    scales = np.where(preferred, 1.0, _SECOND_CHOICE) / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(gram * np.outer(scales, scales), tol=_DEPENDENT)
    return order[:rank] - 1
