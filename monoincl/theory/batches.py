"""Batch schedules: functions of k = 1, 2, ... whose growth the theorems can read off."""

import math
from dataclasses import dataclass

import numpy as np

from monoincl.errors import ModelError, checked_number
from monoincl.solvers.methods.schedules import ENDLESS_BATCH

_MOST_SUMMED = 1_000_000


@dataclass(frozen=True)
class Schedule:
    """``max(1, ⌊scale k^power growth^k⌋)``. At most one of the two factors grows."""

    scale: float
    power: float = 0.0
    growth: float = 1.0

    def __call__(self, k: int) -> int:
        try:
            return max(1, int(min(self.scale * k**self.power * self.growth**k, ENDLESS_BATCH)))
        except OverflowError:
            return ENDLESS_BATCH

    def total(self, iterations: int) -> float:
        """The sum of the first batches. Beyond a million of them, a close upper bound."""
        k = np.arange(1.0, min(iterations, _MOST_SUMMED) + 1)
        with np.errstate(over="ignore"):
            head = np.maximum(np.floor(self.scale * k**self.power * self.growth**k), 1).sum()
            if iterations <= _MOST_SUMMED:
                return float(head)
            ends = np.array([_MOST_SUMMED + 1.0, iterations + 1.0])
            if self.growth > 1:
                sums = self.growth**ends / (self.growth - 1)
            else:
                sums = ends ** (self.power + 1) / (self.power + 1)
            rest = self.scale * (sums[1] - sums[0]) if sums[1] < math.inf else math.inf
        raised_to_one = (iterations - _MOST_SUMMED) * (self(_MOST_SUMMED) == 1)
        return float(head + rest + raised_to_one)

    def __repr__(self) -> str:
        if self.growth > 1:
            return f"geometric({self.growth:.8g}, scale={self.scale:g})"
        if self.power:
            return f"polynomial({self.power:g}, scale={self.scale:g})"
        return f"constant({self.scale:g})"


def constant(size: int) -> Schedule:
    """The same batch at every iteration."""
    return Schedule(checked_number("size", size, 1, whole=True))


def polynomial(power: float, scale: float = 1.0) -> Schedule:
    """``⌊scale k^power⌋``, and at least 1."""
    power = checked_number("power", power, strict=True)
    return Schedule(checked_number("scale", scale, strict=True), power=power)


def geometric(growth: float, scale: float = 1.0) -> Schedule:
    """``⌊scale growth^k⌋``, and at least 1. The paper's ``p`` is ``1 / growth``."""
    growth = checked_number("growth", growth, strict=True)
    if growth <= 1:
        raise ModelError(
            f"`growth` must exceed 1, but it is {growth:g}. For the paper's ⌊p^-k⌋, give 1 / p."
        )
    return Schedule(checked_number("scale", scale, strict=True), growth=growth)
