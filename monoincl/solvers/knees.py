"""Sizes that a curved ``T`` implies, such as those of a logarithm or a nuclear norm.

Bounds and slopes can be read off a resolvent. These have to be found by calling it.
"""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.resolvents import calculus
from monoincl.resolvents.base import Resolvent, labels_of
from monoincl.resolvents.product import Block, BlockResolvent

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


def knees_of(
    part: Resolvent, point: Array, value: Array, steps: Array, guess: Array
) -> tuple[Array, Array]:
    """Sizes of the point and of ``T`` there, or zeros. `guess` serves if `value` fixes no point."""
    if isinstance(part, calculus.Conjugate):
        # Moreau's identity loses all digits at extreme steps.
        return knees_of(part.inner, -value, 0 * point, 1 / steps, guess / steps)[::-1]
    labels = labels_of(part.groups)

    def norms(values: Array) -> Array:
        return np.sqrt(np.bincount(labels, values**2) / part.groups)[labels]

    def shortened(start: Array, steps: Array) -> Array:
        """Steps that move `start` by a small share of its size."""
        for _ in range(7):
            moved = norms(part(start, steps) - start) / (_SHORT_MOVE * norms(start) + 1e-300)
            if ((moved > 0.1) & (moved < 3)).all():
                break
            steps = steps / np.clip(np.nan_to_num(moved, nan=1.0), 1e-6, 1e6)
        return steps

    # A very long step solves ``0 ∈ value + T(x)``, if that has a solution.
    near, far = (part(point - length * steps * value, length * steps) for length in (1e24, 1e26))
    fixed = norms(far - near) < 1e-3 * norms(far - point)
    fixed |= (norms(far - near) == 0) & (norms(far) > 0)
    fixed &= norms(far) > 1e-6 * np.minimum(norms(point), guess)
    spread = guess * np.random.default_rng(0).uniform(0.5, 1.5, guess.size)
    inside = part(np.where(fixed & (norms(value) > 0), far, spread), 1e-30 * steps)
    steps = shortened(inside, steps)
    once, twice = (norms(part(inside, length * steps) - inside) for length in (1, 2))
    # The move onto a set does not grow with the step.
    sloped = np.abs(twice - 2 * once) < 0.1 * once
    slopes = np.where(sloped & (once > 1e-9 * norms(inside)), once / norms(steps), 0.0)
    return np.where(fixed, norms(far), 0.0), slopes
