"""The sampled terms near the present point: their estimate, their Jacobian and their scale."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers import settings
from monoincl.solvers.backward.hull_boxes import within_known_points
from monoincl.solvers.backward.surrogate import Surrogate
from monoincl.solvers.driver import Run
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.batches import Estimate, Sampler, require_finite
from monoincl.solvers.sampling.buffer import Buffer, fits_in_memory, graph_has_jacobian
from monoincl.solvers.sampling.pool import Visit, table_of
from monoincl.solvers.stopping.residual import LocalScale

_LARGEST_SCALED = 300  # a larger dense Jacobian is scaled by its diagonal
_UNIT_CHANGE = 10.0  # slopes beside kinks vary wildly, and damping needs a metric that holds still
# A sampled constraint bends the model as if its price were at least this share of a typical one.
_PRICE_DECAY, _LEAST_PRICE = 4.0, 1e-6
_GRANULE = 0.7
_DISTRUST = 0.25  # of a Jacobian from differences


def has_jacobian(run: Run) -> bool:
    """From the graph, or else from differences that the budget can afford."""
    random, left = run.program.random, run.draws_left
    assert random is not None
    reads = int(random.inputs().sum())
    if graph_has_jacobian(random):
        return left > 0 and fits_in_memory(random)
    needed = settings.SIMULATIONS_PER_ENTRY * reads if random.simulators else 2 * reads + 16
    affordable = reads * random.cost * settings.FIRST_BUFFER <= settings.DIFFERENCE_WORK
    return reads <= settings.MOST_DIFFERENCED and left >= needed and affordable


class LocalModel:
    """`table` holds the estimate at `point` in its first row, and the replicates' errors below.

    It is the buffer's smoothed mean plus the pooled differences of all draws from that. Where the
    buffer is costly to evaluate, its linearization takes its place once fresh draws stream in.
    """

    def __init__(self, sampler: Sampler, point: Array) -> None:
        self.sampler, self.random, self.certain = (
            sampler,
            sampler.random,
            sampler.run.program.certain,
        )
        self.buffer = Buffer(sampler, point)
        self.point = point = self.buffer.centered(point)
        self.priced = self.certain.is_dual & self.random.touched
        # Of the objective's slope beside each row of V.
        self._signs = 1.0 * ~self.certain.is_dual
        if sampler.run.program.kind == "saddle":
            self._signs[sampler.run.program.players[1]] = -1.0
        self.has_prices = bool(self.priced.any())
        self.forget_draws()
        self._shift = np.zeros(point.size + 1)
        self.first: LocalScale | None = None
        self.units, self.reach, self._prices = np.ones(point.size), np.abs(point) + 1, 0 * point
        self.linearize(None)
        if self.has_prices:
            self._prices = self.priced * self.local.scaling.typical * self.units
            self.first = None
            self.linearize(None)

    def forget_draws(self) -> None:
        self._own: Visit | None = None
        self._fresh: Visit | None = None
        self.pooled: Visit | None = None
        self._granules: list[Array] = []

    @property
    def count(self) -> int:
        return self.buffer.count if self.pooled is None else self.pooled.count

    @property
    def noisy_rows(self) -> int:
        return max(int(np.count_nonzero(self.draws[:-1])), 1)

    def relative(self, errors: Array | float) -> float:
        """The root mean square of relative errors. Rows without noise do not dilute it."""
        return float(np.linalg.norm(errors / self.rows) / np.sqrt(self.noisy_rows))

    def at(self, point: Array) -> Array:
        """The table there. It is NaN where a second stage has no solution."""
        if self.pooled is not None and not self.buffer.is_analytic:
            change = np.append(self.slope @ (point - self.pooled.point), 0.0)
            signs = np.append(1.0, _DISTRUST * (-1.0) ** np.arange(len(self.pooled.table) - 1))
            return self.pooled.table + np.outer(signs, change)
        if (estimate := self.buffer.model_at(point)) is None:
            return self.table * np.nan
        return table_of(estimate) + self._tilt()

    def move(self, point: Array, table: Array) -> None:
        self.point, self.table = point, table
        self._prices = np.maximum(self._prices / _PRICE_DECAY, self._least_prices())

    def center_thresholds(self) -> None:
        """To be followed by `linearize`."""
        self.point = self.buffer.centered(self.point)

    def linearize(self, residual: Array | None, *, choose: bool = True) -> None:
        """Renew the bands, the estimate and the Jacobian at the point."""
        point, buffer = self.point, self.buffer
        if choose:
            buffer.measure_bands(point, frozen=self.pooled is not None)
        if self.pooled is None:
            estimate = buffer.model_at(point) or self.sampler.again(buffer.parts, [point])[0]
            self.table = table_of(require_finite(estimate))
            if buffer.kinks and self.has_prices and (self.first is None or not choose):
                # Smoothing raises a constraint's value, so it is moved back onto the true one.
                (exact,) = self.sampler.again(buffer.parts, [point])
                self._shift = (exact.mean - estimate.mean) * np.append(self.priced, False)
            self.table[0] += self._shift
            self.draws = statistics.spread(buffer.spread(point, estimate))
        elif buffer.kinks:
            self.table = self.at(point)
        if residual is None:
            residual = self.certain.V(point) + self.table[0, :-1]
        self.slopes = buffer.slopes(self._bent(point), self.reach, residual)
        self.slope, self.linearized_at = self.slopes.matrix, point
        if self.pooled is None:
            self._rescale()
        self.measure_rows(0 * point)

    def slope_for_errors(self, point: Array) -> Matrix:
        return (
            self.buffer.slopes_for_errors(self._bent(point)).matrix
            if self.buffer.kinks
            else self.slope
        )

    def measure_rows(self, element: Array) -> None:
        """The size of each row's terms, plus one draw's noise. The slope of a mean of kinks is no
        term of any draw, and is so steep at an atom that every residual would look small."""
        mean = self.table[0, :-1]
        rows = np.abs(element) + self.certain.magnitude(self.point) + np.abs(mean) + self.draws[:-1]
        self.reach = self.local.reach(self.point)
        try:
            rows += abs(mx.finite_part(self.certain.jacobian(self.point))) @ self.reach
        except mx.TooDense:
            rows += np.abs(self.certain.V(self.point))
        if not self.random.kinked:
            slope, reach = self.slope, self.reach
            terms = slope.sizes_times(reach) if isinstance(slope, Factored) else abs(slope) @ reach
            # A simulator may hide kinks.
            rows += np.minimum(terms, self.draws[:-1]) if self.random.simulators else terms
        # A row may be all zeros at the solution, as that of a threshold whose limit is slack.
        self.rows = np.maximum(
            rows, _LEAST_PRICE * np.median(rows * self.reach) / self.reach + 1e-300
        )

    def value(self) -> float:
        """The objective's random part, with each visit's slope where it is not the model's."""
        if self.pooled is None:
            return float(self.table[0, -1])
        move = (self.point - self.pooled.point) * self._signs
        value = (
            self.table[0, -1]
            + self.pooled.table[0, :-1] @ move
            - np.sum(self.pooled.work * self._signs) * (1.0 if self.buffer.is_analytic else 0.5)
        )
        return float(
            value
            + (not self.buffer.is_analytic)
            * move
            @ (self.slope @ (self.point - self.pooled.point))
            / 2
        )

    def errors(self) -> Array:
        """Each replicate's. Stratified ones may all agree by chance, where a single draw in each
        could differ. So they are raised to the error of such a draw, as earlier batches showed it.
        """
        errors = self.table[1:]
        if not self.sampler.design.stratified or not self._granules:
            return errors
        granule = np.sqrt(np.mean(np.square(self._granules), axis=0))
        unseen = self.random.kinked * self.draws * statistics.unseen_events(self.count)
        least = np.maximum(_GRANULE * granule / self.count, unseen)
        missing = np.sqrt(np.maximum(least**2 - statistics.spread(errors) ** 2, 0.0))
        return errors + missing * np.random.default_rng(0).choice([-1.0, 1.0], errors.shape)

    def add_buffer(self) -> None:
        """Count the buffer's own draws, with their kinks, as a visit at the present point."""
        buffer, point = self.buffer, self.point
        if self.pooled is None:
            self._granules.append(statistics.spread(self.table[1:]) * buffer.count)
        if not buffer.is_analytic:
            self._own = Visit(buffer.count, point, self.table)
        elif buffer.kinks:
            (own,) = self.sampler.again(buffer.parts, [point], bands=buffer.bands_for_draws())
            self._own = Visit.of(point, own, self._model_alone())
        else:
            self._own = Visit(buffer.count, point, 0 * self.table)
        self._pool()

    def add_batch(self, batch: Estimate) -> None:
        visit = Visit.of(self.point, batch, self._model_alone())
        self._fresh = visit + self._fresh
        self._granules.append(statistics.spread(batch.errors) * batch.count)
        if not self.sampler.design.stratified:
            share = batch.count / (self.count + batch.count)
            self.draws = np.sqrt(
                (1 - share) * self.draws**2 + share * (batch.deviations**2).mean(0)
            )
        self._pool()

    def replace_draws(self, batch: Estimate) -> None:
        """By a batch of few calls, whose noise is taken from the earlier ones."""
        assert self.pooled is not None
        errors = self.pooled.table[1:] * np.sqrt(self.pooled.count / batch.count)
        self._own, self._fresh = (
            Visit(batch.count, self.point, np.vstack([batch.mean, errors])),
            None,
        )
        self._pool()

    def _model_alone(self) -> Array:
        """An affine model needs no subtracting: its visits are kept with their mean point."""
        if not self.buffer.is_analytic:
            return 0 * self.table
        return self.table - self._tilt()

    def _tilt(self) -> Array:
        if self.pooled is None:
            return np.outer(np.arange(len(self.table)) == 0, self._shift)
        return self.pooled.table

    def _pool(self) -> None:
        assert self._own is not None
        model, self.pooled = self._model_alone(), self._own + self._fresh
        self.table = model + self.pooled.table if self.buffer.is_analytic else self.at(self.point)

    def _least_prices(self) -> Array:
        return _LEAST_PRICE * self.priced * self.local.size(self.point) * self.units

    def _bent(self, point: Array) -> Array:
        if not self.buffer.is_analytic:
            return point
        return np.where(self.priced & (point >= 0), np.maximum(point, self._prices), point)

    def _rescale(self) -> None:
        slope = self.slope
        if isinstance(slope, Factored):
            slope = mx.add_diagonal(slope.base, slope.diagonal() - slope.base.diagonal())
        elif mx.is_dense(slope) and len(slope) > _LARGEST_SCALED:
            is_dual = self.certain.is_dual
            kept = is_dual[:, None] | is_dual | np.eye(is_dual.size, dtype=bool)
            slope = mx.sparse(slope * kept) if slope.diagonal()[~is_dual].all() else slope
        model = Surrogate(self.certain, self.point, self.table[0, :-1], slope)
        self.local = LocalScale(within_known_points(model, self.point, curved=True), self.point)
        most = np.inf if self.first is None else _UNIT_CHANGE
        self.units = np.clip(self.local.units, self.units / most, self.units * most)
        self.first = self.first or self.local
