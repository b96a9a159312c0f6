"""A start and an inexact Newton step where ``T`` holds a hull, whose projection costs a solve."""

from collections.abc import Callable

import numpy as np

from monoincl.errors import ModelError
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.resolvents.hull import Hull, hulls_in
from monoincl.solvers.backward.hull_boxes import Boxed
from monoincl.solvers.situation import InnerSolver
from monoincl.solvers.start import finite_start
from monoincl.solvers.stopping.residual import Candidate, Exact

_LOOSEST, _TIGHTEST = 1e-2, 1e-9
_SHARE = 1e-2  # of a step's squared length, which is about the error of Newton's model
_MOST_CALLS = 30  # of the minimizers, for one tolerance. The next step goes on from there.


def start_over_hulls(V: Callable[[Array], Array], model: Exact, wish: Array) -> Array:
    """Each hull is where the last step left it, or else at its cheapest point for ``V(wish)``."""
    point, hulls = np.clip(wish, *model.T.domain), hulls_in(model.T)
    cost = mx.finite_part(V(point))
    for at, hull in hulls:
        hull.found = hull.found or hull.first(cost[at])
        point[at] = hull.found.point
    for at, hull in hulls:
        point = _within_domain(V, point, at, hull)
    if len(hulls) == len(model.T.others) and np.isfinite(V(point)).all():
        return point
    return finite_start(V, Boxed(model, point, pinned=True).T, point)


def _within_domain(V: Callable[[Array], Array], point: Array, at: Array, hull: Hull) -> Array:
    """Mix in points that raise the entries at which ``V`` is not finite, as for a logarithm."""
    point, every = point.copy(), np.ones(hull.minimizer.count, dtype=bool)
    assert hull.found is not None
    for count in range(2, at.size + 3):
        value = V(point)[at]
        if not (wrong := ~np.isfinite(value)).any():
            return point
        cost = np.where(value == np.inf, 1.0, -1.0) * wrong + hull.minimizer.nonneg_costs
        hull.found = hull.found.extended(
            hull.minimizer(cost + (not cost.any())), every, np.inf, 1 / count
        )
        point[at] = hull.found.point
    raise ModelError(
        "The operator is NaN or infinite at every mixture of points that was tried. "
        f"{hull.minimizer.subject} must describe a set that reaches into its domain."
    )


def solved_over_hulls(solve: InnerSolver, model: Exact, start: Array) -> Candidate:
    """Digits cost calls of the minimizers, so a long step gets few of them (Dembo et al., 1982)."""
    point, tol, primal = start, _LOOSEST, ~model.is_dual
    while True:
        found = solve(model, point, tol, max_iters=_MOST_CALLS).best
        point = found.point
        length = np.linalg.norm((point - start)[primal]) / (np.linalg.norm(point[primal]) or 1.0)
        wanted = max(_SHARE * float(length) ** 2, _TIGHTEST)
        if not wanted < min(found.residual, tol):
            return found
        tol = wanted
