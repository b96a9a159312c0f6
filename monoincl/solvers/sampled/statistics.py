"""From measured noise to a bound on the residual that holds with 95% confidence."""

from collections.abc import Sequence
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
    push: Array  # the force that moved the point there

    @classmethod
    def of(cls, count: int, point: Array, mean: Array, push: Array | None = None) -> "Tally":
        zeros = np.zeros(point.size)
        return cls(count, point, mean, zeros, zeros, zeros if push is None else push)

    def __add__(self, other: "Tally") -> "Tally":
        share = other.count / (self.count + other.count)
        move, change, rest = other.point - self.point, other.mean - self.mean, 1 - share
        return Tally(
            self.count + other.count,
            self.point + share * move,
            self.mean + share * change,
            rest * (self.variance + share * move**2) + share * other.variance,
            rest * (self.covariance + share * move * change[:-1]) + share * other.covariance,
            rest * self.push + share * other.push,
        )


def pooled(tallies: Sequence[Tally]) -> Tally:
    return sum(tallies[1:], tallies[0])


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


def unseen_events(count: float) -> float:
    """The rule of three: an event rarer than this may not have shown itself in `count` draws."""
    return 3 / count
