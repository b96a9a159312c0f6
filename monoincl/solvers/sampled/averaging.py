"""Forward-backward-forward with one batch for both evaluations, and an average of its tail.

It needs no Jacobian and no smoothness, so it serves large models and means with kinks.
"""

from dataclasses import dataclass

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Answer
from monoincl.solvers.gauge import Gauge
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.batches import Estimate, Sampler, require_finite
from monoincl.solvers.sampled.surrogate import FixedSample


@dataclass
class _Stretch:
    """Sums over consecutive iterations, weighted by their draws."""

    count: int
    point: Array
    element: Array
    residual: Array
    pairing: float = 0.0
    objective: float = 0.0


def sample_gauge(sampler: Sampler, point: Array, count: int) -> tuple[Gauge, Estimate]:
    parts = sampler.kept(count, 8)
    base = require_finite(sampler.again(parts, [point])[0])
    forces = np.abs(base.mean[:-1]) + statistics.spread(base.deviations)[:-1]
    model = FixedSample(
        sampler.run.program.certain, lambda x: sampler.again(parts, [x])[0].mean[:-1], forces
    )
    return Gauge(model, point), base


class Averaging:
    def __init__(self, sampler: Sampler, start: Array, pieces: Auto, inspector: Inspector) -> None:
        self.sampler, self.run, self.certain = sampler, sampler.run, sampler.run.program.certain
        random, self.state, self.pieces = sampler.random, start, pieces
        self.rough = random.kinked or bool(random.simulators)
        share = self.run.draws_left / (150 if random.simulators else 400)
        self.first_batch = int(np.clip(share, 2, 256))
        self.gauge, base = sample_gauge(sampler, start, self.first_batch)
        self.deviations, units = base.deviations, self.gauge.units
        self.steps = 0.5 * (units**2 if pieces.scaling else np.full(units.size, units.min() ** 2))
        self.stretches: list[_Stretch] = []
        self.turn = self.gauged_at = 0

    def solve(self) -> str:
        while True:
            size = self.certain.size
            stretch = _Stretch(0, np.zeros(size), np.zeros(size), np.zeros(size))
            self.stretches.append(stretch)
            first, travelled, self.ratio = self.state, np.zeros(size), 0.0
            try:
                for _ in range(max(4, self.turn // 16)):
                    before = self.state
                    self._step(stretch)
                    travelled += np.abs(self.state - before)
                    if not np.abs(self.state).max() < 1e100:
                        return "diverged"
            finally:
                if stretch.count:
                    self._conclude()
            if self.run.best.residual <= self.run.tol > 0:
                return "solved"
            self._adapt(np.abs(self.state - first), travelled)

    def _step(self, stretch: _Stretch) -> None:
        sampler, certain, state = self.sampler, self.certain, self.state
        simulated = bool(sampler.random.simulators)
        count = min(self.first_batch * (1 + self.turn / 100), 4 * sampler.random.chunk)
        count = int(max(min(count, self.run.draws_left / (2 if simulated else 1)), 1))
        parts = sampler.kept(count, 4 if simulated else 2)
        batch = require_finite(sampler.again(parts, [state])[0])
        before = certain.V(state) + batch.mean[:-1]
        for _ in range(40):
            point = certain.T(state - self.steps * before, self.steps)
            change = certain.V(point) + sampler.again(parts, [point])[0].mean[:-1] - before
            ratio = np.sqrt(
                (self.steps * change)
                @ change
                / (((point - state) ** 2 / self.steps).sum() + 1e-300)
            )
            # One batch sees the jumps of a rough integrand, and would shrink the step to nothing.
            if (
                ratio <= (3.0 if self.rough else 0.8)
                or self.rough
                and self.turn > 20
                and ratio < np.inf
            ):
                break
            self.steps = self.steps * 0.5
        self.ratio = max(self.ratio, ratio)
        residual = (state - point) / self.steps
        self.state = np.clip(point - self.steps * change, *certain.T.domain)
        if self.rough:
            # The universal rule of Bach and Levy (2019), for each group of coordinates.
            reach = 0.3 * (np.abs(point) + 0.3 * self.gauge.size(point) * self.gauge.units)
            self.steps = self.steps / np.sqrt(
                1 + self._by_group((self.steps * change / reach) ** 2)
            )
        stretch.count += count
        stretch.point += count * point
        stretch.element += count * (residual - before)
        stretch.residual += count * residual
        stretch.pairing += count * (residual - before) @ point + count * before @ state
        stretch.objective += count * batch.mean[-1]
        if len(batch.deviations) > 1 and self.turn % (1 + self.turn // 200) == 0:
            self.deviations = np.vstack([self.deviations[-63:], batch.deviations[:1]])
        self.turn += 1
        self.run.tick(point)

    def _by_group(self, values: Array) -> Array:
        labels = self.certain.T.shared_steps
        return (np.bincount(labels, values) / np.bincount(labels))[labels]

    def _adapt(self, distance: Array, travelled: Array) -> None:
        """Lengthen steps that go straight, and shorten them where the scatter leads the error."""
        if self.rough:
            straight = self._by_group(distance) > 0.9 * self._by_group(travelled)
            growth = np.where(straight, 1.5, 0.85 if self.scatter_leads else 1.0)
        else:
            growth = np.array(0.85 if self.scatter_leads else 1.3 if self.ratio < 0.5 else 1.0)
        self.steps = self.steps * (growth if self.pieces.step_growth else np.minimum(growth, 1.0))
        affordable = (
            not self.sampler.random.simulators or self.run.draws_left > 200 * self.first_batch
        )
        if (
            self.turn > 4 * self.gauged_at + 10
            and affordable
            and self.run.draws_left > self.first_batch
        ):
            self.gauge, self.gauged_at = (
                sample_gauge(self.sampler, self.run.best.point, self.first_batch)[0],
                self.turn,
            )
            self.gauge.rows(self.run.best.point, self.run.best.element)

    def _conclude(self) -> None:
        counts = np.array([stretch.count for stretch in self.stretches])
        behind = np.cumsum(counts[::-1])
        lengths = {
            int(np.searchsorted(behind, share * self.run.samples)) + 1 for share in (0.2, 0.5, 0.85)
        }
        del self.stretches[: -max(lengths)]
        options = [self._answer(self.stretches[-length:]) for length in sorted(lengths)]
        self.run.best, self.scatter_leads = min(options, key=lambda option: option[0].residual)
        self.run.record(self.run.best.residual)

    def _answer(self, stretches: list[_Stretch]) -> tuple[Answer, bool]:
        count = sum(stretch.count for stretch in stretches)
        point, element, residual, pairing, objective = (
            sum(getattr(stretch, name) for stretch in stretches) / count
            for name in ("point", "element", "residual", "pairing", "objective")
        )
        point = np.clip(point, *self.certain.T.domain)
        rows = self.gauge.rows(point, element)[1]
        spread = statistics.spread(self.deviations)
        bias, noise = statistics.residual_bound(residual, self.deviations, count, rows)
        # The mean of the values lies in an enlargement of the operator at the mean of the points.
        enlargement = abs(pairing - residual @ point)
        scatter = enlargement / max(self.gauge.reach(point) @ rows, 1e-300)
        bound = max(bias + noise, scatter, 3 / count)

        def errors() -> Array:
            groups = np.array_split(np.arange(len(stretches)), min(10, len(stretches)))
            sizes = np.array([sum(stretches[i].count for i in group) for group in groups])[:, None]
            means = np.array([sum(stretches[i].point for i in group) for group in groups]) / sizes
            return (
                (means - point) * np.sqrt(sizes / count * len(groups) / (len(groups) - 3))
                if len(groups) > 3
                else means * np.nan
            )

        error = float(np.hypot(spread[-1] / np.sqrt(count), enlargement / 2))
        return Answer(
            point, element, bound, objective - enlargement / 2, error, errors
        ), scatter > bias + noise
