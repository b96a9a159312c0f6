"""Where the samples of the rounds come from."""

import math

import numpy as np

from monoincl.graph.laws import Law, TableLaw
from monoincl.graph.tape import Draws
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.stages.decomposition import Decomposition
from monoincl.solvers.driver import Run
from monoincl.solvers.splittings.cuts.bounds import REPLICATES


class Source:
    def __init__(self, run: Run, parts: Decomposition) -> None:
        self.run, self.laws = run, parts.laws
        self.floats = sum(math.prod(shape) for law in parts.laws for shape in law.shapes)
        # An exact model's answer must not depend on a seed.
        self._rng = np.random.default_rng(0 if parts.scenarios else run.options.seed)
        self._screened: Draws | None = None

    def probe(self) -> Draws:
        return self._plain(REPLICATES)

    def replicates(self, count: int) -> Draws:
        """Independent stratified sets, one after another."""
        self._screened = None
        sets = [
            [self._set(law, count // REPLICATES) for _ in range(REPLICATES)] for law in self.laws
        ]
        return {
            law: list(map(np.vstack, zip(*some, strict=True)))
            for law, some in zip(self.laws, sets, strict=True)
        }

    def screened(self, count: int) -> Draws | None:
        """Draws that are looked through but not solved. One round shares them."""
        if self._screened is None and count:
            self._screened = self._plain(count)
            self.run.samples += count * self.run.sampled
        return self._screened

    def _plain(self, count: int) -> Draws:
        return {law: law.draw(self._rng, count) for law in self.laws}

    def _set(self, law: Law, count: int) -> list[Array]:
        if not isinstance(law, TableLaw) or not self.run.method.stratify:
            return law.draw(self._rng, count)
        uniforms = (self._rng.permutation(count) + self._rng.random(count)) / count
        rows = np.searchsorted(np.cumsum(law.weights), uniforms).clip(max=law.weights.size - 1)
        return [mx.dense(table[rows]) for table in law.tables]
