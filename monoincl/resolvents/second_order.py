"""Second-order cones."""

from dataclasses import dataclass

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Resolvent, rank_one_update, starts_of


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
        return _project(point, self.sizes)

    def jacobian(self, point: Array, step: Array) -> Matrix:
        """Along the cone's ray it is 1, along the polar ray 0, and across both the shrinkage."""
        starts, sizes = starts_of(self.sizes), self.sizes
        heights, base = point[starts], point.copy()
        base[starts] = 0.0
        norms = np.sqrt(np.add.reduceat(base**2, starts))
        between = np.abs(heights) < norms
        lengths = np.where(between, norms, 1.0)
        shrink = np.repeat(np.where(between, (1 + heights / lengths) / 2, heights > 0), sizes)
        ray = base * np.repeat(between / lengths, sizes)
        polar_ray = ray.copy()
        ray[starts], polar_ray[starts] = between, -1.0 * between
        along = rank_one_update(shrink, (1 - shrink) * ray / 2, ray, sizes)
        against = rank_one_update(0 * shrink, -shrink * polar_ray / 2, polar_ray, sizes)
        return mx.add([along, against])


@jit
def _project(point: Array, sizes: Array) -> Array:
    result = point.copy()
    start = 0
    for size in sizes:
        height, squares = point[start], 0.0
        for i in range(start + 1, start + size):
            squares += point[i] * point[i]
        norm = np.sqrt(squares)
        if norm <= -height:
            result[start : start + size] = 0.0
        elif not norm <= height:
            result[start] = (height + norm) / 2
            for i in range(start + 1, start + size):
                result[i] *= result[start] / norm
        start += size
    return result
