"""The second pass: a composite goes into ``T`` where it has a block to itself, else to a dual."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from monoincl.compiler.bounds import BoundRows, Bounds
from monoincl.graph.derivative import ownership
from monoincl.graph.nodes import Unknown
from monoincl.graph.tape import Layout
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Placement
from monoincl.program.terms import Composite
from monoincl.resolvents import calculus
from monoincl.resolvents.base import Resolvent, starts_of
from monoincl.resolvents.box import Box
from monoincl.resolvents.hyperplane import CutBox
from monoincl.resolvents.product import Block
from monoincl.resolvents.subspace import Subspace

_LARGEST_SUBSPACE = 300

Entries = tuple[Array, Array, Array]
# From the point and its element of T: a term's multipliers, and the share of T left to the bounds.
Recovery = Callable[[Array, Array], tuple[Array, Array]]


@dataclass
class Placed:
    term: Composite
    rows: Array
    columns: Array
    recover: Recovery


class Placer:
    """After construction, `unplaced` holds the rows that need dual variables."""

    def __init__(
        self, composites: list[Composite], layout: Layout, held: int | None = None
    ) -> None:
        """With `held`, only bounds go into ``T``, and none on so many leading entries."""
        self.layout = layout
        self.placed: list[Placed] = []
        self.blocks: list[Block] = []
        self.notes: list[Placement] = []
        self.claimed = np.arange(layout.size) < (held or 0)
        self.open_rows = {term: _binding_rows(term) for term in composites}
        direct = {term: found for term in composites if (found := self._entries(term)) is not None}

        boxes = {term: e for term, e in direct.items() if isinstance(term.resolvent, Box)}
        self.bounded = np.zeros(layout.size, dtype=bool)
        if held is None:
            self._place(direct, boxes)
        else:
            self._gather_bounds(boxes)
            self.claimed[:] = False
        free = np.flatnonzero(~self.claimed)
        if free.size:
            self.blocks.append((free, Box(self.bounds.lower[free], self.bounds.upper[free])))
        self.unplaced = [
            (t, np.flatnonzero(rows)) for t, rows in self.open_rows.items() if rows.any()
        ]

    def _place(self, direct: dict[Composite, Entries], boxes: dict[Composite, Entries]) -> None:
        for term, entries in direct.items():
            if term.stated and not term.resolvent.joins and term.report is None:
                self._place_whole(term, entries)
        self._gather_bounds(boxes)
        for term, entries in direct.items():
            if term.is_set and term not in boxes:
                self._place_whole(term, entries)
        for term, entries in boxes.items():
            if term.stated and self.open_rows[term].any():
                self._place_rows(term, entries)
        functions = [term for term in direct if not term.is_set]
        for term in sorted(functions, key=lambda t: isinstance(t.resolvent, calculus.PlusSquares)):
            self._place_whole(term, direct[term])

    def _entries(self, term: Composite) -> Entries | None:
        """The matrix of a term that is linear in its owner's unknowns, row by row."""
        nodes = term.expr.terms
        if not nodes or not all(isinstance(node, Unknown) for node in nodes):
            return None
        if term.own is not None and ownership(term.expr, term.own)[1]:
            return None
        if not isinstance(term.resolvent, Box) and any(
            mx.as_selection(m) is None for m in nodes.values() if len(nodes) == 1
        ):
            return None
        parts = [mx.entries(matrix) for matrix in nodes.values()]
        starts = [self.layout.starts[node] for node in nodes if isinstance(node, Unknown)]
        rows, values = (np.concatenate([part[i] for part in parts]) for i in (0, 2))
        columns = np.concatenate([part[1] + s for part, s in zip(parts, starts, strict=True)])
        order = np.argsort(rows, kind="stable")
        return rows[order], columns[order].astype(np.int64), values[order]

    def _gather_bounds(self, boxes: dict[Composite, Entries]) -> None:
        sources = []
        for term, (rows, columns, values) in boxes.items():
            counts = np.bincount(rows, minlength=term.expr.size)
            lower, upper = term.resolvent.domain()
            self.open_rows[term] &= (
                (counts > 0) | (term.expr.offset < lower) | (term.expr.offset > upper)
            )
            single = (counts[rows] == 1) & ~self.claimed[columns]
            if single.any():
                sources.append(BoundRows(term, rows[single], columns[single], values[single]))
        self.bounds = Bounds(sources, self.layout.size)
        self.bounded = np.isfinite(self.bounds.lower) | np.isfinite(self.bounds.upper)
        for source in sources:
            self.open_rows[source.term][source.rows] = False
            self.notes.append(Placement(source.term.label, "T", "box"))

    def _place_whole(self, term: Composite, entries: Entries) -> None:
        rows, columns, scales = entries
        inner, sizes = term.resolvent, term.resolvent.groups
        if not self.open_rows[term].any() or not np.array_equal(rows, np.arange(term.expr.size)):
            return
        first = np.repeat(np.abs(scales[starts_of(sizes)]), sizes)
        if inner.one_step_per_group and np.abs(np.abs(scales) / first - 1).max() > 1e-14:
            return
        resolvent = calculus.shifted(inner, scales, term.expr.offset)
        if self.claimed[columns].any():
            self._add_squares(term, columns, scales)
            return
        if np.bincount(columns).max() > 1:
            return
        recover: Recovery = lambda x, t: (t / scales, np.zeros(t.size))  # noqa: E731
        if self.bounded[columns].any():
            lower, upper = self.bounds.lower[columns], self.bounds.upper[columns]
            least, most = resolvent.domain()
            if sizes.max() > 1 or term.is_set or (upper <= least).any() or (lower >= most).any():
                return
            resolvent = calculus.Bounded(resolvent, lower, upper)
            recover = _beside_bounds(resolvent, scales, term.expr.offset)
        self._claim(Placed(term, rows, columns, recover), resolvent)

    def _add_squares(self, term: Composite, columns: Array, scales: Array) -> None:
        """Squares join a separable function on the same block, as in the elastic net."""
        squares = term.resolvent
        if not isinstance(squares, calculus.PlusSquares) or term.expr.offset.any():
            return
        for index, (at, other) in enumerate(self.blocks):
            plain = other.groups.max() == 1 and not self.bounded[at].any()
            if plain and np.array_equal(at, columns):
                self.blocks[index] = at, calculus.PlusSquares(other, squares.weights * scales**2)
                self.open_rows[term][:] = False
                self.notes.append(Placement(term.label, "T", self.blocks[index][1].name))

    def _place_rows(self, term: Composite, entries: Entries) -> None:
        rows = np.flatnonzero(self.open_rows[term])
        at, columns, values = (part[self.open_rows[term][entries[0]]] for part in entries)
        sizes = np.bincount(at, minlength=term.expr.size)[rows]
        if not sizes.all() or self.claimed[columns].any():
            return
        lower, upper = (side[rows] - term.expr.offset[rows] for side in term.resolvent.domain())
        equal = lower == upper
        if np.bincount(columns).max() > 1:
            if equal.all() and not self.bounded[columns].any():
                self._place_subspace(
                    term, rows, (np.repeat(np.arange(rows.size), sizes), columns, values), upper
                )
            return
        if not (equal | np.isinf(lower) | np.isinf(upper)).all():
            return
        signs = np.where(np.isfinite(upper), 1.0, -1.0)
        normal, levels = values * np.repeat(signs, sizes), np.where(signs > 0, upper, -lower)
        box = self.bounds.lower[columns], self.bounds.upper[columns]
        ends = np.sort(normal * np.array(box), axis=0)
        least, most = np.add.reduceat(ends, starts_of(sizes), axis=1)
        if (least >= levels).any() or (equal & (most <= levels)).any():
            return
        region = CutBox(sizes, normal, levels, equal, *box)

        def recover(x: Array, t: Array) -> tuple[Array, Array]:
            step = np.full(x.size, (np.abs(x).max() or 1.0) / (np.abs(t).max() or 1.0))
            multipliers = region.project(x + step * t, step)[1]
            return signs * multipliers, t - np.repeat(multipliers, sizes) * normal

        self._claim(Placed(term, rows, columns, recover), region)

    def _place_subspace(
        self, term: Composite, rows: Array, entries: Entries, levels: Array
    ) -> None:
        columns, within = np.unique(entries[1], return_inverse=True)
        if max(columns.size, rows.size) > _LARGEST_SUBSPACE:
            return
        matrix = mx.dense(
            mx.from_entries([(entries[0], within, entries[2])], (rows.size, columns.size))
        )
        region, ones = Subspace(matrix, levels), np.ones(columns.size)
        unit_rows = matrix / np.linalg.norm(matrix, axis=1)[:, None]
        spectrum = np.linalg.svd(unit_rows, compute_uv=False)
        point = region(0 * ones, ones)
        consistent = np.abs(matrix @ point - levels) <= 1e-12 * (np.abs(matrix) @ np.abs(point))
        # A projection that is poorly conditioned would hide its own error from the residual.
        if consistent.all() and not ((spectrum < 1e-3) & (spectrum > 1e-14)).any():
            inverse = region.right_inverse(ones)
            self._claim(Placed(term, rows, columns, lambda x, t: (t @ inverse, 0 * t)), region)

    def _claim(self, placed: Placed, resolvent: Resolvent) -> None:
        self.placed.append(placed)
        self.blocks.append((placed.columns, resolvent))
        self.claimed[placed.columns] = True
        self.open_rows[placed.term][placed.rows] = False
        closed = calculus.innermost(resolvent).closed_form
        self.notes.append(Placement(placed.term.label, "T", resolvent.name, closed_form=closed))

    def multipliers(self, point: Array, element: Array) -> dict[Composite, Array]:
        """The way back: each term's share of an element of ``T(point)``."""
        shares = {term: np.zeros(term.expr.size) for term in self.open_rows}
        normal = element[: self.layout.size].copy()
        for placed in self.placed:
            at = placed.columns
            shares[placed.term][placed.rows], normal[at] = placed.recover(point[at], element[at])
        for source, share in zip(self.bounds.sources, self.bounds.multipliers(normal), strict=True):
            shares[source.term] += share
        return shares


def _binding_rows(term: Composite) -> Array:
    if isinstance(term.resolvent, Box):
        return np.logical_or(*np.isfinite(term.resolvent.domain()))
    return np.ones(term.expr.size, dtype=bool)


def _beside_bounds(function: calculus.Bounded, scales: Array, shifts: Array) -> Recovery:
    def recover(x: Array, t: Array) -> tuple[Array, Array]:
        # A short step of the function alone moves x by the part of t that it cannot absorb. It
        # has to stay well above the rounding error of the function's argument.
        sizes = np.abs(x) + np.abs(shifts / scales)
        step = 1e-8 * np.where(sizes > 0, sizes, 1e-8) / np.where(t != 0, np.abs(t), 1.0)
        normal = (function.inner(x + step * t, step) - x) / step
        normal *= np.where(normal < 0, x <= function.lower, x >= function.upper)
        return (t - normal) / scales, normal

    return recover
