"""Euclidean balls. Their conjugate is a weighted sum of group norms."""

from dataclasses import dataclass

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
        return _project(point, self.sizes, self.radii)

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
    start = 0
    for group in range(sizes.size):
        end = start + sizes[group]
        squares = 0.0
        for i in range(start, end):
            squares += point[i] * point[i]
        shrink = radii[group] / np.sqrt(squares) if squares > radii[group] ** 2 else 1.0
        for i in range(start, end):
            result[i] = shrink * point[i]
        start = end
    return result
