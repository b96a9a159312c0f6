"""Sets that are known by a linear minimizer."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from monoincl.bridge import curvature, trees
from monoincl.bridge.hulls import ConvexHull
from monoincl.bridge.trees import Label
from monoincl.errors import ModelError, check_function, checked_flag, checked_number
from monoincl.resolvents.minimizer import Minimizer


def convex_hull(
    x: Any,
    minimizer: Callable[..., Any],
    *,
    axis: int | None = None,
    parts: int | None = None,
    nonneg_costs: bool = False,
) -> ConvexHull:
    """The constraint that `x` lies in the bounded convex set over which ``minimizer(cost)`` returns
    a point of least ``⟨cost, x⟩``. Both have the shape of `x`, and the point may be sparse.

    A product of sets is solved far sooner if it is declared. With ``axis=1`` each row of `x` lies
    in a set of its own, and with ``axis=0`` each column. With ``parts=k``, `x` is a sum of points
    from k sets: the minimizer returns a row for each, and ``result[constraint.parts]`` holds them.

    With `nonneg_costs` the minimizer never sees a negative cost, as shortest paths require.
    """
    x = trees.as_expression(x, "The first argument of mi.convex_hull")
    if not trees.variables([x]):
        raise ModelError(f"mi.convex_hull needs a variable, but `{Label(x)}` holds none.")
    curvature.require_convex(x, "The first argument of mi.convex_hull", "affine")
    check_function("minimizer", minimizer, "cost")
    if axis is not None:
        if x.ndim != 2 or parts is not None:
            raise ModelError("`axis` needs a matrix `x`, and cannot be combined with `parts`.")
        axis = int(checked_number("axis", axis, -2, 2, whole=True)) % 2
    shares = None
    if parts is not None:
        parts = int(checked_number("parts", parts, 1, whole=True))
        shares = cp.Parameter((parts, *x.shape), name=f"parts of {Label(x)}")
    nonneg_costs, subject = (
        checked_flag("nonneg_costs", nonneg_costs),
        f"The minimizer of `{Label(x)}`",
    )
    return ConvexHull(x, Minimizer(minimizer, x.shape, axis, parts, nonneg_costs, subject), shares)
