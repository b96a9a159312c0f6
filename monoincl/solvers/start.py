"""A first point, inside the domains of both ``T`` and ``V``."""

from collections.abc import Callable

import numpy as np

from monoincl.errors import ModelError
from monoincl.numerics.matrices import Array
from monoincl.program.interior import interior_point
from monoincl.resolvents.product import BlockResolvent


def finite_start(
    function: Callable[[Array], Array], resolvent: BlockResolvent, wish: Array
) -> Array:
    """The point nearest `wish` in the domain of ``T``, or another if ``V`` is not finite there."""
    rng, ones = np.random.default_rng(0), np.ones(wish.size)
    point = resolvent(wish, 1e-12 * ones)
    point = np.where(np.abs(point - wish) <= 1e-11, np.clip(wish, *resolvent.domain), point)
    for size in (1.0, 0.1, 10.0, 1e-3, 1e3, -1.0, 1e-6, 1e6, -1e3, None):
        if np.isfinite(function(point)).all():
            return point
        if size is not None:
            point = resolvent(interior_point(resolvent, size, rng), ones)
    raise ModelError(
        "The operator is NaN or infinite at the start and at every other point tried. Check its "
        "data, bound the variables to its domain, or pass `start` inside that domain."
    )
