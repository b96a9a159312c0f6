"""The sizes of the rounds and of their groups, from the counted work of a pass, in nanoseconds."""

import math

from monoincl.program.random_part import RandomPart
from monoincl.program.stages.decomposition import Decomposition
from monoincl.solvers import settings
from monoincl.solvers.driver import Run
from monoincl.solvers.splittings.cuts.bounds import REPLICATES, UNSEEN

# The factor by which rounds grow until they are large enough.
GROWTH = 4
# A pass below the first costs less than the master problem beside it. One below the second is so
# cheap that the sample may be larger, and solved finer, than `tol` needs.
_NEGLIGIBLE_PASS, _CHEAP_PASS = 3e6, 3e7
# Both grow with a solve of the master problem, which takes this for each pair of entries.
_MASTER_SOLVE = 1500
_WORK_PER_FLOAT = 15  # on the tapes
_MOST_FLOATS = 20_000_000  # of a sample's draws
# A pass has this work for each group and entry of a linear master, and this many times as much for
# any other. Up to some groups, two for each entry pay even where a pass is cheap.
_MASTER_WORK, _CONVEX_MASTER, _SOME_GROUPS, _MOST_GROUPS = 2.5e4, 20, 64, 1024
# Infeasible draws are sought among this many times the sample.
_SCREENED = 32


class Schedule:
    """`enough` draws rule out rare events to `tol`, and are more where they are cheap."""

    def __init__(self, run: Run, random: RandomPart, parts: Decomposition, linear: bool) -> None:
        self._run, self._parts, self._linear = run, parts, linear
        self._draw = random.cost + _WORK_PER_FLOAT * parts.tape.floats_per_draw
        floats = sum(math.prod(shape) for law in parts.laws for shape in law.shapes)
        self._most = max(_MOST_FLOATS // floats // REPLICATES, 1) * REPLICATES
        master = _MASTER_SOLVE * parts.reads.size**2
        self._cheap = max(_CHEAP_PASS, GROWTH * master)
        self._least = self._size_for(max(_NEGLIGIBLE_PASS, master))
        needed = UNSEEN / (run.tol or settings.SAMPLED_TOLERANCE)
        self.enough = max(1 << int(needed).bit_length(), self._size_for(self._cheap))

    def subsamples(self, scenarios: int) -> list[int]:
        """Those that lead up to a table."""
        counts = [scenarios]
        while counts[-1] >= GROWTH * self._least:
            counts.append(counts[-1] // GROWTH // REPLICATES * REPLICATES)
        return counts[:0:-1]

    def after(self, count: int, drawn: int) -> int:
        """The round after one of `count` draws, or zero once the budget is spent.

        A bound is tightest when it has as many draws as the answer that it judges.
        """
        left = self._run.draws_left
        if not count:
            wanted = min(self._least, self.enough, left / GROWTH)
        elif count < self.enough:
            wanted = min(count * GROWTH, self.enough)
        else:
            wanted = max(1 << drawn.bit_length() >> 1, count)
        return (
            max(int(min(wanted, left, self._most)) // REPLICATES, left >= REPLICATES) * REPLICATES
        )

    def suffices(self, draws: int) -> bool:
        """A small budget does without the draws that are taken only because they are cheap."""
        return draws >= min(self.enough, self._run.max_samples / GROWTH**2, self._most)

    def screened(self, count: int) -> int:
        return int(min(_SCREENED * count, self._most, self._run.draws_left / _SCREENED))

    def groups(self, count: int) -> int:
        """More groups save passes. The master problem should still cost less than a pass."""
        entries, functions = self._parts.reads.size + 1, 1 + self._parts.duals.size
        work = _MASTER_WORK * (1 if self._linear else _CONVEX_MASTER) * entries
        groups = max(count * self._draw / work, min(2 * entries, _SOME_GROUPS), REPLICATES)
        return max(int(min(groups, _MOST_GROUPS) / functions), 1)

    def is_cheap(self, count: int) -> bool:
        return count * self._draw <= self._cheap

    def _size_for(self, work: float) -> int:
        """The draws, as a power of two, for which a pass takes this work."""
        return max(REPLICATES, 1 << int(work / self._draw).bit_length() >> 1)
