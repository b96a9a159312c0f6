"""The residual of a sampled model without its Jacobian, as a share of its rows' sizes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.backward.surrogate import Surrogate
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.batches import Sampler, has_ties
from monoincl.solvers.sampling.parts import Part
from monoincl.solvers.sampling.statistics import BatchMean
from monoincl.solvers.stopping.residual import LocalScale

_FEW = 16
_AT_KINKS = 0.2  # a scatter of this share of the point counts in full
_EXACT = 1e-9  # noise below this share of the rows is rounding


@dataclass
class RowSizes:
    local: LocalScale
    unseen: Array | float = 0.0  # the random linear terms that the local's model leaves out
    coupling: float = 1.0  # how many entries of the point one random row reads
    mean_is_nonsmooth: bool = False  # the mean itself may have kinks


def probed_sizes(sampler: Sampler, parts: Sequence[Part], point: Array) -> RowSizes:
    """Row sizes from the terms of single draws.

    The slope of the mean would not do: beside a kink it is so steep that any residual would look
    small. Of a narrow and a wide difference, the smaller cannot be inflated by a jump.
    """
    certain, base = sampler.run.program.certain, sampler.again(parts, [point])[0]
    nothing = mx.from_entries([], (point.size, point.size))
    rng, mean = np.random.default_rng(0), base.mean[:-1]

    def change(move: Array) -> Array:
        ends = [np.clip(end, *certain.T.domain) for end in (point + move, point - move)]
        end = np.where(np.abs(ends[0] - point) > 0.9 * np.abs(ends[1] - point), *ends)
        return np.abs(sampler.probe(parts, end) - mean)

    def response(direction: Array) -> Array:
        narrow, wide = (change(width * direction) / width for width in (1e-9, 0.5))
        return mx.finite_part(np.minimum(narrow, wide))

    # The part of a draw that is constant in the point is no larger than its value plus its growth.
    constant = np.abs(mean) + response(point) + 0.01 * statistics.spread(base.deviations)[:-1]
    local = LocalScale(Surrogate(certain, point, constant, nothing), point)
    direction = rng.choice([-1.0, 1.0], point.size) * local.reach(point)
    sizes, reads = RowSizes(local, response(direction)), sampler.random.inputs()
    sizes.mean_is_nonsmooth = sampler.random.kinked and has_ties(parts)
    if reads.sum() > 2 * _FEW:
        moved = reads & (np.cumsum(reads) % _FEW == 0)
        still = (change(0.5 * direction * moved)[reads & ~moved] == 0).mean()
        sizes.coupling = min(1 - _FEW * np.log(max(still, 1e-300)), reads.sum())
    return sizes


class SampledResidual:
    def __init__(self, sizes: RowSizes, point: Array, element: Array, deviations: Array) -> None:
        self.local, self.sizes, self.point = sizes.local, sizes, point
        self.deviations, self.of_objective = deviations[:, :-1], deviations[:, -1]
        self.spread = statistics.spread(self.deviations)
        plain, whole = sizes.local.rows(point, element)
        self.plain = plain + self.spread
        self.rows = np.maximum(whole + sizes.unseen + self.spread, 1e-300)
        self.noisy = max(int(np.count_nonzero(self.spread)), 1)

    def size(self, errors: Array) -> float:
        """The root mean square of relative errors. Rows without noise do not dilute it."""
        return float(np.linalg.norm(errors / self.rows) / np.sqrt(self.noisy))

    def known(self, residual: Array) -> float:
        """As for exact models, the gap counts too: far along a ray, all rows are large."""
        local, sizes = self.local, np.abs(self.point)
        within_data = min(local.scaling.largest / local.size(self.point), 1.0)
        terms = sizes @ (self.plain + 0.1 * within_data * self.rows)
        gap = sizes @ np.abs(residual) / (terms + (1e-2 * local.size(0 * sizes)) ** 2)
        worst = np.abs(residual / self.rows).max()
        valley = self._white(residual) * self.size(self.spread) / 20
        measure = float(np.max([self.size(residual), worst / 10, gap, valley]))
        return measure if measure == measure else np.inf

    def _white(self, errors: Array) -> float:
        """Errors against the noise, direction by direction.

        In a narrow valley, a point far from the solution has a residual that is small in every
        row. Only beside the small noise along the valley is it large.
        """
        return float(np.linalg.norm(self._whitener @ (errors / self.rows)))

    @cached_property
    def _whitener(self) -> Array:
        relative, noisy = self.deviations / self.rows, self.spread > 0
        if not (0 < 2 * self.noisy < len(relative) and np.isfinite(relative).all()):
            return np.zeros((0, self.rows.size))
        values, vectors = np.linalg.eigh(relative[:, noisy].T @ relative[:, noisy] / len(relative))
        kept = values > 1e-13 * values.max(initial=0.0)
        whitener = np.zeros((kept.sum(), self.rows.size))
        scales = np.sqrt(
            np.maximum(values[kept], max(_EXACT**2, 1e-8 * values.max(initial=0.0))) * kept.sum()
        )
        whitener[:, noisy] = vectors.T[kept] / scales[:, None]
        return whitener

    def noise(self, count: float) -> float:
        """What `size` of the error of a mean of `count` draws stays below, with 95% confidence."""
        return statistics.norm_quantile(self.deviations / self.rows) / np.sqrt(self.noisy * count)

    def value_error(self, count: float) -> float:
        """The optimal value moves with the Lagrangian, so sampled constraints count too."""
        prices = self.point * self.local.model.is_dual
        return float(statistics.spread(self.of_objective - self.deviations @ prices) / count**0.5)

    def scatter(self, pool: BatchMean) -> Array:
        """Values taken at scattered points only lie in an enlargement of V at their mean.

        A smooth mean errs by the square of its relative change over the scatter, and one with
        kinks by that change itself. At a kink the change never shrinks, so a scatter that is
        tiny beside the entry's size counts as small too.
        """
        scatter, reach = np.sqrt(pool.variance), self.local.reach(self.point)
        enlargement = np.abs(pool.covariance) / self.rows
        change = enlargement / np.maximum(scatter, 1e-300)
        way = scatter / np.maximum(change, 1e-100) + _AT_KINKS / 2 * reach
        # The scatter of all entries that a row reads adds up in it.
        smooth = np.sqrt(self.sizes.coupling) * enlargement / way
        return np.maximum(
            smooth, self.sizes.mean_is_nonsmooth * enlargement / (scatter + _AT_KINKS * reach)
        )

    def displacement(self, move: Array, slopes: Array) -> float:
        """The error of taking the random part as unchanged by `move`, given its own slopes."""
        tiny = self.sizes.mean_is_nonsmooth * _AT_KINKS * self.local.reach(self.point)
        return self.size(slopes * move**2 / np.maximum(np.abs(move) + tiny, 1e-300))

    def mean_scatter(self, pool: BatchMean) -> float:
        return float(np.linalg.norm(self.scatter(pool)) / np.sqrt(self.noisy))
