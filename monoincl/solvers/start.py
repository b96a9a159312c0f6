"""A first point, inside the domains of both ``T`` and ``V``."""

import itertools
from collections.abc import Callable

import numpy as np

from monoincl.errors import ModelError
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.interior import interior_point
from monoincl.program.program import Deterministic
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.stopping.residual import LocalScale

_LENGTHS = np.geomspace(1e-13, 1e13, 53)


def finite_start(
    function: Callable[[Array], Array], resolvent: BlockResolvent, wish: Array
) -> Array:
    """The point nearest `wish` in the domain of ``T``, or another if ``V`` is not finite there."""
    rng, ones = np.random.default_rng(0), np.ones(wish.size)
    step = 1e-40 if resolvent.closed_form else 1e-12
    point = resolvent(wish, step * ones)
    point = np.where(
        np.abs(point - wish) <= max(1e-15, 10 * step), np.clip(wish, *resolvent.domain), point
    )
    for size in (1.0, 0.1, 10.0, 1e-3, 1e3, -1.0, 1e-6, 1e6, -1e3, None):
        if np.isfinite(function(point)).all():
            return point
        if size is not None:
            point = resolvent(interior_point(resolvent, size, rng), ones)
    raise ModelError(
        "The operator is NaN or infinite at the start and at every other point tried. Check its "
        "data, bound the variables to its domain, or pass `start` inside that domain."
    )


def cold_start(model: Deterministic, linear: Array) -> Array:
    """Zero, unless a nonlinear row is flat or infinite there and so hides the model's scale.

    Then the rows' changes of sign along a ray give the sizes. `linear` marks the affine rows.
    """
    zero = np.zeros(model.size)
    if linear.all():
        return zero
    point = finite_start(model.V, model.T, zero)
    lower, upper = model.T.domain
    base = np.clip(zero, lower, upper)
    regular = np.isfinite(model.V(base)).all()
    if regular and model.T.closed_form and model.T.others:
        # Where T is infinite at the edge of its domain, the nearest point depends on the step.
        longer = model.T(base, np.full(model.size, 1e-20))
        on_edge = np.abs(longer - base) > 10 * np.abs(point - base) + 1e-15
        if on_edge.any():
            local = LocalScale(model, base)
            inside = base + np.sign(longer - base) * local.scaling.typical * local.units
            point = finite_start(model.V, model.T, np.where(on_edge, inside, point))
    if regular and (model.magnitude(point) > np.abs(model.offset))[~linear].all():
        return point
    local, value = LocalScale(model, point), model.V(point)
    down = (base >= upper) | (base > lower) & ((value > 0) if regular else (point < base))
    direction = np.where(down, -1.0, 1.0) * local.scaling.typical * local.units * ~model.is_dual
    lengths = _crossings(lambda length: model.V(np.clip(base + length * direction, lower, upper)))
    if not lengths.any():
        return point
    middle = np.exp(np.median(np.log(lengths[lengths > 0])))
    for chosen in (np.where(lengths > 0, lengths, middle), middle):
        move = np.clip(chosen * direction, (lower - base) / 2, (upper - base) / 2)
        moved = model.T(base + move, 1e-12 * local.units**2)
        if np.isfinite(model.V(moved)).all():
            return moved
    return point


def _crossings(along: Callable[[float], Array]) -> Array:
    """For each row, the last length before it changes sign or stops being finite; else zero."""
    last, first = along(_LENGTHS[0]), along(0.0)
    signs = np.sign(np.where(np.isfinite(first), first, mx.finite_part(last)))
    lengths = np.zeros(last.size)
    for before, length in itertools.pairwise(_LENGTHS):
        value = along(length)
        # After a huge value comes an overflow, and not the end of a domain.
        crossed = np.where(np.isfinite(value), signs * value < 0, np.abs(last).max() < 1e60)
        lengths[crossed & (lengths == 0)], last = before, value
    return lengths
