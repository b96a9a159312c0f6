"""CVXPY constraints into terms, and multipliers back in CVXPY's shapes and signs."""

import math
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import cones, trees
from monoincl.bridge.hulls import ConvexHull
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.trees import Label
from monoincl.bridge.variables import packing
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.derivative import Entries
from monoincl.graph.nodes import Affine
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite, Conic
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.box import Box
from monoincl.resolvents.conic import semidefinite_cones
from monoincl.resolvents.exponential_cone import ExponentialCones
from monoincl.resolvents.hull import Hull
from monoincl.resolvents.power_cone import PowerCones
from monoincl.resolvents.second_order import SecondOrderCones

_INTERVALS = {
    "Equality": (0.0, 0.0),
    "Zero": (0.0, 0.0),
    "Inequality": (-np.inf, 0.0),
    "NonPos": (-np.inf, 0.0),
    "NonNeg": (0.0, np.inf),
}


def flatten(given: Any) -> list[Any]:
    """Constraints from any nesting of lists, each once."""
    found: dict[int, Any] = {}
    pending = [given]
    while pending:
        item = pending.pop()
        if isinstance(item, cp.Constraint):
            found.setdefault(id(item), item)
        elif isinstance(item, Iterable) and not isinstance(item, str | cp.Expression | np.ndarray):
            pending += reversed(list(item))
        elif item is not None and item is not True:
            shown = Label(item) if isinstance(item, cp.Expression) else repr(item)
            raise ModelError(f"`{shown}` is not a constraint. Write one such as `x >= 0`.")
    return list(found.values())


def lower(constraint: Any, lowering: Lowering, own: Entries | None) -> Composite | Conic:
    kinds, label = trees.kinds(constraint), Label(constraint)

    def term(expr: Affine, region: Resolvent) -> Composite:
        return Composite(expr, region, label, own, key=constraint.id, stated=True)

    if isinstance(constraint, ConvexHull):
        return term(lowering.certain(constraint.expr, constraint), Hull(constraint.minimizer))
    if "FiniteSet" in kinds:
        raise ModelError(f"`{Label(constraint)}` is an integer constraint. Relax it to bounds.")
    if kinds[0] in _INTERVALS:
        expr, region = _interval(constraint, lowering, own)
        return term(expr, region)
    args = [lowering.certain(arg, constraint) for arg in constraint.args]
    lowering.require_convex(constraint, own)
    if not _has_projection(constraint):
        free = [cp.Variable(arg.shape) for arg in constraint.args]
        program = cones.term_program(free, cp.Constant(0.0), [constraint.copy(free)])
        return Conic(algebra.stack(args), program, label, own, constraint.id)
    if "PSD" in kinds:
        shape = constraint.expr.shape
        packed = algebra.transform(packing(shape), args[0])
        return term(packed, semidefinite_cones(shape[-1], math.prod(shape[:-2])))
    count = args[0].size
    if "SOC" in kinds:
        rows, width = lowering.operand(constraint.args[1]).by_rows(_soc_axis(constraint))
        cone = SecondOrderCones(np.full(count, width + 1))
        return term(algebra.interleave([args[0], rows], count), cone)
    if "ExpCone" in kinds:
        return term(algebra.interleave(args, count), ExponentialCones(np.full(count, 3)))
    exponents = np.broadcast_to(lowering(constraint.alpha).offset, count).copy()
    return term(algebra.interleave(args, count), PowerCones(exponents))


def _has_projection(cone: Any) -> bool:
    return not {"PSD", "SOC", "ExpCone", "PowCone3D"}.isdisjoint(trees.kinds(cone))


def _soc_axis(constraint: Any) -> int | None:
    return constraint.axis if constraint.args[1].ndim == 2 else None


def _interval(constraint: Any, lowering: Lowering, own: Entries | None) -> tuple[Affine, Box]:
    shape, kind = constraint.expr.shape, type(constraint).__name__
    lower, upper = (np.full(constraint.expr.size, side) for side in _INTERVALS[kind])
    sides = [lowering.operand(arg) for arg in constraint.args]
    if kind == "Inequality" and sides[0].is_constant != sides[1].is_constant:
        # Only here may a constant be infinite.
        sign = -1.0 if sides[0].is_constant else 1.0
        varying, limit = sides[:: int(sign)]
        lowering.certain(varying.node, constraint)
        expr = varying.broadcast(shape) * sign
        upper = sign * np.broadcast_to(limit.array(infinite=True), shape).ravel()
        if (upper == -np.inf).any():
            raise ModelError(f"`{Label(constraint)}` has an infinite bound on the wrong side.")
    else:
        expr = lowering.certain(constraint.expr, constraint)
    if not expr.affine:
        lowering.require_convex(constraint, own)
    return algebra.unshared(expr), Box(lower, upper)


def save_multiplier(constraint: Any, normal: Array | None) -> None:
    """`normal` lies in the normal cone of the term's set. None clears the multiplier."""
    duals, kinds = constraint.dual_variables, trees.kinds(constraint)
    if normal is None:
        for dual in duals:
            dual.save_value(None)
        return
    if kinds[0] in _INTERVALS or isinstance(constraint, ConvexHull):
        values = [-normal if kinds[0] == "NonNeg" else normal]
    elif not _has_projection(constraint):
        values = np.split(-normal, np.cumsum([arg.size for arg in constraint.args])[:-1])
    elif "PSD" in kinds:
        values = [-normal @ packing(constraint.expr.shape)]
    else:
        rows = -normal.reshape(constraint.args[0].size, -1)
        values = list(rows.T)
        if "SOC" in kinds:
            values = [rows[:, 0], rows[:, 1:].T if _soc_axis(constraint) == 0 else rows[:, 1:]]
    shapes = [constraint.expr.shape] if len(duals) == 1 else [arg.shape for arg in constraint.args]
    for dual, value, shape in zip(duals, values, shapes, strict=True):
        dual.save_value(np.reshape(value + 0.0, shape)[()])
