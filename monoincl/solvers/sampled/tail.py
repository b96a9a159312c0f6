"""The latest stretches of a run of iterates, and the error of their average."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.sampled.statistics import Tally

_SHARES = (0.25, 0.55, 0.9)  # of all draws, for the averages that compete
_KEPT, _GROUPS = 48, 16


class Tail:
    def __init__(self) -> None:
        self.stretches: list[Tally] = []
        self.count = 0

    def add(self, stretch: Tally) -> None:
        self.stretches.append(stretch)
        self.count += stretch.count
        del self.stretches[: -max(self.lengths())]
        if len(self.stretches) > _KEPT:
            counts = np.array([stretch.count for stretch in self.stretches])
            at = int(np.argmin((counts[1:] + counts[:-1])[:-2]))
            self.stretches[at : at + 2] = [self.stretches[at] + self.stretches[at + 1]]

    def lengths(self) -> list[int]:
        behind = np.cumsum([stretch.count for stretch in reversed(self.stretches)])
        return sorted({int(np.searchsorted(behind, share * self.count)) + 1 for share in _SHARES})

    def latest(self, length: int) -> list[Tally]:
        return self.stretches[-length:]

    def pooled(self, length: int) -> Tally:
        first, *rest = self.latest(length)
        return sum(rest, first)

    @staticmethod
    def errors(stretches: list[Tally]) -> Array:
        """Batch means, widened where neighbouring ones are alike, as they are under a trend."""
        if len(stretches) < 5:
            return np.full((1, stretches[0].point.size), np.nan)
        groups = np.array_split(np.arange(len(stretches)), min(_GROUPS, len(stretches)))
        tallies = [sum(stretches[at[0] + 1 : at[-1] + 1], stretches[at[0]]) for at in groups]
        counts, points = np.array([t.count for t in tallies]), np.array([t.point for t in tallies])
        shares, size = counts / counts.sum(), len(groups)
        errors = (points - shares @ points) * np.sqrt(shares * size / (size - 3))[:, None]
        squares = np.maximum((errors**2).sum(axis=0), 1e-300)
        # The second term undoes the estimate's downward bias (Marriott and Pope, 1954).
        likeness = (errors[1:] * errors[:-1]).sum(axis=0) / squares
        likeness = np.clip(likeness + (1 + 4 * likeness) / size, 0.0, 0.95)
        return errors * np.sqrt((1 + likeness) / (1 - likeness))
