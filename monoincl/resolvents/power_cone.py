"""Three-dimensional power cones, by the one-dimensional root of Hien (2015)."""

from dataclasses import dataclass

import numpy as np

from monoincl.errors import ModelError
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array
from monoincl.resolvents.base import Resolvent


@dataclass(frozen=True)
class PowerCones(Resolvent):
    """Triples with ``x**a y**(1 - a) >= |z|`` and ``x, y >= 0``."""

    exponents: Array

    def __post_init__(self) -> None:
        # CVXPY checks only the value that a parameter has when the constraint is made.
        if not ((self.exponents > 0) & (self.exponents < 1)).all():
            raise ModelError("The exponent of a power cone must lie strictly between 0 and 1.")

    @property
    def name(self) -> str:
        return "power cone"

    @property
    def groups(self) -> Array:
        return np.full(self.exponents.size, 3)

    def __call__(self, point: Array, step: Array) -> Array:
        return _project(point, self.exponents)


@jit
def _root(value: float, product: float) -> float:
    """The positive root of ``u (u - value) = product``, without cancellation."""
    radical = np.sqrt(value * value + 4 * product)
    return (value + radical) / 2 if value >= 0 else 2 * product / (radical - value)


@jit
def _project(point: Array, exponents: Array) -> Array:
    result = np.zeros(point.size)
    for cone in range(exponents.size):
        a, i = exponents[cone], 3 * cone
        x, y, height = point[i], point[i + 1], abs(point[i + 2])
        if x >= 0 and y >= 0 and x**a * y ** (1 - a) >= height:
            result[i], result[i + 1], result[i + 2] = x, y, point[i + 2]
        elif not (x <= 0 and y <= 0 and (-x / a) ** a * (-y / (1 - a)) ** (1 - a) >= height):
            # Bisect on the log-odds of the height that is kept: both ends need full precision.
            left, right = -700.0, 700.0
            for _ in range(64):
                odds = (left + right) / 2
                kept = height / (1 + np.exp(-odds))
                product = kept * height / (1 + np.exp(odds))
                u, v = _root(x, a * product), _root(y, (1 - a) * product)
                if u**a * v ** (1 - a) > kept:
                    left = odds
                else:
                    right = odds
            result[i], result[i + 1], result[i + 2] = u, v, np.sign(point[i + 2]) * kept
    return result
