"""A point of a sum of convex sets, as a convex combination of the points found so far."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.numerics.simplices import owners_of


@dataclass(frozen=True, eq=False)
class Combination:
    """Set s has the rows ``starts[s]:starts[s + 1]`` of `points`, whose weights add up to 1.

    `idle` counts the additions since each point last had weight.
    """

    points: Matrix
    starts: Array
    weights: Array
    idle: Array

    @classmethod
    def of(cls, points: Matrix) -> Combination:
        """One point of each set."""
        count = points.shape[0]
        return cls(points, np.arange(count + 1), np.ones(count), np.zeros(count))

    @cached_property
    def point(self) -> Array:
        return self.weights @ self.points

    @cached_property
    def owners(self) -> Array:
        return owners_of(self.starts)

    def parts(self) -> Array:
        """A row for each set: its share of `point`."""
        rows = self.weights, np.arange(self.weights.size), self.starts
        return mx.dense(sp.csr_array(rows) @ self.points)

    def least(self, cost: Array) -> Array:
        """For each set, the cost of its cheapest point."""
        return np.minimum.reduceat(self.points @ cost, self.starts[:-1])

    def weighted(self, weights: Array) -> Combination:
        return replace(self, weights=weights)

    def extended(
        self, found: Matrix, wanted: Array, patience: float, share: float = 0.0
    ) -> Combination:
        """With the rows `wanted` of `found`, which has one for each set, at the weight `share`.

        Points that have been idle for longer than `patience` are dropped.
        """
        idle, count = np.where(self.weights > 0, 0, self.idle + 1), found.shape[0]
        owners = np.append(self.owners, np.arange(count))
        rows = np.flatnonzero(np.append(idle <= patience, wanted))
        rows = rows[np.argsort(owners[rows], kind="stable")]
        if mx.is_dense(self.points):
            points = np.vstack([self.points, mx.dense(found)])
        else:
            points = sp.vstack([self.points, mx.sparse(found)], format="csr")
        weights = np.append(self.weights * (1 - share * wanted[self.owners]), np.full(count, share))
        starts = np.searchsorted(owners[rows], np.arange(count + 1))
        return Combination(
            points[rows], starts, weights[rows], np.append(idle, np.zeros(count))[rows]
        )
