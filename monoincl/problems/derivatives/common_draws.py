"""The draws that every mean of one derivative is taken on."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monoincl.graph.tape import Draws, Kernels
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.random_part import RandomPart

# One mean reads about this many numbers, within these numbers of draws.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 2e7, 2000, 400_000
# Drawing often costs more than evaluating, so this many numbers are kept. The rest are drawn again.
_MOST_KEPT = 1.5e7


class Chunk(NamedTuple):
    size: int
    draws: Draws
    rng: np.random.Generator  # for simulators


class CommonDraws:
    def __init__(self, random: RandomPart) -> None:
        most = _MOST_DRAWS // (10 if random.simulators else 1)
        self.count = int(np.clip(_WORK / max(random.cost, 1.0), _FEWEST_DRAWS, most))
        self._random, self._room = random, _MOST_KEPT
        self._kept: dict[int, Draws] = {}

    def chunks(self, count: int | None = None) -> Iterator[Chunk]:
        """The first `count` draws, or all."""
        count, most = min(count or self.count, self.count), self._random.chunk
        for index, start in enumerate(range(0, count, most)):
            draws = self._kept.get(index) or self._drawn(index, min(most, self.count - start))
            if (size := min(most, count - start)) < most:
                draws = {law: [array[:size] for array in arrays] for law, arrays in draws.items()}
            yield Chunk(size, draws, np.random.default_rng([1, index]))

    def mean(
        self, part: RandomPart, point: Array, count: int | None = None, bands: Kernels | None = None
    ) -> Array:
        """Of the rows of ``V``."""
        total, seen = np.zeros(point.size), 0
        for size, draws, rng in self.chunks(count):
            total += size * part.without_objective.mean(point, draws, rng, size, bands)[:-1]
            seen += size
        return total / seen

    @cached_property
    def has_ties(self) -> bool:
        """Whether some random entry takes a value twice, as under a discrete law."""
        arrays = [array for each in next(self.chunks()).draws.values() for array in each]
        ranked = (np.sort(mx.dense(array), axis=0) for array in arrays)
        return any(((np.diff(r, axis=0) == 0) & (r[0] < r[-1])).any() for r in ranked)

    def _drawn(self, index: int, size: int) -> Draws:
        drawn = self._random.draw(np.random.default_rng([0, index]), size)
        # Copies, because a sampler may fill the same arrays every time.
        draws = {law: [array.copy() for array in arrays] for law, arrays in drawn.items()}
        self._room -= sum(array.size for arrays in draws.values() for array in arrays)
        if self._room >= 0:
            self._kept[index] = draws
        return draws
