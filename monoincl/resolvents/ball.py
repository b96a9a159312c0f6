"""Euclidean balls. Their conjugate is a weighted sum of group norms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Interval, Resolvent, rank_one_update, starts_of
from monoincl.resolvents.calculus import Conjugate


@dataclass(frozen=True)
class Balls(Resolvent):
    """``‖x_g‖ <= radius_g`` for each group."""

    sizes: Array
    radii: Array

    @property
    def name(self) -> str:
        return "2-ball"

    @property
    def groups(self) -> Array:
        return self.sizes

    def __call__(self, point: Array, step: Array) -> Array:
        if self._in_pairs:
            return _project_pairs(point, self.radii)
        return _project(point, self.sizes, self.radii)

    @cached_property
    def _in_pairs(self) -> bool:
        """As in the total variation of an image."""
        return bool((self.sizes == 2).all())

    def domain(self) -> Interval:
        radii = np.repeat(self.radii, self.sizes)
        return -radii, radii

    def inverse(self) -> Resolvent:
        return GroupNorms(self)

    def jacobian(self, point: Array, step: Array) -> Matrix:
        norms = np.repeat(np.sqrt(np.add.reduceat(point**2, starts_of(self.sizes))), self.sizes)
        radii = np.repeat(self.radii, self.sizes)
        outside = norms > radii
        norms = np.where(outside, norms, 1.0)
        shrink = np.where(outside, radii / norms, 1.0)
        normal = outside * point / norms
        return rank_one_update(shrink, -shrink * normal, normal, self.sizes)


@dataclass(frozen=True)
class GroupNorms(Conjugate):
    """``sum(weight_g ‖x_g‖)``."""

    @property
    def name(self) -> str:
        return "group 2-norms" if self.groups.size > 1 else "2-norm"


@jit
def _project(point: Array, sizes: Array, radii: Array) -> Array:
    result = np.empty(point.size)
    # Numba tests a signed index for being negative, on every use.
    start = np.uint64(0)
    for group in range(sizes.size):
        end = start + np.uint64(sizes[group])
        squares = 0.0
        for i in range(start, end):
            squares += point[i] * point[i]
        shrink = radii[group] / max(np.sqrt(squares), radii[group], 1e-300)
        for i in range(start, end):
            result[i] = shrink * point[i]
        start = end
    return result


@jit
def _project_pairs(point: Array, radii: Array) -> Array:
    result = np.empty(point.size)
    for group in range(radii.size):
        x, y = point[2 * group], point[2 * group + 1]
        shrink = radii[group] / max(np.sqrt(x * x + y * y), radii[group], 1e-300)
        result[2 * group], result[2 * group + 1] = shrink * x, shrink * y
    return result
