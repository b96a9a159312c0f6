"""A batch of second stages, in chunks on all cores.

A chunk's answers depend on its own draws and starts alone, so they do not depend on who solves it.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.program.stages import scaling
from monoincl.program.stages.interior import InteriorPoint
from monoincl.program.stages.parametric import ParametricProgram
from monoincl.program.stages.simplex import Simplex
from monoincl.program.stages.solutions import Solutions, Status
from monoincl.program.stages.tableaus import Tableaus

# Setting up a chunk costs a few solves, and a batch should have enough chunks to share out.
_SMALLEST_CHUNK, _LARGEST_CHUNK, _CHUNKS = 12, 128, 16
# A first stage is feasible only to rounding, so θ may miss by this share of its size.
_ROUNDING = 1e-7
_KEPT_SCALINGS = 8
# A batch with a failure has no mean. This many give all the feasibility cuts that are needed.
_ENOUGH_FAILURES = 64


class Chunk(NamedTuple):
    thetas: Array
    starts: Array
    sizes: Array  # of the whole batch's θ
    whole: bool


Mapper = Callable[[list[Chunk]], Iterable[Solutions]]


@dataclass(frozen=True)
class _Scaled:
    units: scaling.Scaling
    method: Simplex | InteriorPoint


class StageSolver:
    """For θs that agree in the entries that Parameters set.

    For an infeasible θ, the value and the slopes are those of its distance from feasibility.
    """

    def __init__(self, program: ParametricProgram, theta: Array) -> None:
        self.program, self._theta = program.without_infinite_limits(theta), theta
        self._scaled: dict[bytes | None, _Scaled] = {}
        self._elastic: dict[bytes, StageSolver] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return StageSolver, (self.program, self._theta)

    @cached_property
    def tableaus(self) -> Tableaus | None:
        return Tableaus.of(self.program, self._theta)

    @property
    def cost(self) -> float:
        """The work of one solve, counted in numbers read."""
        if self.tableaus is not None:
            return self.tableaus.cost
        return 3e5 + (3e2 if self.program.is_linear else 3e3) * self.program.matrix.nnz

    def solve(
        self,
        thetas: Array,
        starts: Array | None = None,
        *,
        whole: bool = False,
        sizes: Array | None = None,
        mapper: Mapper | None = None,
    ) -> Solutions:
        """`starts` are earlier bases, or None. `whole` asks for solutions and multipliers too.

        `sizes` are typical of θ, where the batch's own would only cost a new scaling. `mapper`
        applies `solve_chunk` elsewhere than on this process's threads.
        """
        program, left = self.program, np.arange(len(thetas))
        found = Solutions.blank(left.size, program.width, program.matrix.shape if whole else (0, 0))
        if not whole and self.tableaus is not None:
            left = self.tableaus.solve(thetas, found)
        if not left.size:
            return found
        starts = found.bases if starts is None else starts
        sizes = scaling.typical_sizes(thetas) if sizes is None else sizes
        length = np.clip(left.size // _CHUNKS, _SMALLEST_CHUNK, _LARGEST_CHUNK)
        pieces = np.array_split(left, -(-left.size // length))
        chunks = [Chunk(thetas[rows], starts[rows], sizes, whole) for rows in pieces]
        found.status[left], failures = Status.UNTRIED, 0
        for rows, part in zip(pieces, (mapper or self.on_threads)(chunks), strict=True):
            found.put(rows, part)
            if (failures := failures + int(np.count_nonzero(part.status))) >= _ENOUGH_FAILURES:
                break
        return found

    def on_threads(self, chunks: list[Chunk]) -> Iterable[Solutions]:
        if len(chunks) == 1:
            return [self.solve_chunk(chunks[0])]
        self._in_units(chunks[0].sizes)
        return _threads(os.getpid()).map(self.solve_chunk, chunks)

    def solve_chunk(self, chunk: Chunk) -> Solutions:
        found = self._attempt(chunk)
        doubtful = np.flatnonzero(np.isin(found.status, [Status.INFEASIBLE, Status.FAILED]))
        if doubtful.size:
            rest = chunk._replace(thetas=chunk.thetas[doubtful], starts=found.bases[doubtful])
            found.put(doubtful, self._resolved(rest))
        return found

    def _resolved(self, chunk: Chunk) -> Solutions:
        """Tell the draws that are infeasible from those that only rounding makes so."""
        at, known = self.program.shiftable, chunk.sizes[chunk.sizes > 0]
        units = np.where(chunk.sizes > 0, chunk.sizes, np.median(known) if known.size else 1.0)
        elastic = self._elastic.get(key := units.tobytes())
        if elastic is None:
            elastic = StageSolver(self.program.elastic(units), self._theta)
            self._elastic = {key: elastic}
        distance = elastic._attempt(chunk._replace(whole=True))
        shape = self.program.matrix.shape if chunk.whole else (0, 0)
        found = Solutions.blank(len(chunk.thetas), self.program.width, shape)
        found.status[:] = np.where(
            distance.status == Status.FAILED, Status.FAILED, Status.INFEASIBLE
        )
        # Where no shift helps, any positive distance with no slope says so.
        found.values[:] = np.where(distance.status == Status.SOLVED, distance.values, 1.0)
        found.slopes[:] = distance.slopes
        if (near := np.flatnonzero(found.values <= _ROUNDING)).size:
            moved = chunk.thetas[near]
            moved[:, at] += distance.y[near, self.program.matrix.shape[1] : -1]
            again = self._attempt(chunk._replace(thetas=moved, starts=chunk.starts[near]))
            again.status[again.status == Status.INFEASIBLE] = Status.FAILED
            found.put(near, again)
        return found

    def _attempt(self, chunk: Chunk) -> Solutions:
        """A draw that fails in the batch's units is tried in its own, and then in the user's."""
        found = self._solved(chunk, chunk.sizes)
        for row in np.flatnonzero(found.status == Status.FAILED):
            alone = chunk._replace(thetas=chunk.thetas[[row]], starts=found.bases[[row]])
            for sizes in (scaling.typical_sizes(alone.thetas), None):
                if found.status[row] == Status.FAILED:
                    found.put([row], self._solved(alone, sizes))
        return found

    def _solved(self, chunk: Chunk, sizes: Array | None) -> Solutions:
        program, scaled = self.program, self._in_units(sizes)
        found, units = scaled.method.solve(chunk.thetas, chunk.starts, chunk.whole), scaled.units
        y, z = found.y * units.columns, found.z @ units.rows / units.cost
        constants = chunk.thetas @ program.constant[:-1] + program.constant[-1]
        values, slopes = found.values / units.cost + constants, program.slopes(y, z)
        kept = slice(None if chunk.whole else 0)
        return Solutions(found.status, values, slopes, found.bases, y[:, kept], z[:, kept])

    def _in_units(self, sizes: Array | None) -> _Scaled:
        key = None if sizes is None else sizes.tobytes()
        if (scaled := self._scaled.get(key)) is None:
            program = self.program
            units = scaling.unscaled(program) if sizes is None else scaling.balanced(program, sizes)
            method = Simplex if program.is_linear else InteriorPoint
            scaled = _Scaled(units, method(units.applied(program)))
            self._scaled = dict([*self._scaled.items(), (key, scaled)][-_KEPT_SCALINGS:])
        return scaled


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """HiGHS and Clarabel release the interpreter's lock. A forked process needs new threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores, "second stages")
