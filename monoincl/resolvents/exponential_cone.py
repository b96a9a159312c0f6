"""Exponential cones, by the one-dimensional root of Friberg (2023)."""

from dataclasses import dataclass

import numpy as np

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array
from monoincl.resolvents.base import Resolvent


@dataclass(frozen=True)
class ExponentialCones(Resolvent):
    """Triples with ``y exp(x / y) <= z`` and ``y > 0``, and their closure."""

    sizes: Array

    @property
    def name(self) -> str:
        return "exponential cone"

    @property
    def groups(self) -> Array:
        return self.sizes

    def __call__(self, point: Array, step: Array) -> Array:
        return _project(point)


@jit
def _project(point: Array) -> Array:
    result = np.zeros(point.size)
    for i in range(0, point.size, 3):
        x, y, z = point[i], point[i + 1], point[i + 2]
        if y > 0 and y * np.exp(x / y) <= z:
            result[i], result[i + 1], result[i + 2] = x, y, z
        elif x <= 0 and y <= 0:
            result[i], result[i + 2] = x, max(z, 0.0)
        elif not (x > 0 and x * np.exp(y / x - 1) <= -z):
            # The answer lies on the ray (r, 1, e^r). Bisect on asinh(r), as r may be huge.
            left = np.arcsinh(max(1 - y / x, -1e100) if x > 0 else -1e100)
            right = np.arcsinh(min(x / y, 1e100) if y > 0 else 1e100)
            for _ in range(64):
                middle = (left + right) / 2
                r = np.sinh(middle)
                decay = np.exp(-abs(r))
                rising, falling = (1.0, decay * decay) if r > 0 else (decay * decay, 1.0)
                gap = ((r - 1) * x + y) * rising - (x - r * y) * falling
                if gap > (r * (r - 1) + 1) * z * decay:
                    right = middle
                else:
                    left = middle
            a, b, c = (r * decay, decay, 1.0) if r > 0 else (r, 1.0, decay)
            length = max(a * x + b * y + c * z, 0.0) / (a * a + b * b + c * c)
            result[i], result[i + 1], result[i + 2] = length * a, length * b, length * c
    return result
