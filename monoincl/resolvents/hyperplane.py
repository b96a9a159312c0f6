"""A box cut by one hyperplane or half-space. Simplices, budgets and the 1-ball are cases of it."""

from dataclasses import dataclass

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import (
    Interval,
    Polyhedron,
    Resolvent,
    labels_of,
    rank_one_update,
    starts_of,
)


@dataclass(frozen=True)
class CutBox(Resolvent):
    """``lower <= x <= upper`` and, in each group, ``normal'x <= level`` (``=`` where `equal`).

    No entry of `normal` is zero, and no group is empty as a set.
    """

    sizes: Array
    normal: Array
    levels: Array
    equal: Array
    lower: Array
    upper: Array

    @property
    def name(self) -> str:
        if not np.isfinite([self.lower, self.upper]).any():
            return "hyperplane" if self.equal.all() else "half-space"
        if self.equal.all() and not self.lower.any() and np.isinf(self.upper).all():
            return "simplex"
        return "box with one hyperplane"

    @property
    def groups(self) -> Array:
        return self.sizes

    @property
    def one_step_per_group(self) -> bool:
        return False

    def __call__(self, point: Array, step: Array) -> Array:
        return self.project(point, step)[0]

    def project(self, point: Array, step: Array) -> tuple[Array, Array]:
        """The projection in the norm that the steps define, and each group's multiplier."""
        return _project(
            point, step, self.sizes, self.normal, self.levels, self.equal, self.lower, self.upper
        )

    def domain(self) -> Interval:
        return self.lower, self.upper

    def polyhedron(self) -> Polyhedron:
        rows = mx.transpose(mx.selection(labels_of(self.sizes), self.sizes.size, self.normal))
        duals = np.where(self.equal, -np.inf, 0.0), np.full(self.sizes.size, np.inf)
        return Polyhedron(self.domain(), rows, self.levels, duals)

    def jacobian(self, point: Array, step: Array) -> Matrix:
        nearest, multipliers = self.project(point, step)
        free = (self.lower < nearest) & (nearest < self.upper)
        normal = self.normal * free * np.repeat(self.equal | (multipliers > 0), self.sizes)
        lengths = np.repeat(np.add.reduceat(step * normal**2, starts_of(self.sizes)), self.sizes)
        along = -step * normal / np.where(lengths > 0, lengths, 1.0)
        return rank_one_update(free.astype(float), along, normal, self.sizes)


def simplices(width: int, totals: Array, caps: Array | None = None, equal: bool = True) -> CutBox:
    """Nonnegative groups that sum to `totals`, each entry at most its group's cap."""
    size = width * totals.size
    upper = np.full(size, np.inf) if caps is None else np.repeat(caps, width)
    sizes = np.full(totals.size, width)
    return CutBox(sizes, np.ones(size), totals, np.full(totals.size, equal), np.zeros(size), upper)


@dataclass(frozen=True)
class OneBalls(Resolvent):
    """``‖x_g‖₁ <= radius_g``: the magnitudes lie under a simplex. The conjugate is the ∞-norm."""

    magnitudes: CutBox

    @property
    def name(self) -> str:
        return "1-ball"

    @property
    def groups(self) -> Array:
        return self.magnitudes.sizes

    @property
    def one_step_per_group(self) -> bool:
        return False

    def __call__(self, point: Array, step: Array) -> Array:
        return np.sign(point) * self.magnitudes(np.abs(point), step)

    def domain(self) -> Interval:
        radii = np.repeat(self.magnitudes.levels, self.groups) / self.magnitudes.normal
        return -radii, radii

    def jacobian(self, point: Array, step: Array) -> Matrix:
        signs = np.where(point < 0, -1.0, 1.0)
        return mx.scale_both(self.magnitudes.jacobian(np.abs(point) + 1e-300, step), signs, signs)


@jit
def _project(
    point: Array,
    step: Array,
    sizes: Array,
    normal: Array,
    levels: Array,
    equal: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """The excess is piecewise linear and falling in the multiplier. Each round solves its piece
    at the current guess, and bisects the bracket instead if that root lies outside it."""
    result = np.empty(point.size)
    multipliers = np.zeros(sizes.size)
    start = 0
    for group in range(sizes.size):
        end = start + sizes[group]
        guess, left, right = 0.0, -np.inf, np.inf
        for _ in range(200):
            excess, slope, magnitude = -levels[group], 0.0, abs(levels[group])
            kink_below, kink_above = -np.inf, np.inf
            for i in range(start, end):
                rate = step[i] * normal[i]
                value = point[i] - guess * rate
                if lower[i] <= value <= upper[i]:
                    slope += rate * normal[i]
                else:
                    value = lower[i] if value < lower[i] else upper[i]
                    kink = (point[i] - value) / rate
                    if kink > guess:
                        kink_above = min(kink_above, kink)
                    else:
                        kink_below = max(kink_below, kink)
                result[i] = value
                excess += normal[i] * value
                magnitude += abs(normal[i] * value)
            slack = guess == 0 and excess < 0 and not equal[group]
            if slack or not abs(excess) > 4e-16 * magnitude:
                break
            if excess > 0:
                left = guess
            else:
                right = guess
            if slope > 0:
                following = guess + excess / slope
            else:
                following = kink_above if excess > 0 else kink_below
                following += np.sign(excess) * (1e-15 * abs(following) + 1e-300)
            if following == guess:
                break
            if not left < following < right:
                following = (left + right) / 2
            if not left < following < right:
                break
            guess = following
        multipliers[group] = guess
        start = end
    return result, multipliers
