"""Stratified draws: one scrambled Sobol sequence for each replicate, shared by all laws.

Each point is uniform on the cube, so every draw has its right law and independent quantities stay
independent. Only the draws of one replicate depend on each other.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from monoincl.graph.laws import Law
from monoincl.graph.tape import Draws
from monoincl.numerics.matrices import Array

_MOST_DIMENSIONS = 21_201  # SciPy has direction numbers for these
_BITS = 30
# Scrambling is dear in more dimensions than this. There the replicates share one scramble, and each
# has a digital shift of its own, which leaves them independent and unbiased given that scramble.
_MOST_SCRAMBLED = 256


class Design:
    """Draws the `laws` that have an inverse from the points, and all others independently."""

    def __init__(
        self, laws: Sequence[Law], seed: np.random.SeedSequence, *, stratify: bool
    ) -> None:
        self.laws, self._entropy = laws, seed.generate_state(4).tolist()
        self.stratified = [law for law in laws if stratify and law.inverse is not None]
        self._first: dict[int, Any] = {}
        self._latest: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_first": {}, "_latest": {}}

    def draw(self, rng: np.random.Generator, replicate: int, start: int, count: int) -> Draws:
        """The draws of a replicate from its `start`-th on."""
        inverses = {law: law.inverse for law in self.stratified if law.inverse is not None}
        widths = np.cumsum([0, *(inverse.uniforms for inverse in inverses.values())])
        columns = {law: slice(*widths[at : at + 2]) for at, law in enumerate(inverses)}
        points = self._points(rng, replicate, start, count, int(widths[-1])) if inverses else None
        return {
            law: law.draw(rng, count)
            if points is None or law not in columns
            else law.from_uniforms(np.ascontiguousarray(points[:, columns[law]]))
            for law in self.laws
        }

    def _points(
        self, rng: np.random.Generator, replicate: int, start: int, count: int, width: int
    ) -> Array:
        from scipy.stats import qmc

        if width > _MOST_DIMENSIONS or start + count > 2**_BITS:
            return qmc.LatinHypercube(width, seed=rng).random(count)
        # Taken out while in use, since another thread may want the same replicate.
        engine = self._latest.pop(replicate, None)
        is_shared = width > _MOST_SCRAMBLED
        if engine is None or engine.num_generated > start:
            if (key := 0 if is_shared else replicate) not in self._first:
                scramble = np.random.default_rng([*self._entropy, key])
                self._first[key] = qmc.Sobol(width, bits=_BITS, seed=scramble)
            engine = copy.deepcopy(self._first[key])
        if start > engine.num_generated:
            engine.fast_forward(start - engine.num_generated)
        # SciPy warns of a first call that is no power of two. Here later calls complete it.
        calls = [1, count - 1] if not start and count & (count - 1) else [count]
        points = [engine.random(size) for size in calls]
        self._latest[replicate] = engine
        whole = points[0] if len(points) == 1 else np.vstack(points)
        if is_shared:
            shifts = np.random.default_rng([*self._entropy, replicate, 1])
            digits = (whole * 2.0**_BITS).astype(np.int32)
            digits ^= shifts.integers(2**_BITS, size=width, dtype=np.int32)
            whole = digits * 2.0**-_BITS
        whole += 2.0 ** -(_BITS + 1)  # the middle of its cell, which is never 0
        return whole
