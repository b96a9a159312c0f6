"""From measured noise to a bound on the residual that holds with 95% confidence."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from monoincl.numerics.matrices import Array

KEPT_DEVIATIONS = 256


@dataclass(frozen=True)
class Tally:
    """Batch means and the points where they were taken, weighted by their draws."""

    count: int
    point: Array
    mean: Array
    variance: Array  # of each entry of the point
    covariance: Array  # of each entry of the point with its row of the mean

    @classmethod
    def of(cls, count: int, point: Array, mean: Array) -> "Tally":
        return cls(count, point, mean, np.zeros(point.size), np.zeros(point.size))

    def __add__(self, other: "Tally") -> "Tally":
        share = other.count / (self.count + other.count)
        move, change, rest = other.point - self.point, other.mean - self.mean, 1 - share
        return Tally(
            self.count + other.count,
            self.point + share * move,
            self.mean + share * change,
            rest * (self.variance + share * move**2) + share * other.variance,
            rest * (self.covariance + share * move * change[:-1]) + share * other.covariance,
        )


def spread(deviations: Array) -> Array:
    """The standard deviation of one draw, row by row."""
    return np.sqrt((deviations**2).mean(axis=0))


def norm_quantile(deviations: Array) -> float:
    """The 95% point of the norm of one draw's noise, with room for looking more than once.

    The squared norm is taken as a scaled chi-square (Satterthwaite), over an estimated variance.
    """
    tall = len(deviations) > deviations.shape[1]
    gram = deviations.T @ deviations if tall else deviations @ deviations.T
    count = len(deviations)
    variance = np.trace(gram) / count
    if not variance > 0:
        return float(variance)
    freedom = count**2 / ((gram / variance) ** 2).sum()
    return float(np.sqrt(variance * special.fdtri(freedom, freedom * max(0.9 * count, 1), 0.975)))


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


def unseen_events(count: float) -> float:
    """The rule of three: an event rarer than this may not have shown itself in `count` draws."""
    return 3 / count
