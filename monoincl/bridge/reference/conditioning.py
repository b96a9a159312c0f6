"""Atoms and constraints restated on arguments of about unit size, as a cone solver needs."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.reference.values import Point
from monoincl.bridge.trees import Expression

_OF_DEGREE_ONE = {"abs", "maximum", "minimum", "max", "min", "norm1", "norm_inf", "Pnorm", "Tails"}
_OF_DEGREE_ONE |= {"sum_largest", "normNuc", "sigma_max", "lambda_max", "rel_entr", "kl_div"}


def unit_of(exprs: Sequence[Expression], points: Sequence[Point]) -> float:
    """Their typical size at these points, or 1 where that is near enough."""
    sizes = [np.abs(point(expr)) for expr in exprs for point in points]
    size = max((np.mean(s[np.isfinite(s)]) for s in sizes if np.isfinite(s).any()), default=0.0)
    return float(size) if size > 30 or 0 < size < 0.03 else 1.0


def restated(node: Expression, args: list[Expression], points: Sequence[Point]) -> Expression:
    """`node` on the new `args`, by its homogeneity. None for an atom that has none."""
    kinds = set(trees.kinds(node))
    scaled = len(args) if kinds & _OF_DEGREE_ONE else 1
    if not kinds & {*_OF_DEGREE_ONE, "Power", "quad_over_lin", "huber", "log"} or "log1p" in kinds:
        return None
    unit = unit_of(node.args[:scaled], points) if node.variables() else 1.0
    if unit == 1.0:
        return None
    if "huber" in kinds:
        return unit**2 * cp.huber(args[0] / unit, node.M.value / unit)
    atom = trees.copy_with(node, [arg / unit for arg in args[:scaled]] + args[scaled:])
    if "log" in kinds:
        return atom + np.log(unit)
    if "Power" in kinds:
        return unit ** float(node.p.value) * atom
    return unit**2 * atom if "quad_over_lin" in kinds else unit * atom
