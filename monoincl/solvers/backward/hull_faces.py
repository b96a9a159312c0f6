"""Near a solution, a hull is the flat face that its points in use span.

So a linear response is taken in the weights of those points, where ``T`` has no hull.
"""

from typing import NamedTuple

import numpy as np

from monoincl.numerics import factored, simplices
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.hull import Hull, hulls_in
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.backward.restricted import other_blocks

# Forces are put to a minimizer until they may have added this many points to a face.
_MOST_PROBED = 400


class OnFaces(NamedTuple):
    """A force f becomes ``rows @ f`` here, and a move u here is ``u @ rows``."""

    rows: Matrix
    T: BlockResolvent
    jacobian: Matrix
    point: Array
    element: Array
    units: Array


def on_faces(
    T: BlockResolvent, jacobian: Matrix, point: Array, element: Array, units: Array, forces: Array
) -> OnFaces:
    """The faces also hold the points that one of `forces`, or its opposite, would bring into use."""
    parts, count, outside = [], 0, np.ones(T.size, dtype=bool)
    for at, hull in hulls_in(T):
        edges = _edges(hull, point[at], -element[at], forces[:, at])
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
    return OnFaces(basis, flat, reduced, state, normal, 1 / np.where(lengths > 0, lengths, 1.0))


def gap_of_hulls(T: BlockResolvent, point: Array, element: Array) -> float:
    """By how much `element` misses being a normal to the hulls, in the objective's units."""
    return sum(hull.priced(hull.at(point[at]), -element[at])[1] for at, hull in hulls_in(T))


def _edges(hull: Hull, point: Array, cost: Array, forces: Array) -> Matrix:
    known = hull.at(point)
    for force in forces[: max(_MOST_PROBED // (2 * hull.minimizer.count), 1)]:
        for sign in (1, -1):
            known = hull.priced(known, cost + sign * force, np.inf)[0]
    edges = simplices.edges_of(known.points, known.starts, known.weights)
    used = (known.weights > 0) | (edges @ cost < np.abs(edges @ forces.T).max(axis=1, initial=0.0))
    used[simplices.heaviest(known.starts, known.weights)] = False
    return edges[np.flatnonzero(used)]
