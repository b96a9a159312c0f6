"""A part of a batch. It has a stream of its own, so it does not matter where it runs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monoincl.graph.smoothing import Band
from monoincl.graph.tape import Draws
from monoincl.numerics.matrices import Array
from monoincl.program.random_part import RandomPart
from monoincl.solvers.sampling.points import Design


@dataclass(frozen=True)
class Part:
    """`count` draws of one replicate, from its `start`-th on. Kept ones are in `draws`.

    Small kept parts are packed: then it holds as many draws each of `groups` replicates in a row.
    """

    seed: np.random.SeedSequence
    count: int
    replicate: int
    start: int
    draws: Sequence[Draws] | None = None
    groups: int = 1


class Task(NamedTuple):
    part: Part
    points: Sequence[Array]
    bands: Mapping[int, Band] | None


class Source(NamedTuple):
    """What a worker needs of the model."""

    random: RandomPart
    design: Design

    def chunks(self, count: int) -> list[int]:
        # A simulator's bias may shrink with its batch, so it gets its part whole.
        width = self.random.chunk if self.random.tape.laws else count
        return [min(width, count - start) for start in range(0, count, width)]

    def draws(self, part: Part, sizes: Sequence[int]) -> Iterator[Draws]:
        rng, start = np.random.default_rng(part.seed), part.start
        for size in sizes:
            yield self.design.draw(rng, part.replicate, start, size)
            start += size


def part_sums(source: Source, task: Task, pause: Callable[[], None] = lambda: None) -> Array:
    """At each point, the sum over the part's draws. All points see the same draws."""
    (part, points, bands), random = task, source.random
    if part.groups > 1 and part.draws is not None:
        with np.errstate(all="ignore"):
            means = [
                random.tape.group_means(at, part.draws[0], bands, part.groups) for at in points
            ]
        return part.count / part.groups * np.array(means)
    sums, sizes = np.zeros((len(points), random.tape.size)), source.chunks(part.count)
    chunks = source.draws(part, sizes) if part.draws is None else iter(part.draws)
    with np.errstate(all="ignore"):
        for index, count in enumerate(sizes):
            draws = next(chunks)
            for row, point in enumerate(points):
                replay = _replay(part.seed, index) if random.simulators else None
                sums[row] += count * random.mean(point, draws, replay, count, bands)
                pause()
            # Freed first, a chunk's memory serves the next one while it is still in the cache.
            del draws
    return sums


def _replay(seed: np.random.SeedSequence, index: int) -> np.random.Generator:
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, index))
    return np.random.default_rng(child)
