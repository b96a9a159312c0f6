"""A model whose hulls are replaced by those of the points found so far."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from monoincl.numerics import factored, simplices
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.box import Box
from monoincl.resolvents.combination import Combination
from monoincl.resolvents.hull import Hull, hulls_in
from monoincl.resolvents.hyperplane import CutBox
from monoincl.resolvents.product import Block, BlockResolvent
from monoincl.solvers.stopping.residual import Exact


def hull_coordinates(model: Exact) -> tuple[Array, Array]:
    """Those of one hull after another, and all others."""
    inside = np.concatenate([at for at, _ in hulls_in(model.T)])
    return inside, np.setdiff1d(np.arange(model.size), inside, assume_unique=True)


def joined(known: list[Combination]) -> Combination:
    """Several hulls side by side, as one."""
    if len(known) == 1:
        return known[0]
    blocks = [each.points for each in known]
    if all(map(mx.is_dense, blocks)):
        points = scipy.linalg.block_diag(*blocks)
    else:
        points = mx.sparse(sp.block_diag([mx.sparse(block) for block in blocks], format="csr"))
    counts = np.concatenate([[0], *(np.diff(each.starts) for each in known)])
    weights, idle = np.hstack([[each.weights, each.idle] for each in known])
    return Combination(points, np.cumsum(counts), weights, idle)


def reweighted(known: list[Combination], weights: Array) -> list[Combination]:
    """The way back from `joined`."""
    parts = np.split(weights, np.cumsum([each.weights.size for each in known[:-1]], dtype=int))
    return [each.weighted(part) for each, part in zip(known, parts, strict=True)]


def other_blocks(T: BlockResolvent, places: Array) -> list[Block]:
    """Coordinate i moves to ``places[i]``."""
    boxed = np.flatnonzero(T.in_box)
    blocks: list[Block] = [
        (places[at], part) for at, part in T.others if not isinstance(part, Hull)
    ]
    return [(places[boxed], Box(T.box.lower[boxed], T.box.upper[boxed])), *blocks]


class Restricted:
    """The master problem of simplicial decomposition (von Hohenbalken, 1977).

    Its unknowns are the weights of `known`, and then the coordinates outside the hulls. The rows of
    the latter gain the proximal term ``metric (point - center)``.
    """

    def __init__(self, model: Exact, known: Combination, center: Array, metric: Array) -> None:
        self._model, self._known = model, known
        self._inside, self._outside = inside, outside = hull_coordinates(model)
        count, sizes = known.weights.size, np.diff(known.starts)
        self.size, self.affine = count + outside.size, model.affine
        self.is_dual = np.append(np.zeros(count, dtype=bool), model.is_dual[outside])
        self._center, self._metric = (np.pad(v[outside], (count, 0)) for v in (center, metric))

        edges = simplices.edges_of(known.points, known.starts, known.weights)
        rows, columns, values = mx.entries(edges)
        others = count + np.arange(outside.size), outside, np.ones(outside.size)
        self._rows = mx.from_entries(
            [(rows, inside[columns], values), others], (self.size, model.size)
        )
        self._columns, self._base = mx.transpose(self._rows), np.zeros(model.size)
        self._base[inside] = known.point - known.weights @ edges

        places, ones, levels = np.zeros(model.size, dtype=int), np.ones(count), np.ones(sizes.size)
        places[outside] = others[0]
        shares = CutBox(sizes, ones, levels, levels > 0, 0 * ones, np.inf * ones)
        self.T = BlockResolvent(
            [(np.arange(count), shares), *other_blocks(model.T, places)], self.size
        )

    def reduced(self, point: Array) -> Array:
        return np.append(self._known.weights, point[self._outside])

    def whole(self, state: Array) -> Array:
        """From the points and not their differences, which might round a zero to below it."""
        point, count = np.empty(self._model.size), self._known.weights.size
        point[self._outside] = state[count:]
        weights, starts = state[:count], self._known.starts
        surplus = np.add.reduceat(weights, starts[:-1]) - 1
        pivots = simplices.heaviest(starts, self._known.weights)
        point[self._inside] = (weights - np.bincount(pivots, surplus, count)) @ self._known.points
        return point

    def V(self, state: Array, /) -> Array:
        return self._rows @ self._model.V(self.whole(state)) + self._metric * (state - self._center)

    def jacobian(self, state: Array) -> Matrix:
        slope = mx.finite_part(self._model.jacobian(self.whole(state)))
        slope = factored.product(factored.product(self._rows, slope), self._columns)
        return mx.add_diagonal(slope, self._metric)

    def magnitude(self, state: Array) -> Array:
        if self.affine:
            return abs(self._rows) @ np.abs(self._model.V(self._base))
        point = self.whole(state)
        return abs(self._rows) @ (self._model.magnitude(point) + np.abs(self._model.V(point)))

    def evaluation_cost(self) -> float:
        return self._model.evaluation_cost() + 2 * mx.stored(self._known.points)
