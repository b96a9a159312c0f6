"""Points strictly inside the box around the domain of ``T``."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.resolvents.product import BlockResolvent


def interior_point(
    resolvent: BlockResolvent, size: Array | float, rng: np.random.Generator
) -> Array:
    """About `size` away from the box's point nearest zero, and upward where there is room."""
    lower, upper = resolvent.domain
    nearest = np.clip(0.0, lower, upper)
    room = np.where(upper > nearest, upper - nearest, lower - nearest)
    reach = np.sign(room) * np.minimum(size, np.abs(room) / 2)
    return nearest + reach * rng.uniform(0.5, 1.5, resolvent.size)
