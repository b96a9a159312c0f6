"""Batches of draws. Each part has a stream of its own, so it does not matter where it runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from monoincl.errors import ModelError, SecondStageFailure
from monoincl.graph.tape import Draws
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.random_part import RandomPart
from monoincl.solvers.driver import Run, Stop
from monoincl.solvers.sampled.statistics import Tally
from monoincl.solvers.sampled.workers import Workers

_GROUPS, _FINE_GROUPS = 32, 224
_FLOATS_FOR_NOISE = 100_000
_CHUNKS_PER_PART = 4


@dataclass
class Part:
    seed: np.random.SeedSequence
    count: int
    draws: list[Draws] | None = None


@dataclass
class Estimate:
    """A batch mean, and deviations that are each distributed like the noise of a single draw."""

    mean: Array
    deviations: Array
    count: int
    rarity: Array | float = 1.0  # about one in this many draws makes a row's noise

    def __post_init__(self) -> None:
        signs = (-1.0) ** np.arange(len(self.deviations))
        # One draw that is distributed like the error of the mean.
        self.slip = signs @ self.deviations / np.sqrt(len(signs) * self.count)


def _chunks(random: RandomPart, count: int) -> list[int]:
    # A simulator's bias may shrink with its batch, so it gets its part whole.
    width = random.chunk if random.tape.laws else count
    return [min(width, count - start) for start in range(0, count, width)]


def _replay(seed: np.random.SeedSequence, index: int) -> np.random.Generator:
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, index))
    return np.random.default_rng(child)


def part_sums(
    random: RandomPart, task: tuple[Part, Sequence[Array]], pause: Callable[[], None] = lambda: None
) -> Array:
    """At each point, the sum over the part's draws. All points see the same draws."""
    part, points = task
    rng = np.random.default_rng(part.seed)
    sums = np.zeros((len(points), random.tape.size))
    with np.errstate(all="ignore"):
        for index, count in enumerate(_chunks(random, part.count)):
            draws = random.draw(rng, count) if part.draws is None else part.draws[index]
            for row, point in enumerate(points):
                replay = _replay(part.seed, index) if random.simulators else rng
                sums[row] += count * random.mean(point, draws, replay, count)
                pause()
            # Freed first, a chunk's memory serves the next one while it is still in the cache.
            del draws
    return sums


class Sampler:
    """Draws for one run, within its budget."""

    def __init__(self, run: Run) -> None:
        assert run.program.random is not None
        self.run, self.random = run, run.program.random
        self._seeds = np.random.SeedSequence(run.options.seed)
        self._stream = np.random.default_rng(self._seeds)
        self._drawn_so_far = 0
        executor = run.options.executor
        self._workers = None if executor is None else Workers(executor, part_sums, self.random)

    def spend(self, count: float) -> None:
        if count > self.run.draws_left:
            raise Stop("sample_limit")
        self.run.samples += int(count)

    def parts(self, count: int, pieces: int) -> Iterator[Part]:
        """At least `pieces` of them, if there are that many draws."""
        if self.random.tape.laws:
            pieces = max(pieces, -(-count // (_CHUNKS_PER_PART * self.random.chunk)))
        pieces = min(pieces, count)
        for index in range(pieces):
            yield Part(self._seeds.spawn(1)[0], count // pieces + (index < count % pieces))

    def kept(self, count: int, pieces: int) -> list[Part]:
        """Parts that can be evaluated again. Only a simulator's runs then count again."""
        if not self.random.simulators:
            self.spend(count)
        parts = list(self.parts(count, pieces))
        for part in parts:
            rng = np.random.default_rng(part.seed)
            part.draws = [self._drawn(rng, n) for n in _chunks(self.random, part.count)]
        return parts

    def _drawn(self, rng: np.random.Generator, count: int) -> Draws:
        """In calls that grow slowly, so that a slow sampler does not overrun the time limit."""
        calls: list[Draws] = []
        while count:
            size = min(count, max(64, self._drawn_so_far // 8))
            # Copies, because a sampler may fill the same arrays every time.
            drawn = self.random.draw(rng, size).items()
            calls.append({law: [array.copy() for array in arrays] for law, arrays in drawn})
            count, self._drawn_so_far = count - size, self._drawn_so_far + size
            self.run.check_time()
        return {
            law: [np.concatenate(arrays) for arrays in zip(*(c[law] for c in calls), strict=True)]
            for law in calls[0]
        }

    def again(
        self, parts: Sequence[Part], points: Sequence[Array], *, objective: bool = True
    ) -> list[Estimate]:
        if not self.random.simulators:
            random = self.random if objective else self.random.without_objective
            return self._estimates(iter(parts), points, local=random)
        self.spend(len(points) * sum(part.count for part in parts))
        return self._estimates(iter(parts), points)

    def if_feasible(self, parts: Sequence[Part], point: Array) -> Estimate | None:
        """At a point of our own choosing, a second stage that fails is no fault of the model."""
        try:
            return self.again(parts, [point])[0]
        except SecondStageFailure:
            return None

    def probe(self, parts: Sequence[Part], point: Array) -> Array:
        estimate = self.if_feasible(parts, point)
        return np.full(point.size, np.nan) if estimate is None else estimate.mean[:-1]

    def value_shift(self, parts: Sequence[Part], visits: Sequence[Tally], point: Array) -> float:
        """By how much the objective's random part at `point` exceeds its mean over `visits`."""
        if self.random.simulators:
            return 0.0
        here, *there = self.again(parts, [point, *(visit.point for visit in visits)])
        mean = np.average([one.mean[-1] for one in there], weights=[v.count for v in visits])
        return float(here.mean[-1] - mean)

    def in_detail(self, parts: Sequence[Part], point: Array) -> Estimate:
        """With more deviations, from single draws, because a few would give rough error bars."""
        estimate = self.again(parts, [point])[0]
        if self.random.simulators:
            return estimate
        rows, floats = [], _FLOATS_FOR_NOISE * (3 if self.random.kinked else 1)
        most = max(floats // self.random.tape.size, _FINE_GROUPS) + 1
        for draws in (draws for part in parts for draws in part.draws or ()):
            few = {law: [array[:most] for array in arrays] for law, arrays in draws.items()}
            values = np.atleast_2d(self.random.tape(point, few))
            rows.append(values)
            if sum(block.size for block in rows) > floats:
                break
        values = np.vstack(rows)
        width = max(len(values) // _FINE_GROUPS, 1)
        groups = values[: len(values) // width * width].reshape(-1, width, values.shape[1])
        estimate.deviations = (groups.mean(axis=1) - values.mean(axis=0))[
            :_FINE_GROUPS
        ] * width**0.5
        if self.random.kinked:
            squares = (values - values.mean(axis=0)) ** 2
            kurtosis = mx.finite_part((squares**2).mean(axis=0) / squares.mean(axis=0) ** 2)
            estimate.rarity = np.maximum(kurtosis[:-1] / 20, 1.0)
        return estimate

    def fresh(self, point: Array, count: int, pieces: int) -> Estimate:
        return self.fresh_at([point], count, pieces)[0]

    def fresh_at(self, points: Sequence[Array], count: int, pieces: int) -> list[Estimate]:
        if count > self.run.draws_left:
            raise Stop("sample_limit")
        return self._estimates(self.parts(count, pieces), points, charge=True)

    def mean(self, point: Array, count: int) -> Array:
        """A fresh batch mean, at the least overhead."""
        pieces = min(max(count // 64, 1), 16) if self.random.simulators else 1
        if pieces > 1 or count > self.random.chunk:
            return self.fresh(point, count, pieces).mean
        self.spend(count)
        return self.random.mean(point, self.random.draw(self._stream, count), self._stream, count)

    def _estimates(
        self,
        parts: Iterator[Part],
        points: Sequence[Array],
        *,
        local: RandomPart | None = None,
        charge: bool = False,
    ) -> list[Estimate]:
        """`local` is evaluated here, where its draws are, and never by workers."""
        counts: list[int] = []

        def tasks() -> Iterator[tuple[Part, Sequence[Array]]]:
            for part in parts:
                counts.append(part.count)
                yield part, points

        results: Iterator[Array]
        if local or self._workers is None:
            results = (
                part_sums(local or self.random, task, self.run.check_time) for task in tasks()
            )
        else:
            results = self._workers.map(tasks())
        sums: list[Array] = []
        for index, result in enumerate(results):
            if index < _GROUPS:
                sums.append(result)
            else:
                sums[index % _GROUPS] = sums[index % _GROUPS] + result
            self.run.samples += counts[index] if charge else 0
            self.run.check_time()
        sizes = np.bincount(np.arange(len(counts)) % _GROUPS, counts)[:, None]
        total, groups = int(sizes.sum()), len(sums)
        estimates = []
        for rows in np.swapaxes(sums, 0, 1):
            mean = rows.sum(axis=0) / total
            spread = np.sqrt(sizes * groups / max(groups - 1, 1))
            estimates.append(Estimate(mean, (rows / sizes - mean) * spread, total))
        return estimates


def has_ties(parts: Sequence[Part]) -> bool:
    """Whether some kept draws share a value, which shows that their law has atoms."""
    chunks = [draws for part in parts for draws in part.draws or ()]
    for law in chunks[0]:
        ranked = np.sort(np.vstack([np.hstack(draws[law]) for draws in chunks]), axis=0)
        if ((ranked[1:] == ranked[:-1]) & (ranked[0] < ranked[-1])).any():
            return True
    return False


def require_finite(estimate: Estimate) -> Estimate:
    if not np.isfinite(estimate.mean[:-1]).all():
        raise ModelError(
            "A sampled term gave NaN or infinity for some draw. Check what the simulator returns, "
            "and that every draw keeps each log, root and quotient inside its domain."
        )
    return estimate
