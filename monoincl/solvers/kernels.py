"""The vector updates of the recurrences, fused. On small models NumPy's overhead would lead."""

import numpy as np

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array


@jit
def forward(x: Array, value: Array, step: float) -> Array:
    result = np.empty(x.size)
    for i in range(x.size):
        result[i] = x[i] - step * value[i]
    return result


@jit
def toward(x: Array, target: Array, share: float) -> Array:
    """``(1 - share) x + share target``. A negative share extrapolates."""
    result = np.empty(x.size)
    for i in range(x.size):
        result[i] = x[i] + share * (target[i] - x[i])
    return result


@jit
def corrected(y: Array, a: Array, b: Array, step: float) -> Array:
    result = np.empty(y.size)
    for i in range(y.size):
        result[i] = y[i] + step * (a[i] - b[i])
    return result


@jit
def affine(augmented: Array, x: Array) -> Array:
    """``augmented @ [x, 1]``."""
    if x.size + 1 != augmented.shape[1]:
        raise ValueError("V takes a vector of the shape of `model.start`.")
    result = np.empty(x.size)
    for i in range(x.size):
        total = augmented[i, x.size]
        for j in range(x.size):
            total += augmented[i, j] * x[j]
        result[i] = total
    return result
