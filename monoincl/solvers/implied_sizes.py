"""Sizes that a curved ``T`` implies, such as those of a logarithm or a nuclear norm.

Bounds and slopes can be read off a resolvent. These have to be found by calling it.
"""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.resolvents import calculus
from monoincl.resolvents.base import Resolvent, labels_of
from monoincl.resolvents.product import Block, BlockResolvent
from monoincl.solvers.scaling import Data, Scaling

_SHORT_MOVE = 1e-4


def curved_blocks(resolvent: BlockResolvent) -> list[Block]:
    """Those that are not polyhedral, have no known size, and are cheap to call."""
    return [
        (at, part)
        for at, part in resolvent.others
        if calculus.innermost(part).closed_form
        and not resolvent.sizes[at].all()
        and part.polyhedron() is None
    ]


def implied_sizes(
    blocks: list[Block], point: Array, value: Array, scaling: Scaling, data: Data
) -> tuple[Array, Array]:
    """For each coordinate, a size where `data` has none, and a slope; or else zeros."""
    units, found = scaling.units, np.zeros((2, point.size))
    known = not (data.forces @ data.is_dual or data.hints @ ~data.is_dual)
    for at, part in blocks:
        guess = scaling.typical * units[at]
        found[:, at] = _probed(part, point[at], value[at], units[at] ** 2, guess, known)
    sizes, slopes = mx.finite_part(found)
    return sizes * (data.hints == 0), slopes


def _probed(
    part: Resolvent, point: Array, value: Array, steps: Array, guess: Array, forces_known: bool
) -> tuple[Array, Array]:
    """Sizes of the point and of ``T`` there, or zeros. `guess` serves if `value` fixes no point.

    `forces_known` says that the data sizes only the model's multipliers, and not its variables.
    """
    if isinstance(part, calculus.Conjugate):
        # Moreau's identity loses all digits at extreme steps.
        found = _probed(part.inner, -value, 0 * point, 1 / steps, guess / steps, forces_known)
        return found[::-1]
    labels = labels_of(part.groups)

    def norms(values: Array) -> Array:
        return np.sqrt(np.bincount(labels, values**2) / part.groups)[labels]

    sizes, inside = (
        np.zeros(point.size),
        guess * np.random.default_rng(0).uniform(0.5, 1.5, guess.size),
    )
    for force in [value, guess / steps, -guess / steps] if forces_known else [value]:
        # A very long step solves ``0 ∈ force + T(x)``, if that has a solution.
        near, far = (
            part(point - length * steps * force, length * steps) for length in (1e24, 1e26)
        )
        fixed = (norms(far - near) <= 1e-3 * norms(far - point)) & (sizes == 0)
        fixed &= norms(far) > 1e-6 * np.minimum(norms(point), guess)
        sizes[fixed] = norms(far)[fixed]
        inside = np.where(fixed & (norms(force) > 0), far, inside)
    inside = part(inside, 1e-30 * steps)
    for _ in range(7):
        moved = norms(part(inside, steps) - inside) / (_SHORT_MOVE * norms(inside) + 1e-300)
        if ((moved > 0.1) & (moved < 3)).all():
            break
        steps = steps / np.clip(np.nan_to_num(moved, nan=1.0), 1e-6, 1e6)
    once, twice = (norms(part(inside, length * steps) - inside) for length in (1, 2))
    # The move onto a set does not grow with the step.
    sloped = (np.abs(twice - 2 * once) < 0.1 * once) & (once > 1e-9 * norms(inside))
    return sizes, np.where(sloped, once / norms(steps), 0.0)
