"""The duals of earlier draws, from which a new draw takes its first basis."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.program.stages.parametric import ParametricProgram, with_ones
from monoincl.program.stages.solutions import Solutions, Status

# Searching more duals than this costs more than the pivots that it saves.
_KEPT = 1024


class DualPool:
    """Where only the sides move, each earlier dual bounds the value of every θ from below.

    The one that gives the highest bound is often optimal, or a few pivots away.
    """

    def __init__(self, program: ParametricProgram) -> None:
        self._serves = program.is_linear and program.has_fixed_duals
        self._planes, self._bases = np.zeros((0, program.width + 1)), np.empty(0, dtype=object)

    def learn(self, thetas: Array, found: Solutions) -> None:
        if not self._serves or found.bases[0] is None:
            return
        rows = np.flatnonzero(found.status == Status.SOLVED)[-_KEPT:]
        slopes = found.slopes[rows]
        planes = np.column_stack([slopes, found.values[rows] - (slopes * thetas[rows]).sum(axis=1)])
        self._planes = np.vstack([self._planes, planes])[-_KEPT:]
        self._bases = np.append(self._bases, found.bases[rows])[-_KEPT:]

    def starts(self, thetas: Array, known: Array | None) -> Array | None:
        """A draw that has a basis of its own keeps it."""
        if not self._bases.size:
            return known
        starts = np.empty(len(thetas), dtype=object) if known is None else known.copy()
        new = np.flatnonzero([start is None for start in starts])
        starts[new] = self._bases[(with_ones(thetas[new]) @ self._planes.T).argmax(axis=1)]
        return starts
