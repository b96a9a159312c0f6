"""The model that the three files state."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.atoms.randomness import Random, empirical
from monoincl.atoms.risk import expectation, recourse
from monoincl.formats.smps.core import Core, Place
from monoincl.formats.smps.periods import SecondStage
from monoincl.formats.smps.stoch import Law
from monoincl.problems.inclusion import Inclusion
from monoincl.problems.programs import maximize, minimize


@dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """`x` is the first stage and `y` the second, in the file's order. `names` are those of `x`."""

    problem: Inclusion
    x: cp.Variable
    names: list[str]
    y: cp.Variable

    def __repr__(self) -> str:
        return f"Instance({self.x.size} first-stage and {self.y.size} second-stage columns)"


def build(core: Core, second: SecondStage, laws: list[Law]) -> Instance:
    data = _Data(core, laws)
    names = [[c for c in core.columns if (c in second.columns) == late] for late in (False, True)]
    (x, _), (y, limits) = data.variable(names[0], "x"), data.variable(names[1], "y")
    rows = [name for name, kind in core.rows.items() if kind != "N"]
    first = data.constraints([row for row in rows if row not in second.rows], x, names[0])
    later = data.constraints([row for row in rows if row in second.rows], y, names[1], x, names[0])

    def cost(variable: cp.Variable, columns: list[str]) -> Any:
        return data.product([core.objective], variable, columns)[0]

    sense = cp.Maximize if core.maximizes else cp.Minimize
    stage = recourse(cp.Problem(sense(cost(y, names[1])), later + limits), [y])
    constant = data.vector([Place("rhs", core.objective)])[0]
    total = expectation(cost(x, names[0]) - constant + stage)
    return Instance((maximize if core.maximizes else minimize)(total, first), x, names[0], y)


class _Data:
    """The core's numbers, with draws in the place of those that are random."""

    def __init__(self, core: Core, laws: list[Law]) -> None:
        numbers, quantities = dict(core.numbers), []
        self.random: dict[Place, int] = {}  # the position of each among the draws
        size = 0
        for law in laws:
            table = law.family == "DISCRETE"
            varies = np.ptp(law.values, axis=0) > 0 if table else law.values[1] > 0
            numbers.update(zip(law.places, law.values[0], strict=True))
            if varies.any():
                places = [place for place, kept in zip(law.places, varies, strict=True) if kept]
                self.random.update({p: size + i * table for i, p in enumerate(places)})
                quantities.append(_quantity(replace(law, values=law.values[:, varies])))
                size += quantities[-1].size
        self.core = replace(core, numbers=numbers | dict.fromkeys(self.random, 0.0))
        self.draws = cp.hstack(quantities) if quantities else None
        self.entries: dict[str, list[Place]] = {row: [] for row in core.rows}
        for place in self.core.numbers:
            if place.kind == "entry":
                self.entries[place.row].append(place)

    def vector(self, places: list[Place]) -> Any:
        fixed = np.array([self.core[place] for place in places])
        rows = [i for i, place in enumerate(places) if place in self.random]
        if not rows:
            return fixed
        return fixed + _scatter(rows, len(places)) @ self._drawn(places[i] for i in rows)

    def product(self, rows: list[str], variable: cp.Variable, names: list[str]) -> Any:
        """These rows of the matrix, in the columns `names`, times `variable`."""
        columns = {name: j for j, name in enumerate(names)}
        found = [
            (i, p) for i, row in enumerate(rows) for p in self.entries[row] if p.column in columns
        ]
        at = [i for i, _ in found], [columns[place.column] for _, place in found]
        values = np.array([self.core[place] for _, place in found])
        total = sp.csr_array((values, at), shape=(len(rows), len(names))) @ variable
        if random := [(i, place) for i, place in found if place in self.random]:
            factors = self._drawn(place for _, place in random)
            terms = cp.multiply(factors, variable[[columns[place.column] for _, place in random]])
            total += _scatter([i for i, _ in random], len(rows)) @ terms
        return total

    def variable(self, names: list[str], label: str) -> tuple[cp.Variable, list[Any]]:
        """With the constraints that its random bounds make."""
        sides = {side: [Place(side, column=name) for name in names] for side in ("lower", "upper")}
        bounds = [
            np.array([free if place in self.random else self.core[place] for place in places])
            for places, free in zip(sides.values(), (-np.inf, np.inf), strict=True)
        ]
        variable, limits = cp.Variable(len(names), label, bounds=bounds), []
        for side, places in sides.items():
            if at := [j for j, place in enumerate(places) if place in self.random]:
                limit = self._drawn(places[j] for j in at)
                limits.append(variable[at] >= limit if side == "lower" else variable[at] <= limit)
        return variable, limits

    def constraints(
        self, rows: list[str], own: cp.Variable, names: list[str], *given: Any
    ) -> list[Any]:
        """`given` is an earlier stage's variable, and its names.

        Rows of fixed data are kept apart, so that the second stage has few inputs.
        """
        earlier, groups = set(given[1] if given else ()), dict[tuple[str, bool, bool], list[str]]()
        for row in rows:
            side, span = Place("rhs", row), Place("range", row)
            linked = any(place.column in earlier for place in self.entries[row])
            moves = linked or side in self.random or span in self.random
            if np.isfinite(self.core[side]) or not self._is_void(row):
                ranged = span in self.core.numbers and bool(np.isfinite(self.core[span]))
                groups.setdefault((self._kind(row), ranged, moves), []).append(row)
        found = []
        for (kind, ranged, moves), some in groups.items():
            left, right = (
                self.product(some, own, names),
                self.vector([Place("rhs", r) for r in some]),
            )
            if moves and given:
                right = right - self.product(some, *given)
            if not ranged:
                found.append({"L": left <= right, "G": left >= right, "E": left == right}[kind])
                continue
            span = self.vector([Place("range", row) for row in some])
            span = {"L": -cp.abs(span), "G": cp.abs(span), "E": span}[kind]
            found += [left >= right - cp.neg(span), left <= right + cp.pos(span)]
        return found

    def _kind(self, row: str) -> str:
        """An infinite range makes an equality an inequality."""
        kind, span = self.core.rows[row], self.core[Place("range", row)]
        return {np.inf: "G", -np.inf: "L"}.get(span, kind) if kind == "E" else kind

    def _is_void(self, row: str) -> bool:
        return (self.core.rows[row], self.core[Place("rhs", row)]) in (
            ("L", np.inf),
            ("G", -np.inf),
        )

    def _drawn(self, places: Iterable[Place]) -> Any:
        assert self.draws is not None
        return self.draws[[self.random[place] for place in places]]


def _quantity(law: Law) -> Any:
    if law.family == "DISCRETE":
        return empirical(law.values, weights=law.probabilities, names=[law.name])
    from scipy import stats  # slow to import, and most files are discrete

    family = stats.uniform if law.family == "UNIFORM" else stats.norm
    return Random(family(*law.values[:, 0]), shape=1, name=law.name)


def _scatter(rows: list[int], height: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (height, len(rows)))
