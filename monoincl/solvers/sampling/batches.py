"""Batches of draws, in independent replicates whose differences show the noise."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from monoincl.errors import ModelError, SecondStageFailure
from monoincl.graph.smoothing import Band
from monoincl.graph.tape import Draws
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Run, Stop
from monoincl.solvers.sampling.parts import Part, Source, Task, part_sums
from monoincl.solvers.sampling.points import Design
from monoincl.solvers.sampling.threads import copied, local_sums
from monoincl.solvers.sampling.workers import Workers

# More replicates give steadier error bars, and fewer leave more stratified points to each.
# Fewer replicates keep stratified blocks long, and a simulator's calls few.
_REPLICATES, _FEW_REPLICATES = 32, 16
_LEAST_CALL = 16  # draws
_CHUNKS_PER_PART = 2
_MOST_CALLS = 1024  # of a simulator, for one batch


@dataclass(frozen=True)
class Estimate:
    """A batch mean. Each of the `deviations`, over the root of `count`, is like its error."""

    mean: Array
    deviations: Array
    count: int

    @property
    def errors(self) -> Array:
        return self.deviations / np.sqrt(self.count)

    @property
    def error(self) -> Array:
        """One such error, made of all the replicates."""
        signs = (-1.0) ** np.arange(len(self.deviations))
        return signs @ self.errors / np.sqrt(len(signs))


class Sampler:
    """Draws for one run, within its budget. They are independent unless `stratify` is set."""

    def __init__(self, run: Run, *, stratify: bool = False) -> None:
        assert run.program.random is not None
        self.run, self.random = run, run.program.random
        self._seeds = np.random.SeedSequence(run.options.seed, spawn_key=(next(run.streams),))
        self._stream = np.random.default_rng(self._seeds)
        self.design = Design(self.random.tape.laws, self._seeds.spawn(1)[0], stratify=stratify)
        few = self.design.stratified or self.random.simulators
        self.replicates = _FEW_REPLICATES if few else _REPLICATES
        self._source = Source(self.random, self.design)
        self._starts, self._kept_so_far = [0] * self.replicates, 0
        executor = run.options.executor
        self._workers = None if executor is None else Workers(executor, part_sums, self._source)

    def spend(self, count: float) -> None:
        if count > self.run.draws_left:
            raise Stop("sample_limit")
        self.run.samples += int(count)

    def parts(self, count: int, pieces: int | None = None) -> list[Part]:
        """At least `pieces` of them, if there are that many draws. By default the same number for
        each replicate, which grows with the batch so that many workers have work."""
        needed = -(-count // (_CHUNKS_PER_PART * self.random.chunk)) if self.random.tape.laws else 1
        if pieces is None:
            if self.random.simulators:
                needed = max(
                    needed, min(int(2 * np.sqrt(count)), count // _LEAST_CALL, _MOST_CALLS)
                )
            pieces = self.replicates * -(-needed // self.replicates)
        pieces, parts = min(max(pieces, needed), count), []
        for index, seed in enumerate(self._seeds.spawn(pieces)):
            replicate, size = index % self.replicates, count // pieces + (index < count % pieces)
            parts.append(Part(seed, size, replicate, self._starts[replicate]))
            self._starts[replicate] += size
        return parts

    def kept(self, count: int, pieces: int | None = None) -> list[Part]:
        """Parts that can be evaluated again. Only a simulator's runs then count again."""
        if not self.random.simulators:
            self.spend(count)
        return [replace(part, draws=self._drawn(part)) for part in self.parts(count, pieces)]

    def _drawn(self, part: Part) -> list[Draws]:
        """In calls that grow slowly, so that a slow sampler does not overrun the time limit."""
        chunks: list[list[int]] = []
        for count in self._source.chunks(part.count):
            chunks.append([])
            while left := count - sum(chunks[-1]):
                chunks[-1].append(min(left, max(64, self._kept_so_far // 8)))
                self._kept_so_far += chunks[-1][-1]
        calls = self._source.draws(part, [size for sizes in chunks for size in sizes])

        def call() -> Draws:
            self.run.check_time()
            return copied(next(calls))

        return [joined([call() for _ in sizes]) for sizes in chunks]

    def packed(self, parts: list[Part]) -> list[Part]:
        """The same kept draws in as few parts as fit a chunk, since small calls cost the most."""
        runs: list[list[Draws]] = [[] for _ in range(self.replicates)]
        counts = np.zeros(self.replicates, dtype=int)
        for part in parts:
            size = part.count // part.groups
            for index in range(part.groups):
                counts[part.replicate + index] += size
                for draws in part.draws or ():
                    whole = part.groups == 1
                    runs[part.replicate + index].append(
                        draws if whole else rows_of(draws, index * size, size)
                    )
        dense = all(isinstance(a, np.ndarray) for each in runs[0] for v in each.values() for a in v)
        if self.random.simulators or np.ptp(counts) or counts[0] > self.random.chunk or not dense:
            return parts
        groups = min(2 ** int(np.log2(self.random.chunk / counts[0])), self.replicates)
        return [
            Part(
                parts[0].seed,
                groups * int(counts[0]),
                at,
                0,
                [joined(sum(runs[at : at + groups], []))],
                groups,
            )
            for at in range(0, self.replicates, groups)
        ]

    def again(
        self,
        parts: Sequence[Part],
        points: Sequence[Array],
        *,
        objective: bool = True,
        bands: Mapping[int, Band] | None = None,
    ) -> list[Estimate]:
        if not self.random.simulators:
            random = self.random if objective else self.random.without_objective
            tasks = [Task(part, points, bands) for part in parts]
            sums = local_sums(Source(random, self.design), tasks, self.run.check_time)
            return self._estimates(parts, sums)
        self.spend(len(points) * sum(part.count for part in parts))
        each = self._sums([Task(part, [point], bands) for part in parts for point in points])
        return self._estimates(parts, (np.vstack([next(each) for _ in points]) for _ in parts))

    def if_feasible(
        self, parts: Sequence[Part], point: Array, bands: Mapping[int, Band] | None = None
    ) -> Estimate | None:
        """At a point of our own choosing, a second stage that fails is no fault of the model."""
        try:
            return self.again(parts, [point], bands=bands)[0]
        except SecondStageFailure:
            return None

    def probe(self, parts: Sequence[Part], point: Array) -> Array:
        estimate = self.if_feasible(parts, point)
        return np.full(point.size, np.nan) if estimate is None else estimate.mean[:-1]

    def fresh(
        self,
        point: Array,
        count: int,
        pieces: int | None = None,
        bands: Mapping[int, Band] | None = None,
    ) -> Estimate:
        if count > self.run.draws_left:
            raise Stop("sample_limit")
        parts = self.parts(count, pieces)
        sums = self._sums([Task(part, [point], bands) for part in parts])
        return self._estimates(parts, sums, charge=True)[0]

    def mean(self, point: Array, count: int) -> Array:
        """A fresh batch mean of independent draws, at the least overhead."""
        pieces = min(max(count // 64, 1), _MOST_CALLS) if self.random.simulators else 1
        if pieces > 1 or count > self.random.chunk:
            return self.fresh(point, count, min(pieces, max(16, int(count**0.5)))).mean
        self.spend(count)
        return self.random.mean(point, self.random.draw(self._stream, count), self._stream, count)

    def _sums(self, tasks: list[Task]) -> Iterator[Array]:
        if self._workers is None:
            return local_sums(self._source, tasks, self.run.check_time)
        return self._workers.map(tasks)

    def _estimates(
        self, parts: Sequence[Part], results: Iterator[Array], *, charge: bool = False
    ) -> list[Estimate]:
        sums: dict[int, Array] = {}
        counts = np.zeros(self.replicates)
        for part, result in zip(parts, results, strict=True):
            each = result.reshape(len(result), part.groups, -1).swapaxes(0, 1)
            for replicate, rows in enumerate(each, part.replicate):
                sums[replicate] = sums.get(replicate, 0.0) + rows
                counts[replicate] += part.count // part.groups
            self.run.samples += part.count if charge else 0
            self.run.check_time()
        sizes, total = counts[sorted(sums), None], int(counts.sum())
        spread = np.sqrt(sizes * len(sums) / max(len(sums) - 1, 1))
        estimates = []
        for rows in np.swapaxes([sums[replicate] for replicate in sorted(sums)], 0, 1):
            mean = rows.sum(axis=0) / total
            estimates.append(Estimate(mean, (rows / sizes - mean) * spread, total))
        return estimates


def joined(chunks: Sequence[Draws]) -> Draws:
    def stacked(arrays: Sequence[Array]) -> Array:
        return sp.vstack(arrays, format="csr") if sp.issparse(arrays[0]) else np.concatenate(arrays)

    if len(chunks) == 1:
        return chunks[0]
    return {
        law: [stacked(arrays) for arrays in zip(*(chunk[law] for chunk in chunks), strict=True)]
        for law in chunks[0]
    }


def rows_of(draws: Draws, start: int, count: int) -> Draws:
    return {law: [array[start : start + count] for array in each] for law, each in draws.items()}


def has_ties(parts: Sequence[Part]) -> bool:
    """Whether some kept draws share a value, which shows that their law has atoms."""
    for arrays in joined([draws for part in parts for draws in part.draws or ()]).values():
        for ranked in (np.sort(array, axis=0) for array in arrays if not sp.issparse(array)):
            if ((ranked[1:] == ranked[:-1]) & (ranked[0] < ranked[-1])).any():
                return True
    return False


def require_finite(estimate: Estimate) -> Estimate:
    if not np.isfinite(estimate.mean[:-1]).all():
        raise ModelError(
            "A sampled term gave NaN or infinity for some draw. Check what the simulator returns, "
            "and that every draw keeps each log, root and quotient inside its domain. If an "
            "exponential overflowed, rare draws decide the answer: bound the variables."
        )
    return estimate
