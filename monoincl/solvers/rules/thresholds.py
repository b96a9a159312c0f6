"""The thresholds of CVaRs, kept near their values at risk.

Away from its quantile a threshold has no curvature, and a Newton step would use it to meet any
constraint. Minimizing over it takes only a quantile of the draws, whatever its price is.
"""

from dataclasses import dataclass

import numpy as np

from monoincl.graph.elementwise import Pos, Step
from monoincl.graph.tape import Draws, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Program

_NAME = "value at risk"  # of the unknowns that the compiler adds
_OFF = 1.7  # the factor by which the share beyond a threshold may differ from the tail's
_FAR_BELOW = -1e100


@dataclass(frozen=True)
class Thresholds:
    """In the argument of the tape's `slot`, each of `rows` is a loss less one of `entries`."""

    slot: int
    rows: Array
    entries: Array
    tails: Array  # one less the level

    def shifts(self, arguments: Array, widths: Array) -> Array:
        """What takes each to its quantile. Zero where it is near enough for Newton's steps."""
        excess, count = np.sort(arguments[:, self.rows].T, axis=1), len(arguments)

        def quantile(tails: Array) -> Array:
            ranks = np.clip(((1 - tails) * count).astype(int), 0, count - 1)
            return excess[np.arange(self.rows.size), ranks]

        reach = widths[self.rows]
        near = (quantile(self.tails * _OFF) <= reach) & (quantile(self.tails / _OFF) >= -reach)
        return np.where(near, 0.0, quantile(self.tails))


def thresholds_of(program: Program, tape: Tape, point: Array, draws: Draws) -> list[Thresholds]:
    """Those that the kinks of `tape` read. Each is in one step, and maybe in its integral too."""
    named = [
        program.layout.indices(block) for block in program.layout.starts if block.name == _NAME
    ]
    if not named:
        return []
    entries, found = np.concatenate(named), []
    # Below every loss, a threshold's row is its weight times (1 - 1 / tail).
    probe = np.where(program.certain.is_dual, 1.0, point)
    weights = program.certain.V(probe)
    probe[entries] = _FAR_BELOW
    tails = -weights / tape.mean(probe, draws)[:-1]
    entries = entries[(tails[entries] > 0) & (tails[entries] < 1)]
    for slot, stage in tape.active_stages():
        link = stage.inputs[0].links.get(0)
        if link is not None and stage.random and stage.kernel in (Step(), Pos()):
            rows, columns, values = mx.entries(link.matrix[:, entries])
            kept = (values == -1) & (np.bincount(columns)[columns] == 1)
            if kept.any():
                at = entries[columns[kept]]
                found.append(Thresholds(slot, rows[kept], at, tails[at]))
    return found
