"""Second-order cones."""

from dataclasses import dataclass

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.resolvents.base import Resolvent, starts_of


@dataclass(frozen=True)
class SecondOrderCones(Resolvent):
    """Groups ``(t, x)`` with ``‖x‖ <= t``."""

    sizes: Array

    @property
    def name(self) -> str:
        return "second-order cone"

    @property
    def groups(self) -> Array:
        return self.sizes

    def __call__(self, point: Array, step: Array) -> Array:
        starts = starts_of(self.sizes)
        heights, squares = point[starts], point**2
        squares[starts] = 0.0
        norms = np.sqrt(np.add.reduceat(squares, starts))
        inside = norms <= heights
        reached = np.where(inside, heights, np.maximum(heights + norms, 0.0) / 2)
        shrink = np.where(inside, 1.0, reached / np.maximum(norms, 1e-300))
        result = point * np.repeat(shrink, self.sizes)
        result[starts] = reached
        return result
