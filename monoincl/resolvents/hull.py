"""A bounded convex set that is known by its linear minimizer.

It is modelled from within, by the hull of the points found so far. The minimizer's answer to a cost
gives a new point and Frank and Wolfe's (1956) gap, which bounds the error of that model.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.linalg

from monoincl.errors import ModelError
from monoincl.numerics import matrices as mx
from monoincl.numerics import simplices
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import LARGEST_JACOBIAN, Resolvent
from monoincl.resolvents.combination import Combination
from monoincl.resolvents.minimizer import Minimizer
from monoincl.resolvents.product import BlockResolvent

# The share of a sum of products that is rounding error.
ROUNDING = 4e-15
# How much of the gap a solve over the known points may leave. New points gain more than digits do.
INNER_SHARE = 0.05
# An unused point is kept for this many additions, or until all sets hold this many points.
PATIENCE, _ROOM = 2.0, 60
_PROJECTION_ROUNDS = 200
# Of the largest cost: a negative one that a minimizer cannot see, and that would matter.
_NEGATIVE = 1e-6


@dataclass(eq=False)
class Hull(Resolvent):
    """`found` is where the last backward step of this solve ended, so the next can go on from it.

    `ends` are two points far apart, which give the set's scale.
    """

    joins: ClassVar[bool] = False
    closed_form: ClassVar[bool] = False
    minimizer: Minimizer

    def __post_init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.found: Combination | None = None
        self._projected: Combination | None = None
        self.ends = np.zeros((0, self.size))

    @property
    def name(self) -> str:
        return "convex hull, by its minimizer"

    @property
    def groups(self) -> Array:
        return np.array([self.minimizer.size])

    @property
    def one_step_per_group(self) -> bool:
        return False

    def first(self, cost: Array) -> Combination:
        """The cheapest point. A cost about opposite to it tests the minimizer's sign."""
        noise = np.random.default_rng(0).uniform(0.5, 1.0, self.size)
        cost = self.minimizer.admitted(cost)
        cost = cost if cost.any() else noise[::-1].copy()
        # The noise breaks ties.
        opposite = noise * (1.01 * cost.max() * self.minimizer.nonneg_costs - cost)
        near, far = self.minimizer(cost), self.minimizer(opposite)
        self.minimizer.require_least(near, cost, far @ cost)
        self.minimizer.require_least(far, opposite, near @ opposite)
        self.ends = np.array([near.sum(axis=0), far.sum(axis=0)])
        return Combination.of(near)

    def priced(
        self, known: Combination, cost: Array, patience: float = PATIENCE
    ) -> tuple[Combination, float]:
        """The same point, with any cheaper points beside it, and its gap.

        Where the minimizer cannot take the cost, the gap is only a lower bound.
        """
        if not cost.any():
            return known, 0.0
        admitted = self.minimizer.admitted(cost)
        found, least = self.minimizer(admitted), known.least(admitted)
        self.minimizer.require_least(found, admitted, least)
        values = found @ admitted
        wanted = values < least - ROUNDING * np.abs(least)
        patience = np.inf if known.weights.size < _ROOM else patience
        known = known.extended(found, wanted, patience)
        gap = simplices.restricted_gap(known.points @ cost, known.starts, known.weights)
        return known, gap

    def require_admitted(self, cost: Array) -> None:
        """For the cost at an answer."""
        if self.minimizer.nonneg_costs and cost.min() < -_NEGATIVE * np.abs(cost).max():
            place = [int(i) for i in np.unravel_index(cost.argmin(), self.minimizer.shape)]
            raise ModelError(
                f"{self.minimizer.subject} takes no negative costs, but at the best point found, "
                f"entry {place} costs {cost.min():.6g}. Check the model's signs, or give a "
                "minimizer for any cost and leave out `nonneg_costs`."
            )

    def __call__(self, point: Array, step: Array) -> Array:
        return self.nearest(point, step).point.copy() if np.isfinite(point).all() else point

    def nearest(self, point: Array, step: Array) -> Combination:
        """The projection, by Wolfe's (1976) method."""
        metric = step.min() / step
        starts = [known for known in (self.found, self._projected) if known is not None]
        known = min(
            starts or [self.first(-point * metric)], key=lambda c: metric @ (c.point - point) ** 2
        )
        for _ in range(_PROJECTION_ROUNDS):
            cost = metric * (known.point - point)
            known, gap = self.priced(known, cost)
            terms = metric * (np.abs(known.point) + np.abs(point))
            if gap <= ROUNDING * terms @ (np.abs(known.point) + np.abs(self.ends).max(axis=0)):
                break
            weights = simplices.equilibrated(
                known.points, known.starts, known.weights, cost, metric, INNER_SHARE * gap
            )
            if np.array_equal(weights, known.weights):
                break
            known = known.weighted(weights)
        self._projected = known
        return known

    def jacobian(self, point: Array, step: Array) -> Matrix:
        """The projection on the face that the points in use span."""
        if self.size**2 > LARGEST_JACOBIAN:
            raise mx.TooDense
        known, root = self.nearest(point, step), np.sqrt(step)
        edges = simplices.edges_of(known.points, known.starts, known.weights)
        basis = scipy.linalg.orth((mx.dense(edges[np.flatnonzero(known.weights)]) / root).T)
        return (root[:, None] * basis) @ (basis.T / root)

    def at(self, point: Array) -> Combination:
        """A point of the set, as a combination."""
        for known in (self.found, self._projected):
            if known is not None and np.array_equal(known.point, point):
                return known
        return self.nearest(point, np.ones(self.size))


def hulls_in(resolvent: BlockResolvent) -> list[tuple[Array, Hull]]:
    return [(at, part) for at, part in resolvent.others if isinstance(part, Hull)]
