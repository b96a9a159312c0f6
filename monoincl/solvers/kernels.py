"""The vector updates of the recurrences, fused. On small models NumPy's overhead would lead.

NumPy makes each result, since Numba takes longer to return a small array than to fill it.
"""

import numpy as np

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array


def forward(x: Array, value: Array, step: float) -> Array:
    _forward(x, value, step, result := np.empty(x.size))
    return result


def toward(x: Array, target: Array, share: float) -> Array:
    """``(1 - share) x + share target``. A negative share extrapolates."""
    _add_difference(x, target, x, share, result := np.empty(x.size))
    return result


def corrected(y: Array, a: Array, b: Array, step: float) -> Array:
    _add_difference(y, a, b, step, result := np.empty(y.size))
    return result


def affine(augmented: Array, x: Array) -> Array:
    """``augmented @ [x, 1]``."""
    _affine(augmented, x, result := np.empty(x.size))
    return result


@jit
def _forward(x: Array, value: Array, step: float, result: Array) -> None:
    for i in range(x.size):
        result[i] = x[i] - step * value[i]


@jit
def _add_difference(x: Array, a: Array, b: Array, factor: float, result: Array) -> None:
    for i in range(x.size):
        result[i] = x[i] + factor * (a[i] - b[i])


@jit
def _affine(augmented: Array, x: Array, result: Array) -> None:
    if x.size + 1 != augmented.shape[1]:
        raise ValueError("V takes a vector of the shape of `model.start`.")
    for i in range(x.size):
        total = augmented[i, x.size]
        for j in range(x.size):
            total += augmented[i, j] * x[j]
        result[i] = total
