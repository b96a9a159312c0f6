"""Weighted sums of one convex function of each entry."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Interval, Resolvent


@dataclass(frozen=True)
class _Weighted(Resolvent):
    weights: Array

    @property
    def groups(self) -> Array:
        return np.ones(self.weights.size, dtype=np.int64)

    def domain(self) -> Interval:
        return np.zeros(self.size), np.full(self.size, np.inf)


@dataclass(frozen=True)
class NegativeLog(_Weighted):
    @property
    def name(self) -> str:
        return "-log"

    def __call__(self, point: Array, step: Array) -> Array:
        product = step * self.weights
        larger = (np.abs(point) + np.sqrt(point**2 + 4 * product)) / 2
        return np.where(point > 0, larger, product / larger)


@dataclass(frozen=True)
class NegativeEntropy(_Weighted):
    """``x log x``."""

    @property
    def name(self) -> str:
        return "entropy"

    def __call__(self, point: Array, step: Array) -> Array:
        product = step * self.weights
        return product * special.wrightomega(point / product - 1 - np.log(product))


@dataclass(frozen=True)
class ByDerivative(_Weighted):
    """Solves ``x + step weight f'(x) = point`` on an interval.

    `guess` is a formula in the point and the product of step and weight.
    Newton's method mends it where it is wrong or missing, and bisection keeps Newton safe.
    """

    title: str
    first: Callable[[Array], Array]
    second: Callable[[Array], Array]
    interval: tuple[float, float]
    guess: Callable[[Array, Array], Array] | None = None
    guess_is_exact: bool = False

    @property
    def name(self) -> str:
        return self.title if self.guess_is_exact else f"{self.title}, by safeguarded Newton"

    def domain(self) -> Interval:
        return np.full(self.size, self.interval[0]), np.full(self.size, self.interval[1])

    def __call__(self, point: Array, step: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._solve(point, step * self.weights)

    def jacobian(self, point: Array, step: Array) -> Matrix:
        """Zero where the root is held at a kink or at an end of the interval."""
        x, product = self(point, step), step * self.weights
        with np.errstate(all="ignore"):
            slopes = 1 / (1 + product * self.second(x))
            moves = np.abs(x + product * self.first(x) - point) <= 1e-6 * (abs(x) + abs(point))
        return mx.diagonal(np.where(moves, np.nan_to_num(slopes), 0.0))

    def _solve(self, point: Array, product: Array) -> Array:
        left, right = (np.clip(side, -1e150, 1e150) for side in self.domain())
        x = self.guess(point, product) if self.guess else point
        x = np.where((left < x) & (x < right), x, between(left, right))
        done = np.zeros(point.size, dtype=bool)
        for end, outward in zip(self.interval, (-1, 1), strict=True):
            if np.isfinite(end):
                held = outward * (point - end - product * self.first(np.array([end], float))) >= 0
                x, done = np.where(held, end, x), done | held
        for turn in range(200):
            excess = x + product * self.first(x) - point
            left, right = np.where(excess < 0, x, left), np.where(excess < 0, right, x)
            curvature = self.second(x)
            newton = x - excess / (1 + product * curvature)
            middle = between(left, right)
            done |= np.abs(excess) <= 1e-15 * (np.abs(x) + np.abs(point))
            done |= (middle <= left) | (middle >= right)
            done |= (newton == x) & np.isfinite(curvature)
            if done.all():
                break
            trusted = (left < newton) & (newton < right) & (turn < 8 or turn % 2 == 0)
            x = np.where(done, x, np.where(trusted, newton, middle))
        return x


def between(left: Array, right: Array) -> Array:
    """The midpoint in the order of floats, which closes any bracket in 64 halvings."""
    a, b = (np.where(x < 0, -1, 1) * np.abs(x).view(np.int64) for x in (left, right))
    middle = (a >> 1) + (b >> 1) + (a & b & 1)
    return np.sign(middle) * np.abs(middle).view(float)
