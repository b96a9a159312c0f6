"""The term ``sup {⟨t, x - p⟩ : t ∈ T(p)}`` of the gap, as a concave CVXPY expression in p.

It is zero for the normal cone of a set that holds x. Where it is not concave, as for a norm, an
upper bound stands in for it.
"""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge.trees import Expression
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.resolvents import calculus
from monoincl.resolvents.ball import Balls
from monoincl.resolvents.base import Interval, Polyhedron, Resolvent, labels_of, starts_of
from monoincl.resolvents.conic import BySolver
from monoincl.resolvents.exponential_cone import ExponentialCones
from monoincl.resolvents.hyperplane import OneBalls
from monoincl.resolvents.power_cone import PowerCones
from monoincl.resolvents.product import BlockResolvent
from monoincl.resolvents.quadratic import Quadratic
from monoincl.resolvents.scalar import NegativeEntropy, NegativeLog
from monoincl.resolvents.second_order import SecondOrderCones
from monoincl.resolvents.spectral import OfEigenvalues, OfSingularValues

# A resolvent with a step this short, beside the point's size, gives an element of T at the point.
SHORT_STEP = 1e-8


@dataclass
class Pairing:
    """The constraints keep p in the domain of ``T``."""

    value: Any = 0.0
    constraints: list[Any] = field(default_factory=list)
    exact: bool = True

    def __add__(self, other: "Pairing") -> "Pairing":
        constraints = self.constraints + other.constraints
        return Pairing(self.value + other.value, constraints, self.exact and other.exact)


def pairing(resolvent: BlockResolvent, p: Expression, x: Array, value: Array) -> Pairing:
    """`x` is in the domain of ``T``, and `value` is ``V(x)``."""
    total = _within(p, resolvent.box.domain())
    for at, part in resolvent.others:
        total += _spelled(part, p[at], x[at]) or _linearized(part, p[at], x[at], value[at])
    return total


def is_set(part: Resolvent) -> bool:
    """Whether ``T`` is known to be a normal cone."""
    return _as_set(part, cp.Variable(part.size)) is not None


def _linearized(part: Resolvent, p: Expression, x: Array, value: Array) -> Pairing:
    """By monotonicity, any element of ``T(x)`` bounds the term. That nearest ``-value`` is best."""
    step = SHORT_STEP * (np.abs(x).max() or 1.0) / (np.abs(value).max() or 1.0)
    argument = x - step * value
    element = (argument - part(argument, np.full(x.size, step))) / step
    return Pairing(element @ (x - p), exact=False) + _within(p, part.domain())


def _spelled(part: Resolvent, p: Expression, x: Array) -> Pairing | None:
    if (constraints := _as_set(part, p)) is not None:
        return Pairing(0.0, constraints)
    if (shape := part.polyhedron()) is not None:
        return _polyhedral(shape, p, x)
    if isinstance(part, calculus.Shifted):
        moved = cp.multiply(part.scale, p) + part.shift
        return _spelled(part.inner, moved, part.scale * x + part.shift)
    if isinstance(part, calculus.Conjugate):
        return _of_conjugate(part.inner, p, x)
    if isinstance(part, calculus.Bounded):
        inner = _spelled(part.inner, p, x)
        return inner and inner + _within(p, (part.lower, part.upper))
    if isinstance(part, calculus.PlusSquares):
        inner = _spelled(part.inner, p, x)
        return inner and inner + Pairing((part.weights * x) @ p - part.weights @ cp.square(p))
    if isinstance(part, Quadratic):
        return Pairing((part.hessian @ x) @ p - cp.quad_form(p, cp.psd_wrap(part.hessian)))
    if isinstance(part, NegativeLog):
        return Pairing(part.weights.sum() - (part.weights * np.maximum(x, 0)) @ cp.inv_pos(p))
    if isinstance(part, NegativeEntropy):
        logarithms = (part.weights * np.maximum(x, 0)) @ cp.log(p)
        return Pairing(logarithms + part.weights @ (cp.entr(p) + x - p))
    if isinstance(part, BySolver):
        cost, constraints = _cone_program(part, p)
        at_x = cp.Problem(cp.Minimize(cost), [*constraints, p == x]).solve(cp.CLARABEL)
        return Pairing(at_x - cost, constraints, exact=False) if np.isfinite(at_x) else None
    return None


def _of_conjugate(inner: Resolvent, p: Expression, x: Array) -> Pairing | None:
    if isinstance(inner, calculus.Shifted):
        scale = inner.scale
        plain = _spelled(calculus.conjugate(inner.inner), cp.multiply(1 / scale, p), x / scale)
        return plain and plain + Pairing(-(inner.shift / scale) @ (x - p))
    if isinstance(inner, NegativeLog):
        return _spelled(inner, -p, -x)
    if isinstance(inner, Balls):
        fall = _norms(cp.Constant(x), inner.sizes).value - _norms(p, inner.sizes)
        return Pairing(inner.radii @ fall, exact=False)
    return None


def _polyhedral(shape: Polyhedron, p: Expression, x: Array) -> Pairing:
    """For the subdifferential of a function g, ``g(x) - g(p)`` is an upper bound."""
    low, high = (mx.finite_part(side) for side in shape.dual_bounds)
    # Where one slope is infinite, the constraint leaves only the other's side.
    low, high = (
        np.where(np.isinf(shape.dual_bounds[0]), high, low),
        np.where(np.isinf(shape.dual_bounds[1]), low, high),
    )

    def cost(point: Expression) -> Expression:
        rows = shape.rows @ point - shape.offset
        return low @ rows + (high - low) @ cp.pos(rows)

    fall = cost(cp.Constant(x)).value - cost(p)
    return Pairing(fall, _domain_of(shape, p), exact=bool((low == high).all()))


def _domain_of(shape: Polyhedron, p: Expression) -> list[Any]:
    constraints = _within(p, shape.bounds).constraints
    if shape.offset.size:
        low, high = shape.dual_bounds
        limits = np.where(np.isinf(low), 0.0, -np.inf), np.where(np.isinf(high), 0.0, np.inf)
        constraints += _within(shape.rows @ p - shape.offset, limits).constraints
    return constraints


def _within(p: Expression, interval: Interval) -> Pairing:
    lower, upper = interval
    fixed = lower == upper
    below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    constraints = [p[fixed] == lower[fixed]] if fixed.any() else []
    constraints += [p[below] >= lower[below]] if below.any() else []
    constraints += [p[above] <= upper[above]] if above.any() else []
    return Pairing(0.0, constraints)


def _as_set(part: Resolvent, p: Expression) -> list[Any] | None:
    """The constraints of a set whose normal cone this is."""
    if (shape := part.polyhedron()) is not None:
        return None if mx.finite_part(np.array(shape.dual_bounds)).any() else _domain_of(shape, p)
    if isinstance(part, calculus.Shifted):
        return _as_set(part.inner, cp.multiply(part.scale, p) + part.shift)
    if isinstance(part, calculus.Conjugate):
        return _in_polar_cone(part.inner, p)
    if isinstance(part, Balls):
        return [_norms(p, part.sizes) <= part.radii]
    if isinstance(part, OneBalls):
        sums = mx.selection(labels_of(part.groups), part.groups.size, part.magnitudes.normal).T
        return [sums @ cp.abs(p) <= part.magnitudes.levels]
    if isinstance(part, SecondOrderCones):
        heights = starts_of(part.sizes)
        return [_norms(p[np.delete(np.arange(part.size), heights)], part.sizes - 1) <= p[heights]]
    if isinstance(part, ExponentialCones):
        return [cp.ExpCone(p[0::3], p[1::3], p[2::3])]
    if isinstance(part, PowerCones):
        return [cp.PowCone3D(p[0::3], p[1::3], p[2::3], part.exponents)]
    if isinstance(part, OfEigenvalues | OfSingularValues):
        return _spectral_set(part, p)
    if isinstance(part, BySolver) and not part.program.cost.any():
        return _cone_program(part, p)[1]
    return None


def _cone_program(part: BySolver, inputs: Expression) -> tuple[Expression, list[Any]]:
    """Its cost and its constraints."""
    program, extra = part.program, part.program.cost.size - part.width
    unknowns = cp.hstack([inputs, cp.Variable(extra)]) if extra else inputs
    rows, constraints = program.matrix @ unknowns + program.offset, []
    for cone, end in zip(program.cones, np.cumsum([c.size for c in program.cones]), strict=True):
        constraints += _as_set(cone, rows[end - cone.size : end]) or []
    return program.cost @ unknowns, constraints


def _in_polar_cone(cone: Resolvent, p: Expression) -> list[Any] | None:
    semidefinite = isinstance(cone, OfEigenvalues) and _is_orthant(cone.spectrum)
    if semidefinite or isinstance(cone, SecondOrderCones):
        return _as_set(cone, -p)
    if isinstance(cone, ExponentialCones):
        return [cp.ExpCone(p[1::3], p[0::3], -np.e * p[2::3])]
    if isinstance(cone, PowerCones):
        a = cone.exponents
        return [cp.PowCone3D(-p[0::3] / a, -p[1::3] / (1 - a), p[2::3], a)]
    return None


def _is_orthant(part: Resolvent) -> bool:
    lower, upper = part.domain()
    plain = (shape := part.polyhedron()) is not None and not shape.offset.size
    return plain and not lower.any() and bool(np.isinf(upper).all())


def _spectral_set(part: OfEigenvalues | OfSingularValues, p: Expression) -> list[Any] | None:
    """Those with bounds on the eigenvalues or singular values, and no other condition."""
    shape = part.spectrum.polyhedron()
    if shape is None or shape.offset.size:
        return None
    lower, upper = shape.bounds
    if isinstance(part, OfSingularValues):
        return [cp.sigma_max(cp.reshape(p, part.shape, order="C")) <= upper[0]]
    order, width, constraints = part.order, int(part.groups[0]), []
    for index in range(part.groups.size):
        entries = p[index * width : (index + 1) * width] @ mx.symmetric_packing(order)
        matrix = cp.reshape(entries, (order, order), order="C")
        for sign, limit in ((1, lower[index * order]), (-1, upper[index * order])):
            if np.isfinite(limit):
                constraints.append(sign * (matrix - limit * np.eye(order)) >> 0)
    return constraints


def _norms(p: Expression, sizes: Array) -> Expression:
    """Of consecutive groups, as one atom: the shorter ones are padded with zeros."""
    labels, width = labels_of(sizes), int(sizes.max())
    places = labels * width + np.arange(labels.size) - starts_of(sizes)[labels]
    padded = mx.selection(places, sizes.size * width).T @ p
    return cp.norm(cp.reshape(padded, (sizes.size, width), order="C"), 2, axis=1)
