"""The box, and its conjugate: weighted 1-norms, hinges and pinball losses."""

from dataclasses import dataclass

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Interval, Polyhedron, Resolvent, whole_space


@dataclass(frozen=True)
class _Intervals(Resolvent):
    lower: Array
    upper: Array

    @property
    def groups(self) -> Array:
        return np.ones(self.lower.size, dtype=np.int64)


@dataclass(frozen=True)
class Box(_Intervals):
    """``lower <= x <= upper``. Infinite and equal bounds are allowed."""

    @property
    def name(self) -> str:
        return "box" if np.isfinite([self.lower, self.upper]).any() else "free"

    def __call__(self, point: Array, step: Array) -> Array:
        return clip(point, self.lower, self.upper)

    def domain(self) -> Interval:
        return self.lower, self.upper

    def inverse(self) -> Resolvent:
        return Hinge(self.lower, self.upper)

    def polyhedron(self) -> Polyhedron:
        return Polyhedron(self.domain(), np.zeros((0, self.size)), np.zeros(0), whole_space(0))

    def jacobian(self, point: Array, step: Array) -> Matrix:
        return mx.diagonal(((self.lower < point) & (point < self.upper)).astype(float))


@dataclass(frozen=True)
class Hinge(_Intervals):
    """``sum(max(lower x, upper x))``: slope `lower` below zero, and `upper` above."""

    @property
    def name(self) -> str:
        return "1-norm" if np.array_equal(self.lower, -self.upper) else "hinge"

    def __call__(self, point: Array, step: Array) -> Array:
        return point - clip(point, step * self.lower, step * self.upper)

    def range(self) -> Interval:
        return self.lower, self.upper

    def inverse(self) -> Resolvent:
        return Box(self.lower, self.upper)

    def polyhedron(self) -> Polyhedron:
        size = self.size
        return Polyhedron(whole_space(size), mx.identity(size), np.zeros(size), self.range())

    def jacobian(self, point: Array, step: Array) -> Matrix:
        moving = (point <= step * self.lower) | (point >= step * self.upper)
        return mx.diagonal(moving.astype(float))


@jit
def clip(point: Array, lower: Array, upper: Array) -> Array:
    result = np.empty(point.size)
    for i in range(point.size):
        value = point[i]
        result[i] = lower[i] if value < lower[i] else upper[i] if value > upper[i] else value
    return result
