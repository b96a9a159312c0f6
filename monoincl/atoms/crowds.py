"""Players of one form are lowered together: one cost for all, and one term for each constraint."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from monoincl.atoms.pieces import Function, Piece, Region
from monoincl.bridge import curvature
from monoincl.bridge.crowds.forms import forms
from monoincl.bridge.crowds.rows import RowLowering
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.trees import Label
from monoincl.errors import ModelError
from monoincl.graph import algebra, personal
from monoincl.graph.nodes import Affine, Atom, Given, Node, Rivals, Unknown, reachable, unknowns
from monoincl.graph.personal import NOBODY, Apart, Views
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.statement import Crowd
from monoincl.program.terms import Composite, Summand, Term, at_most_zero, zero

# Fewer players take no time one by one, and `explain` then names each.
_FEWEST = 16
_REGIONS = {"Inequality": at_most_zero, "Equality": zero}


def grouped(pieces: Sequence[Piece], nodes: Sequence[Any]) -> list[list[int]]:
    """The places of the costs whose players are of one form. Each is followed by its region."""
    costs = [i for i, piece in enumerate(pieces) if isinstance(piece, Function)]
    if len(costs) < _FEWEST:
        return []
    form, groups = forms(nodes), dict[tuple[int, ...], list[int]]()
    for index in costs:
        cost = pieces[index]
        assert isinstance(cost, Function) and cost.owned is not None
        groups.setdefault(tuple(form[id(root)] for root in cost.roots()), []).append(index)
    found = [group for group in groups.values() if len(group) >= _FEWEST]
    return [part for group in found for part in _by_constraints(group, pieces, form)]


def _by_constraints(
    group: list[int], pieces: Sequence[Piece], form: dict[int, int]
) -> list[list[int]]:
    parts: dict[tuple[int, ...], list[int]] = {}
    for index in group:
        region = pieces[index + 1]
        assert isinstance(region, Region)
        parts.setdefault(tuple(form[id(each)] for each in region.constraints), []).append(index)
    return [part for part in parts.values() if len(part) >= _FEWEST]


def terms(pieces: Sequence[Piece], groups: list[list[int]], lowering: Lowering) -> list[Term]:
    """A crowd's terms take the place of its first player's."""
    found: dict[int, list[Term]] = {}
    places = np.cumsum([isinstance(piece, Function) for piece in pieces]) - 1
    for group in groups:
        # Alone, a player's mistake is reported in that player's words.
        with contextlib.suppress(Apart, ModelError):
            members: Any = [(pieces[index], pieces[index + 1]) for index in group]
            together = _Together(members, lowering).terms(places[group])
            found |= {index + step: [] for index in group for step in (0, 1)}
            found[group[0]] = together
    lowered = (found[i] if i in found else p.terms(lowering) for i, p in enumerate(pieces))
    return [term for each in lowered for term in each]


@dataclass(frozen=True)
class _Like:
    label: object
    count: int

    def __str__(self) -> str:
        return f"{self.label} (and {self.count - 1:,} like it)"


class _Together:
    def __init__(self, members: list[tuple[Function, Region]], lowering: Lowering) -> None:
        self._costs, self._regions = zip(*members, strict=True)
        self._lowering, self._rows, self._count = lowering, RowLowering(lowering), len(members)
        self._owners: dict[Unknown, Array] = {}
        for targets in zip(*(cost.owned for cost in self._costs), strict=True):
            for node, matrix in self._rows(targets).affine.terms.items():
                if not isinstance(node, Unknown):
                    raise Apart
                rows, columns, _ = mx.entries(matrix)
                owners = self._owners.setdefault(node, np.full(node.size, NOBODY))
                owners[columns] = rows // targets[0].size
        self._own = {
            node: None if owners.min() >= 0 else np.flatnonzero(owners >= 0)
            for node, owners in self._owners.items()
        }
        self._views = Views(self._owners)

    def terms(self, places: Array) -> list[Term]:
        found: list[Term] = [self._cost(places)]
        for alike in zip(*(region.constraints for region in self._regions), strict=True):
            try:
                found.append(self._constraint(alike))
            except Apart:
                for constraint, region in zip(alike, self._regions, strict=True):
                    found += Region([constraint], region.owned).terms(self._lowering)
        return found

    def _personal(self, expr: Affine) -> Affine:
        for threshold in self._rows.thresholds.values():
            if threshold.size % self._count:
                raise Apart
            self._owners[threshold] = self._players(threshold.size)
        read = (node for node in unknowns([expr]) if node in self._lowering.tails)
        nodes = reachable([expr])
        nested = any(arg.averaged for node in nodes for arg in node.args)
        if expr.laws or nested or not all(node in self._owners for node in read):
            raise Apart
        return self._views(expr, self._players(expr.size))

    def _players(self, size: int) -> Array:
        return np.arange(size) // (size // self._count)

    def _cost(self, places: Array) -> Crowd:
        first, ones = self._costs[0].cost, np.ones(self._count)
        each = self._rows([cost.cost for cost in self._costs]).affine
        seen = self._personal(each)
        kinks = (n for n in reachable([seen]) if isinstance(n, Atom) and n.kernel.kinked)
        if any(kink.args[0].affine and _rivals(kink.args[0]) for kink in kinks):
            raise Apart  # It may be one function that all pay, which `players` merges.
        rising = frozenset(self._rows.thresholds.values())
        if rising:
            keys = {id(node) for node in curvature.rising_in(first)}
            rising = frozenset(u for key, u in self._rows.thresholds.items() if key in keys)
        labels = [Label(cost.cost) for cost in self._costs]
        label = _Like(labels[0], self._count)
        convex = first.is_convex() and not _rivals(seen)
        total = algebra.dot(ones, seen)
        return Crowd(
            total,
            label,
            self._own,
            convex,
            summands=[Summand(label, total)],
            rising=rising,
            each=each,
            owners=dict(self._owners),
            places=places,
            labels=labels,
        )

    def _constraint(self, alike: Sequence[Any]) -> Composite:
        first, keys = alike[0], tuple(constraint.id for constraint in alike)
        if type(first).__name__ not in _REGIONS or len(set(keys)) < self._count:
            raise Apart
        sides = zip(*(constraint.args for constraint in alike), strict=True)
        try:
            left, right = (self._rows(side).broadcast(first.expr.shape) for side in sides)
        except ModelError:
            raise Apart from None  # An infinite limit is no mistake.
        seen = self._personal(left - right)
        if rivals := _rivals(seen):
            data: dict[Node, Affine] = {node: Affine.of(Given(node.size)) for node in rivals}
            is_convex = algebra.replace([seen], data)[0].affine
            if not is_convex or personal.readers(seen, self._owners).min() == NOBODY:
                raise Apart
        elif not seen.affine and not first.is_dcp():
            raise Apart
        region, label = _REGIONS[type(first).__name__](seen.size), _Like(Label(first), self._count)
        return Composite(seen, region, label, self._own, key=keys, stated=True)


def _rivals(expr: Affine) -> list[Unknown]:
    return [node for node in unknowns([expr]) if isinstance(node, Rivals)]
