"""The latest stretches of a run of iterates: their average, and how far to trust it."""

from collections.abc import Callable

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Answer
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.statistics import BatchMean, pooled
from monoincl.solvers.stopping.residual import Candidate
from monoincl.solvers.stopping.sampled_residual import RowSizes, SampledResidual

_SHARES = (0.25, 0.55, 0.9)  # of all draws, for the averages that compete
_KEPT, _GROUPS, _RECENT = 48, 16, 6


class Tail:
    def __init__(self) -> None:
        self.stretches: list[BatchMean] = []
        self.count = 0

    def add(self, step: BatchMean) -> None:
        self.count += step.count
        if self.stretches and self.stretches[-1].count < self.count / _KEPT / 2:
            self.stretches[-1] += step
            return
        self.stretches.append(step)
        self.stretches = self.candidates()[-1]
        if len(self.stretches) > _KEPT:
            counts = np.array([stretch.count for stretch in self.stretches])
            at = int(np.argmin((counts[1:] + counts[:-1])[:-1]))
            self.stretches[at : at + 2] = [pooled(self.stretches[at : at + 2])]

    def candidates(self) -> list[list[BatchMean]]:
        behind = np.cumsum([stretch.count for stretch in reversed(self.stretches)])
        lengths = {int(np.searchsorted(behind, share * self.count)) + 1 for share in _SHARES}
        return [self.stretches[-length:] for length in sorted(lengths)]


class Window:
    """The answer that these stretches give. `settle` takes their average to a point to report."""

    def __init__(
        self,
        stretches: list[BatchMean],
        settle: Callable[[BatchMean], Candidate],
        sizes: RowSizes,
        deviations: Array,
        affine: bool,
    ) -> None:
        self.stretches, self.sizes, self.affine = stretches, sizes, affine
        self.pool = pool = pooled(stretches)
        found = settle(pool)
        self.measure = measure = SampledResidual(sizes, found.point, found.element, deviations)
        self.noise, self.drift = measure.noise(pool.count), measure.size(pool.push)
        self.slopes = np.abs(pool.covariance) / np.maximum(pool.variance, 1e-300)
        move = found.point - pool.point
        self.residual = found.value + pool.mean[:-1] + found.element
        bound = self.noise + measure.known(self.residual)
        bound += measure.displacement(move, self.slopes)
        bound += 0.0 if affine else measure.mean_scatter(pool)
        enlargement = float(pool.covariance.sum())
        self.answer = Answer(
            found.point,
            found.element,
            max(bound, statistics.unseen_events(pool.count)),
            pool.mean[-1] - max(enlargement, 0.0) / 2,
            float(np.hypot(measure.value_error(pool.count), enlargement / 2)),
            self._errors,
        )

    def is_steady(self, tol: float) -> bool:
        """The error bars hold only once the average has stopped travelling."""
        return len(self.stretches) >= _GROUPS // 2 and self.drift <= max(self.noise, 0.1 * tol)

    def coming_scatter(self, covariance: Array) -> Array:
        """Each entry's scatter, once the pool has caught up with this covariance."""
        recent = pooled(self.stretches[-_RECENT:])
        share = covariance / np.maximum(np.abs(recent.covariance), 1e-300)
        return self.measure.scatter(recent) * np.minimum(share, 1.0)

    def scatter_of_one_draw(self) -> float:
        """Steps at the limit of stability scatter by this, over the size of the batch."""
        return 0.25 * np.sqrt(self.sizes.coupling) * self.measure.size(self.measure.spread) ** 2

    def sluggish(self, negligible: float) -> Array:
        """A mask of the entries that move too slowly to cancel their noise."""
        noise = self.measure.spread / np.sqrt(self.pool.count)
        return np.abs(self.pool.push) > 0.3 * noise + negligible * self.measure.rows

    def _errors(self) -> Array:
        # Where the mean bends, the iterates lean to one side: at a kink, as far as they scatter.
        lean = np.sqrt(self.pool.variance) * (not self.affine)
        if not self.sizes.mean_is_nonsmooth:
            bend = np.sqrt(self.sizes.coupling) * self.slopes * lean / self.measure.rows
            lean *= np.minimum(bend, 1.0)
        # An entry that lags behind its noise shows too little of it.
        pool, rows, noise = (
            self.pool,
            self.measure.rows,
            self.measure.spread / self.pool.count**0.5,
        )
        measured = np.abs(pool.covariance) > 4 * noise * np.sqrt(pool.variance)
        slopes = np.maximum(self.slopes * measured, rows / self.sizes.local.reach(pool.point))
        lean = np.hypot(lean, pool.push / slopes)
        errors = _batch_means(self.stretches)
        return errors + lean * np.random.default_rng(0).choice([-1.0, 1.0], errors.shape)


def _batch_means(stretches: list[BatchMean]) -> Array:
    """Draws of the average's error, widened where neighbours are alike, as under a trend."""
    if len(stretches) < 5:
        return np.sqrt(pooled(stretches).variance)[None]
    groups = np.array_split(np.arange(len(stretches)), min(_GROUPS, len(stretches)))
    pools = [pooled(stretches[at[0] : at[-1] + 1]) for at in groups]
    counts, points = np.array([t.count for t in pools]), np.array([t.point for t in pools])
    shares, size = counts / counts.sum(), len(groups)
    errors = (points - shares @ points) * np.sqrt(shares * size / (size - 3))[:, None]
    likeness = (errors[1:] * errors[:-1]).sum(axis=0) / np.maximum((errors**2).sum(axis=0), 1e-300)
    # The second term undoes the downward bias of a short series' autocorrelation.
    likeness = np.clip(likeness + (1 + 4 * likeness) / size, 0.0, 0.95)
    return errors * np.sqrt((1 + likeness) / (1 - likeness))
