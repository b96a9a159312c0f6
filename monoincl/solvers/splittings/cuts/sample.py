"""A fixed sample of scenarios, and the cuts that its groups give at a point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from monoincl.graph.tape import Draws, Tape
from monoincl.numerics.matrices import Array
from monoincl.program.stages import scaling
from monoincl.program.stages.batches import Chunk, StageSolver
from monoincl.program.stages.decomposition import Decomposition, Stage
from monoincl.program.stages.pool import DualPool
from monoincl.program.stages.solutions import Solutions, Status
from monoincl.solvers.driver import Run
from monoincl.solvers.sampling.workers import Workers

# A block's arrays stay small, and it still has chunks for every worker.
_FLOATS_PER_BLOCK, _SHORTEST_BLOCK, _LONGEST_BLOCK = 4_000_000, 256, 16_384


@dataclass(frozen=True)
class Evaluation:
    """For each function: its value in each draw, and its value and gradient in each group."""

    point: Array
    outcomes: Array  # by draw and function
    values: Array  # by group and function
    slopes: Array  # by group, function and entry


@dataclass(frozen=True)
class Infeasible:
    """Draws for which a second stage has no solution, with their distances from having one."""

    stage: Stage
    draws: Draws
    thetas: Array
    distances: Array
    slopes: Array
    sizes: Array  # of θ, in which the distances are measured


class StageSolvers:
    """What the samples of one solve share: the workers, and the duals of earlier draws."""

    def __init__(self, run: Run) -> None:
        self.run, self.pools = run, dict[int, DualPool]()
        self.executor = run.options.executor
        self._workers: dict[int, Workers] = {}

    def solve(
        self, stage: Stage, thetas: Array, starts: Array | None = None, sizes: Array | None = None
    ) -> Solutions:
        """Raises for a draw that is neither solved nor infeasible."""
        solver = stage.kernel.solver(thetas[0])
        pool = self.pools.setdefault(id(stage), DualPool(solver.program))
        starts = pool.starts(thetas, starts)
        found = solver.solve(thetas, starts, sizes=sizes, mapper=partial(self._map, solver))
        fatal = np.isin(found.status, [Status.UNBOUNDED, Status.FAILED])
        stage.kernel.require_solved(found.status * fatal, thetas)
        pool.learn(thetas, found)
        return found

    def _map(self, solver: StageSolver, chunks: list[Chunk]) -> Iterator[Solutions]:
        executor = self.executor
        if executor is not None and id(solver) not in self._workers:
            self._workers[id(solver)] = Workers(executor, StageSolver.solve_chunk, solver)
        mapper = solver.on_threads if executor is None else self._workers[id(solver)].map
        for part in mapper(chunks):
            yield part
            self.run.check_time()


class Sample:
    """Each draw keeps its basis, from which it starts at the next point."""

    def __init__(
        self, parts: Decomposition, solvers: StageSolvers, draws: Draws, weights: Array, groups: int
    ) -> None:
        self.parts, self.solvers, self.draws, self.weights = parts, solvers, draws, weights
        self.count, self.groups = weights.size, min(groups, weights.size)
        self._bases = np.empty((len(parts.stages), self.count), dtype=object)
        self._sizes: dict[int, Array] = {}
        floats = parts.tape.floats_per_draw + parts.tape.size
        self._block = int(np.clip(_FLOATS_PER_BLOCK // floats, _SHORTEST_BLOCK, _LONGEST_BLOCK))
        labels = np.arange(self.count) * self.groups // self.count
        self.group_weights = np.bincount(labels, weights)
        shares = weights / self.group_weights[labels]
        self._averaging = sp.csc_array((shares, (labels, np.arange(self.count))))

    def at(self, point: Array) -> Evaluation | list[Infeasible]:
        parts, width = self.parts, self.parts.reads.size + 1
        outcomes, means = np.empty((self.count, 1 + parts.duals.size)), 0.0
        for start in range(0, self.count, self._block):
            rows = slice(start, start + self._block)
            draws, count = taken(self.draws, rows), self.weights[rows].size
            planes, failures = {}, []
            for stage, bases in zip(parts.stages, self._bases[:, rows], strict=True):
                thetas = by_draw(stage.inputs, point, draws, count)
                if id(stage) not in self._sizes:
                    self._sizes[id(stage)] = scaling.typical_sizes(thetas)
                found = self.solvers.solve(stage, thetas, bases, self._sizes[id(stage)])
                bases[found.status == Status.SOLVED] = found.bases[found.status == Status.SOLVED]
                planes[stage.plane] = plane(thetas, found.values, found.slopes)
                if (bad := np.flatnonzero(found.status == Status.INFEASIBLE)).size:
                    figures = thetas[bad], found.values[bad], found.slopes[bad]
                    failures.append(
                        Infeasible(stage, taken(draws, bad), *figures, self._sizes[id(stage)])
                    )
            if failures:
                return failures
            results = by_draw(parts.tape, point, {**draws, **planes}, count)
            outcomes[rows] = results[:, width - 1 :: width]
            means = means + self._averaging[:, rows] @ results
            self.solvers.run.check_time()
        cuts = np.reshape(means, (self.groups, -1, width))
        return Evaluation(point, outcomes, cuts[..., -1], cuts[..., :-1])


def by_draw(tape: Tape, point: Array, draws: Draws, count: int) -> Array:
    return np.broadcast_to(tape(point, draws), (count, tape.size))


def taken(draws: Draws, rows: Array | slice) -> Draws:
    return {law: [array[rows] for array in arrays] for law, arrays in draws.items()}


def plane(thetas: Array, values: Array, slopes: Array) -> list[Array]:
    return [(values - np.einsum("ij,ij->i", slopes, thetas))[:, None], slopes]
