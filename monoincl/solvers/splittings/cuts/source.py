"""Where the samples of the rounds come from."""

import numpy as np

from monoincl.graph.tape import Draws
from monoincl.program.stages.decomposition import Decomposition
from monoincl.solvers.driver import Run
from monoincl.solvers.sampling.points import Design
from monoincl.solvers.splittings.cuts.bounds import REPLICATES


class Source:
    def __init__(self, run: Run, parts: Decomposition) -> None:
        self.run, self.laws = run, parts.laws
        # An exact model's answer must not depend on a seed.
        self._rng = np.random.default_rng(0 if parts.scenarios else run.options.seed)
        self.stratified = [law.name for law in parts.laws if run.method.stratify and law.inverse]
        self._screened: Draws | None = None

    def probe(self) -> Draws:
        return self._plain(REPLICATES)

    def replicates(self, count: int) -> Draws:
        """Independent stratified sets, one after another."""
        self._screened = None
        # Each round scrambles anew, since its draws must be independent of the earlier rounds'.
        seed = np.random.SeedSequence(int(self._rng.integers(2**63)))
        design = Design(self.laws, seed, stratify=self.run.method.stratify)
        sets = [design.draw(self._rng, at, 0, count // REPLICATES) for at in range(REPLICATES)]
        return {
            law: list(map(np.vstack, zip(*(each[law] for each in sets), strict=True)))
            for law in self.laws
        }

    def screened(self, count: int) -> Draws | None:
        """Draws that are looked through but not solved. One round shares them."""
        if self._screened is None and count:
            self._screened = self._plain(count)
            self.run.samples += count * self.run.sampled
        return self._screened

    def _plain(self, count: int) -> Draws:
        return {law: law.draw(self._rng, count) for law in self.laws}
