"""The epigraph of a convex function of one number."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.scalar import between


@dataclass(frozen=True)
class Epigraphs(Resolvent):
    """Pairs with ``f(x) <= t``, and x in `interval`. `first` is a subgradient of f."""

    sizes: Array
    title: str
    function: Callable[[Array], Array]
    first: Callable[[Array], Array]
    interval: tuple[float, float]

    @property
    def name(self) -> str:
        return f"epigraph of {self.title}, by bisection"

    @property
    def groups(self) -> Array:
        return self.sizes

    def __call__(self, point: Array, step: Array) -> Array:
        """The nearest x minimizes ``(x - a)² + max(f(x) - b, 0)²``, which is convex."""
        a, b = point[::2], point[1::2]
        with np.errstate(all="ignore"):
            nearest = np.clip(a, *self.interval)
            outside = np.flatnonzero(~(self.function(nearest) <= b) & np.isfinite(a + b))
            heights = b.copy()
            if outside.size:
                nearest[outside], heights[outside] = self._bisect(a[outside], b[outside])
        return np.column_stack([nearest, heights]).ravel()

    def _bisect(self, a: Array, b: Array) -> tuple[Array, Array]:
        left, right = (np.full(a.size, np.clip(end, -1e150, 1e150)) for end in self.interval)
        for _ in range(64):
            middle = between(left, right)
            excess = np.maximum(self.function(middle) - b, 0.0)
            slope = middle - a + np.where(excess > 0, excess * self.first(middle), 0.0)
            # A value that overflows lies beyond the root, on its side of zero.
            below = np.where(np.isnan(slope + excess), middle < 0, slope < 0)
            left, right = np.where(below, middle, left), np.where(below, right, middle)
        lows = self.function(left), self.function(right)
        return np.where(lows[0] <= lows[1], left, right), np.maximum(np.fmin(*lows), b)
