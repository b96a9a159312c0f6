"""The stopping rule of a sampled model: each part of the error, as a share of its rows' sizes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.gauge import Gauge
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler
from monoincl.solvers.sampled.statistics import Tally
from monoincl.solvers.sampled.surrogate import Surrogate


@dataclass
class RowSizes:
    """`unseen` is the size of the random linear terms that the gauge's model leaves out."""

    gauge: Gauge
    unseen: Array | float = 0.0


def probed_sizes(sampler: Sampler, parts: Sequence[Part], point: Array, base: Estimate) -> RowSizes:
    """Row sizes from the terms of single draws, where `base` is the estimate on these parts.

    The slope of the mean would not do: beside a kink it is so steep that any residual would look
    small. Of a narrow and a wide difference, the smaller cannot be inflated by a jump.
    """
    certain = sampler.run.program.certain
    nothing = mx.from_entries([], (point.size, point.size))
    forces = np.abs(base.mean[:-1]) + statistics.spread(base.deviations)[:-1]

    def response(direction: Array) -> Array:
        changes = []
        for width in (1e-7, 0.5):
            ends = [np.clip(point + s * width * direction, *certain.T.domain) for s in (1, -1)]
            end = np.where(np.abs(ends[0] - point) > 0.9 * np.abs(ends[1] - point), *ends)
            try:
                changes.append(np.abs(sampler.again(parts, [end])[0].mean - base.mean) / width)
            except SecondStageFailure:
                return np.zeros(point.size)
        return mx.finite_part(np.fmin(*changes))[:-1]

    # The part of a draw that is constant in the point is no larger than its value plus its growth.
    constant = np.abs(base.mean[:-1]) + response(point)
    gauge = Gauge(Surrogate(certain, point, np.maximum(constant, forces), nothing), point)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], point.size)
    return RowSizes(gauge, response(signs * gauge.reach(point)))


class Yardstick:
    def __init__(self, sizes: RowSizes, point: Array, element: Array, deviations: Array) -> None:
        self.gauge, self.point = sizes.gauge, point
        self.deviations = deviations[:, : point.size]
        self.spread = statistics.spread(self.deviations)
        plain, whole = sizes.gauge.rows(point, element)
        self.plain = plain + self.spread
        self.rows = np.maximum(whole + sizes.unseen + self.spread, 1e-300)
        self.noisy = max(np.count_nonzero(self.spread), 1)

    def size(self, errors: Array) -> float:
        """The root mean square of relative errors. Rows without noise do not dilute it."""
        return float(np.linalg.norm(errors / self.rows) / np.sqrt(self.noisy))

    def known(self, residual: Array) -> float:
        """As for exact models, the gap counts too: far along a ray, all rows are large."""
        sizes, floor = np.abs(self.point), (1e-2 * self.gauge.size(0 * self.point)) ** 2
        gap = sizes @ np.abs(residual) / (sizes @ self.plain + floor)
        worst = np.abs(residual / self.rows).max()
        measure = float(np.max([self.size(residual), worst / 10, gap]))
        return measure if measure == measure else np.inf

    def noise(self, count: float) -> float:
        """What `size` of the error of a mean of `count` draws stays below, with 95% confidence."""
        return statistics.norm_quantile(self.deviations / self.rows) / np.sqrt(self.noisy * count)

    def scatter(self, tally: Tally) -> Array:
        """Values taken at scattered points only lie in an enlargement of V at their mean.

        Each entry's enlargement is set against its size, or the way over which V changes by the
        noise of one draw.
        """
        enlargement = np.abs(tally.covariance)
        natural = self.spread**2 * tally.variance / np.maximum(enlargement, 1e-300)
        return enlargement / np.maximum(self.gauge.reach(self.point) * self.rows + natural, 1e-300)

    def mean_scatter(self, tally: Tally) -> float:
        return float(np.linalg.norm(self.scatter(tally)) / np.sqrt(self.noisy))
