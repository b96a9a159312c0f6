"""All draws so far, as one estimate of the sampled terms at any point near the answer.

A model of the mean serves as a control variate. Each batch is evaluated once, at the answer of its
time, and only its difference from the model there is kept. The model plus the mean of these
differences is as accurate as the mean of all draws, in memory that does not grow with them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.sampling.batches import Estimate


@dataclass(frozen=True)
class Visit:
    """The difference of `count` draws from the model, near `point`.

    The first row of `table` is its mean, and the others are each replicate's error.
    """

    count: int
    point: Array
    table: Array
    work: Array | float = 0.0  # the covariance of each row with its entry of the point

    @classmethod
    def of(cls, point: Array, batch: Estimate, model: Array) -> Visit:
        return cls(batch.count, point, table_of(batch) - model)

    def __add__(self, other: Visit | None) -> Visit:
        if other is None:
            return self
        share = other.count / (self.count + other.count)
        move, change = other.point - self.point, other.table - self.table
        work = (1 - share) * (self.work + share * move * change[0, :-1]) + share * other.work
        return Visit(
            self.count + other.count, self.point + share * move, self.table + share * change, work
        )


def table_of(estimate: Estimate) -> Array:
    return np.vstack([estimate.mean, estimate.errors])
