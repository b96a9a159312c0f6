"""From measured noise to a bound on the residual that holds with 95% confidence."""

import numpy as np
from scipy import special

from monoincl.numerics.matrices import Array

KEPT_DEVIATIONS = 256


def spread(deviations: Array) -> Array:
    """The standard deviation of one draw, row by row."""
    return np.sqrt((deviations**2).mean(axis=0))


def residual_bound(
    known: Array, deviations: Array, count: float, rows: Array
) -> tuple[float, float]:
    """The relative size of the `known` error, and the 95% point of the noise of a mean.

    The squared noise is taken as a scaled chi-square (Satterthwaite), over an estimated variance.
    """
    deviations = deviations[:, : rows.size]
    scale = np.maximum(rows + spread(deviations), 1e-300)
    relative = deviations / scale
    gram = relative @ relative.T
    noisy = max(np.count_nonzero(relative.any(axis=0)), 1)
    bias = float(np.sqrt(((known / scale) ** 2).sum() / noisy))
    variance = np.trace(gram) / len(gram)
    if not variance > 0:
        return bias, float(variance)
    freedom = variance**2 / (gram**2).mean()
    quantile = special.fdtri(freedom, freedom * max(0.9 * len(gram), 1), 0.975)
    return bias, float(np.sqrt(variance * quantile / noisy / count))


def enough_draws(count: float, tol: float) -> bool:
    """The rule of three: an event rarer than ``3 / count`` may not have shown itself yet."""
    return count * tol >= 3
