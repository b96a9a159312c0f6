"""Derivatives by finite differences."""

from collections.abc import Callable

import numpy as np

from monoincl.numerics.matrices import Array


def difference_jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Central differences. An entry at zero only moves up, because zero often ends a domain."""
    sizes = np.abs(point)
    widths = 1e-5 * np.maximum(sizes, 1e-3 * sizes.max() or 1.0)
    center = function(point)
    columns = []
    for index, width in enumerate(widths):
        shift = np.zeros(point.size)
        shift[index] = width
        above = function(point + shift)
        below = center * np.nan if 0 <= point[index] < width else function(point - shift)
        if not np.isfinite(below).all():
            columns.append((above - center) / width)
        elif not np.isfinite(above).all():
            columns.append((center - below) / width)
        else:
            columns.append((above - below) / (2 * width))
    return np.column_stack(columns)
