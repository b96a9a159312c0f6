"""Forward-backward-forward with one evaluation a step, and an average of its tail.

Each step's second evaluation serves as the next one's first, so every draw counts toward the
answer. It needs no Jacobian and no smoothness, so it serves large models and means with kinks.
"""

from dataclasses import dataclass

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Answer
from monoincl.solvers.gauge import Gauge

from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler, require_finite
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
    def __init__(self, sampler: Sampler, start: Array, pieces: Auto) -> None:
        self.sampler, self.run, self.certain = sampler, sampler.run, sampler.run.program.certain
        random, self.pieces = sampler.random, pieces
        self.rough = random.kinked or bool(random.simulators)
        share = self.run.draws_left / (100 if random.simulators else 400)
        self.batch = self.first_batch = float(np.clip(share, 1, 256))
        self.gauge, base = sample_gauge(sampler, start, int(max(self.batch / 4, 2)) if random.simulators else int(self.batch) + 1)
        self.deviations, units = base.deviations, self.gauge.units
        self.steps = 0.5 * (units**2 if pieces.scaling else np.full(units.size, units.min() ** 2))
        self.state = self.point = start
        self.value = self.certain.V(start) + base.mean[:-1]
        self.stretches: list[_Stretch] = []
        self.turn = self.gauged_at = 0
        self.leader = ""  # the largest part of the error: "noise", "drift" or "scatter"

    def solve(self) -> str:
        while True:
            size = self.certain.size
            stretch = _Stretch(0, np.zeros(size), np.zeros(size), np.zeros(size))
            first, travelled = self.point, np.zeros(size)
            self.ratio = 0.0
            try:
                for index in range(max(4, self.turn // 16)):
                    before = self.point
                    self._step(stretch, check=self.turn < 12 or index % 16 == 0)
                    travelled += np.abs(self.point - before)
                    if not np.abs(self.state).max() < 1e100:
                        return "diverged"
            finally:
                if stretch.count:
                    self.stretches.append(stretch)
                    self._conclude()
            if self.run.best.residual <= self.run.tol > 0:
                return "solved"
            self._adapt(np.abs(self.point - first), travelled)

    def _step(self, stretch: _Stretch, check: bool) -> None:
        sampler, certain = self.sampler, self.certain
        count = int(max(min(self.batch, self.run.draws_left), 1))
        pieces = 4 if sampler.random.simulators else 2
        if check and self.run.draws_left > 4 * count:
            point, batch = self._checked_point(sampler.kept(count, pieces))
        else:
            point = certain.T(self.state - self.steps * self.value, self.steps)
            batch = sampler.fresh(point, count, pieces)
        element = (self.state - point) / self.steps - self.value
        value = certain.V(point) + require_finite(batch).mean[:-1]
        change = self.steps * (value - self.value)
        self.state, self.point, self.value = np.clip(point - change, *certain.T.domain), point, value
        if self.rough:
            # The universal rule of Bach and Levy (2019), for each group of coordinates.
            reach = 0.5 * (np.abs(point) + 0.3 * self.gauge.size(point) * self.gauge.units)
            self.steps = self.steps / np.sqrt(1 + np.minimum(self._by_group((change / reach) ** 2), 3))
        stretch.count += count
        stretch.point += count * point
        stretch.element += count * element
        stretch.residual += count * (value + element)
        stretch.pairing += count * (value + element) @ point
        stretch.objective += count * batch.mean[-1]
        if len(batch.deviations) > 1 and self.turn % (1 + self.turn // 200) == 0:
            self.deviations = np.vstack([self.deviations[-63:], batch.deviations[:1]])
        self.turn += 1
        self.run.tick(point)

    def _checked_point(self, parts: list[Part]) -> tuple[Array, Estimate]:
        """The next point, with the step shortened until it suits this batch's own constant."""
        certain, steps = self.certain, self.steps
        before = certain.V(self.point) + self.sampler.again(parts, [self.point])[0].mean[:-1]
        for _ in range(40):
            self.steps = steps
            point = certain.T(self.state - steps * self.value, steps)
            batch = self.sampler.again(parts, [point])[0]
            change = certain.V(point) + batch.mean[:-1] - before
            moved = ((point - self.point) ** 2 + 1e-24 * point**2) / steps
            ratio = float(np.sqrt((steps * change) @ change / (moved.sum() + 1e-300)))
            # One batch sees the jumps of a rough integrand, and would shrink the step to nothing.
            if ratio <= 0.4 or self.rough and ratio < (1.0 if self.turn < 12 else np.inf):
                break
            steps = steps * 0.6
        self.ratio = max(self.ratio, ratio)
        return point, batch

    def _by_group(self, values: Array) -> Array:
        labels = self.certain.T.shared_steps
        return (np.bincount(labels, values) / np.bincount(labels))[labels]

    def _adapt(self, distance: Array, travelled: Array) -> None:
        """Work on whichever part of the error leads."""
        calm = 0.8 if self.leader == "scatter" else 1.0
        if self.rough:
            straight = self._by_group(distance) > 0.9 * self._by_group(travelled)
            growth = np.where(straight, 1.5, calm)
        else:
            growth = np.array(1.2 if self.ratio < 0.25 and calm == 1 else calm)
        self.steps = self.steps * (growth if self.pieces.step_growth else np.minimum(growth, 1.0))
        if self.leader != "drift":
            self.batch = min(self.batch * (1.15 if self.leader == "noise" else 1.03), 8 * self.sampler.random.chunk)
        price = self.first_batch * (200 if self.sampler.random.simulators else 4)
        if self.turn > 4 * self.gauged_at + 10 and self.run.draws_left > price:
            self.gauge = sample_gauge(self.sampler, self.run.best.point, int(self.first_batch) + 1)[0]
            self.gauge.rows(self.run.best.point, self.run.best.element)
            self.gauged_at = self.turn

    def _conclude(self) -> None:
        counts = np.array([stretch.count for stretch in self.stretches])
        behind = np.cumsum(counts[::-1])
        lengths = {
            int(np.searchsorted(behind, share * self.run.samples)) + 1 for share in (0.2, 0.5, 0.85)
        }
        del self.stretches[: -max(lengths)]
        options = [self._answer(self.stretches[-length:]) for length in sorted(lengths)]
        self.run.best, self.leader = min(options, key=lambda option: option[0].residual)
        self.run.record(self.run.best.residual)

    def _answer(self, stretches: list[_Stretch]) -> tuple[Answer, str]:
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
        ), max((noise, "noise"), (bias, "drift"), (scatter / 2, "scatter"))[1]
