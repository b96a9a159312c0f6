"""Rows that bound a single entry are gathered into one box."""

from dataclasses import dataclass

import numpy as np

from monoincl.errors import CrossedBounds
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite


@dataclass
class BoundRows:
    """Row ``rows[i]`` of `term` holds ``scales[i]`` times the entry ``columns[i]``."""

    term: Composite
    rows: Array
    columns: Array
    scales: Array

    def limits(self) -> tuple[Array, Array]:
        offset = self.term.expr.offset[self.rows]
        a, b = ((side[self.rows] - offset) / self.scales for side in self.term.resolvent.domain())
        return np.where(self.scales > 0, a, b) + 0.0, np.where(self.scales > 0, b, a) + 0.0

    def keep(self, mask: Array) -> None:
        self.rows, self.columns, self.scales = (
            self.rows[mask],
            self.columns[mask],
            self.scales[mask],
        )


class Bounds:
    """Rows that contradict each other are given back, so that the solver can prove it."""

    lower: Array
    upper: Array

    def __init__(self, sources: list[BoundRows], size: int) -> None:
        self.sources, self.size = sources, size
        self._intersect()
        slack = 1e-14 * np.abs(np.nan_to_num(self.lower))
        crossed = self.lower - slack > self.upper
        if crossed.any():
            self._refuse_plain_crossing(crossed)
            for source in sources:
                source.keep(~crossed[source.columns])
            self._intersect()
        self.upper = np.maximum(self.lower, self.upper)

    def _intersect(self) -> None:
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for source in self.sources:
            lower, upper = source.limits()
            np.maximum.at(self.lower, source.columns, lower)
            np.minimum.at(self.upper, source.columns, upper)

    def _refuse_plain_crossing(self, crossed: Array) -> None:
        column = int(np.argmax(crossed))
        lows, highs = [], []
        for source in self.sources:
            term, (lower, upper) = source.term, source.limits()
            plain = term.stated and source.rows.size == term.expr.size
            for i in np.flatnonzero(plain & (source.columns == column) & (abs(source.scales) == 1)):
                if term.key is None or np.isinf([lower[i], upper[i]]).any():
                    lows.append((lower[i], str(term.label)))
                    highs.append((upper[i], str(term.label)))
        if lows and max(lows)[0] > min(highs)[0]:
            (low, first), (high, second) = max(lows), min(highs)
            raise CrossedBounds(
                f"The bounds are crossed: `{first}` asks an entry to be at least {low:g}, and "
                f"`{second}` at most {high:g}. Swap or correct them."
            )

    def multipliers(self, normal: Array) -> list[Array]:
        """A normal vector of the box, credited to the first row that gives each active bound."""
        left, shares = normal.copy(), []
        for source in self.sources:
            lower, upper = source.limits()
            push = left[source.columns]
            active = np.where(
                push < 0, lower >= self.lower[source.columns], upper <= self.upper[source.columns]
            )
            rows = np.flatnonzero(active)
            rows = rows[np.unique(source.columns[rows], return_index=True)[1]]
            share = np.zeros(source.term.expr.size)
            share[source.rows[rows]] = push[rows] / source.scales[rows]
            left[source.columns[rows]] = 0.0
            shares.append(share)
        return shares
