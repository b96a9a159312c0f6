"""New variables and constraints like the user's, so that a solve leaves theirs as they were."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import variables
from monoincl.bridge.reference.values import Point
from monoincl.bridge.trees import Expression
from monoincl.numerics.matrices import Array


def bounds(variable: cp.Variable) -> tuple[Array, Array]:
    lower, upper = variables.bounds(variable, Point({}))
    return lower.reshape(variable.shape), upper.reshape(variable.shape)


def mirror(variable: cp.Variable, unit: float = 1.0) -> tuple[cp.Variable, list[Any]]:
    """A variable that stands for ``variable / unit``, and the rest of its attributes."""
    structure = [key for key in ("symmetric", "PSD", "NSD") if variable.attributes[key]]
    copy = cp.Variable(variable.shape, **(dict.fromkeys(structure, True) or _sign(variable)))
    lower, upper = (side / unit for side in bounds(variable))
    free = variables.pattern(variable)
    zeros = [] if free.all() else [copy[~free] == 0]
    return copy, zeros + _within(
        copy, np.where(free, lower, -np.inf), np.where(free, upper, np.inf)
    )


def stacked(variable: cp.Variable, count: int) -> tuple[Expression, list[Any]]:
    """The entries of `count` mirrors, one after another."""
    if variable.size > 1 and (variable.is_symmetric() or variable.sparse_idx is not None):
        mirrors = [mirror(variable) for _ in range(count)]
        entries = cp.hstack([cp.vec(copy, order="C") for copy, _ in mirrors])
        return entries, [limit for _, limits in mirrors for limit in limits]
    entries = cp.Variable(count * variable.size, **_sign(variable))
    return entries, _within(entries, *(np.tile(side.ravel(), count) for side in bounds(variable)))


def copied(constraint: Any, args: Iterable[Expression]) -> Any:
    """With duals of its own. Rows whose bound is infinite are left out."""
    args = list(args)
    if type(constraint).__name__ != "Inequality":
        return constraint.copy(args)
    for side in args:
        if isinstance(side, cp.Constant) and np.isinf(limit := Point({})(side)).any():
            kept = np.broadcast_to(np.isfinite(limit), constraint.shape).ravel()
            if not kept.any():
                return cp.Constant(0.0) <= 1
            finite = cp.Constant(np.nan_to_num(limit, posinf=0.0, neginf=0.0))
            left, right = (finite if arg is side else arg for arg in args)
            return cp.vec(left - right, order="C")[kept] <= 0
    return args[0] <= args[1]


def _sign(variable: cp.Variable) -> dict[str, bool]:
    return {"nonneg": True} if variable.is_nonneg() else {"nonpos": bool(variable.is_nonpos())}


def _within(copy: cp.Variable, lower: Array, upper: Array) -> list[Any]:
    flat, lower, upper = cp.vec(copy, order="C"), lower.ravel(), upper.ravel()
    above = lower > (0 if copy.is_nonneg() else -np.inf)
    below = upper < (0 if copy.is_nonpos() else np.inf)
    limits = [flat[above] >= lower[above]] if above.any() else []
    return limits + ([flat[below] <= upper[below]] if below.any() else [])
