"""From measured noise to a bound on the residual that holds with 95% confidence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from monoincl.numerics.matrices import Array

# Of each bound: 95%, with room for looking after every batch.
CONFIDENCE = 0.975


@dataclass(frozen=True)
class BatchMean:
    """Batch means and the points where they were taken, weighted by their draws."""

    count: int
    point: Array
    mean: Array
    variance: Array  # of each entry of the point
    covariance: Array  # of each entry of the point with its row of the mean
    push: Array  # the force that moved the point there

    @classmethod
    def of(cls, count: int, point: Array, mean: Array, push: Array | None = None) -> "BatchMean":
        zeros = np.zeros(point.size)
        return cls(count, point, mean, zeros, zeros, zeros if push is None else push)

    def __add__(self, other: "BatchMean") -> "BatchMean":
        share = other.count / (self.count + other.count)
        move, change, rest = other.point - self.point, other.mean - self.mean, 1 - share
        return BatchMean(
            self.count + other.count,
            self.point + share * move,
            self.mean + share * change,
            rest * (self.variance + share * move**2) + share * other.variance,
            rest * (self.covariance + share * move * change[:-1]) + share * other.covariance,
            rest * self.push + share * other.push,
        )


def pooled(pools: Sequence[BatchMean]) -> BatchMean:
    return sum(pools[1:], pools[0])


def spread(deviations: Array) -> Array:
    """The standard deviation of one draw, row by row."""
    return np.sqrt((deviations**2).mean(axis=0))


def skew_allowance(errors: Array) -> float:
    """The factor that widens Student's interval where a long tail leads these replicates' error.

    Stratified draws remove the error of a law's bulk, and leave that of its last strata. With twice
    the skewness, 16 replicates cover 94% to 96% from normal errors to those of ``exp(2 Z)``.
    """
    centered = errors - errors.mean()
    scale = float(spread(centered))
    return max(1.0, 2 * abs(float(np.mean((centered / scale) ** 3)))) if scale > 0 else 1.0


def norm_quantile(errors: Array) -> float:
    """A bound on the norm of an error that is like each of these rows."""
    return float(np.sqrt(quadratic_quantile(errors @ errors.T)))


def quadratic_quantile(products: Array) -> float:
    """A bound on a quadratic form of an error, from its bilinear form on pairs of replicates.

    The form is taken as a scaled chi-square (Satterthwaite), over an estimated variance.
    """
    count, mean = len(products), float(np.abs(products.diagonal()).mean())
    if not mean > 0:
        return mean
    squares = ((products + products.T) / (2 * mean)) ** 2
    # Replicates that sum to zero overlap by chance, which is no sign of few degrees of freedom.
    overlap = (squares.sum() - squares.trace()) / max(count * (count - 1), 1) - count**-2.0
    freedom = 1 / np.clip(overlap, 1 / count**2, 1.0)
    return float(mean * special.fdtri(freedom, freedom * max(count - 1, 1), CONFIDENCE))


def unseen_events(count: float) -> float:
    """The rule of three: an event rarer than this may not have shown itself in `count` draws."""
    return 3 / count
