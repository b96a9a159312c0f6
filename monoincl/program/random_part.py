"""The part of ``V`` that can only be estimated from draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from monoincl.graph.external import BlackBox, MatrixFree
from monoincl.graph.tape import Draws, Kernels, Tape
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.equilibrium import Outcome
from monoincl.program.second_stage import SecondStageSlopes
from monoincl.program.stages.decomposition import Decomposition
from monoincl.program.terms import Oracle

# A chunk's arrays stay in the processor's cache.
_FLOATS_PER_CHUNK = 250_000


@dataclass(frozen=True)
class Simulator:
    oracle: Oracle
    selection: Matrix


class RandomPart:
    """Its values have one more entry than the point: the objective's random part."""

    # For a convex program with second stages. If it lists the scenarios, the model is exact.
    decomposition: Decomposition | None = None

    def __init__(self, tape: Tape, simulators: Sequence[Simulator]) -> None:
        self.tape, self.simulators = tape, list(simulators)
        self.floats = tape.floats_per_draw - sum(law.zeros for law in tape.laws)
        # A chunk's results are as long as the point, so it has at least as many numbers to read.
        floats = max(_FLOATS_PER_CHUNK, 10 * tape.size * any(law.zeros for law in tape.laws))
        self.chunk = int(np.clip(floats // max(self.floats, 1), 1, 16384))
        self.affine = tape.for_rows(slice(-1)).affine and not simulators
        self.kinked = any(stage.varies and stage.kernel.jumps for stage in tape.stages)
        kernels = [stage.kernel for stage in tape.stages]
        self.second_stages = [k.stage for k in kernels if isinstance(k, SecondStageSlopes)]
        self._equilibria = [k.stage for k in kernels if isinstance(k, Outcome)]

    @property
    def is_exact(self) -> bool:
        return self.decomposition is not None and self.decomposition.scenarios is not None

    @cached_property
    def cost(self) -> float:
        """The work of evaluating the tape on one draw, counted in numbers read."""
        equilibria = sum(stage.cost for stage in self._equilibria)
        return self.floats + equilibria + sum(stage.cost for stage in self.second_stages)

    @cached_property
    def is_pure(self) -> bool:
        """Whether evaluating it calls neither the user's code nor a solver that keeps a state."""
        ours = all(
            type(stage.kernel).__module__.startswith("monoincl.graph")
            and not isinstance(stage.kernel, BlackBox | MatrixFree)
            for stage in self.tape.stages
        )
        return ours and not self.simulators

    @cached_property
    def without_objective(self) -> "RandomPart":
        return RandomPart(self.tape.for_rows(slice(-1)), self.simulators)

    def draw(self, rng: np.random.Generator, count: int) -> Draws:
        return {law: law.draw(rng, count) for law in self.tape.laws}

    def mean(
        self, point: Array, draws: Draws, rng: Any, count: int, kernels: Kernels | None = None
    ) -> Array:
        """The tape's mean over `draws`, plus each simulator's estimate from `count` runs."""
        value = self.tape.mean(point, draws, kernels)
        for simulator in self.simulators:
            estimate = simulator.oracle.function(simulator.selection @ point, rng, count)
            value = value + np.append(estimate @ simulator.selection, 0.0)
        return value

    def estimate(self, point: Array, rng: np.random.Generator, count: int) -> Array:
        if count <= self.chunk:
            return self.mean(point, self.draw(rng, count), rng, count)
        sizes = np.diff(np.append(np.arange(0, count, self.chunk), count))
        means = (size / count * self.estimate(point, rng, int(size)) for size in sizes)
        return sum(means, np.zeros(self.tape.size))

    @cached_property
    def touched(self) -> Array:
        """A mask of the entries that are read or written."""
        return self.inputs() | self.tape.outputs()[:-1]

    def inputs(self) -> Array:
        """A mask of the entries of the point that are read."""
        read = self.tape.inputs()
        for simulator in self.simulators:
            read |= abs(simulator.selection).sum(axis=0) > 0
        return read
