"""Terms that several players repeat. A dual variable for each copy would spoil monotonicity."""

import dataclasses
from collections.abc import Hashable
from functools import partial

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.derivative import ownership
from monoincl.graph.nodes import Affine, Node, Unknown
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite
from monoincl.resolvents import calculus
from monoincl.resolvents.ball import GroupNorms
from monoincl.resolvents.box import Box, Hinge


def without_repeats(terms: list[Composite]) -> list[Composite]:
    if not any(term.own for term in terms):
        return terms
    prints = _Fingerprints()
    return _joint_functions(_own_rows(terms, prints), prints)


class _Fingerprints:
    """Rows that agree at a random point are equal."""

    def __init__(self) -> None:
        # Not a seed that people use: a model's own data could then be this very point.
        self._rng = np.random.default_rng([0, *b"fingerprints"])
        self._point: dict[Node, Array] = {}

    def __call__(self, expr: Affine) -> Array:
        for node in expr.terms:
            if node not in self._point:
                self._point[node] = self._rng.uniform(1, 2, node.size)
        return sum((m @ self._point[node] for node, m in expr.terms.items()), expr.offset)

    def of_rows(self, term: Composite) -> list[tuple[float, ...]]:
        return list(zip(self(term.expr), *term.resolvent.domain(), strict=True))


def _is_linear(term: Composite) -> bool:
    return all(isinstance(node, Unknown) for node in term.expr.terms)


def _own_rows(terms: list[Composite], prints: _Fingerprints) -> list[Composite]:
    """Of ``z <= 1`` in every player's constraints, each keeps the rows on its own entries."""
    reads = {t: _rows_read(t) for t in terms if isinstance(t.resolvent, Box) and _is_linear(t)}
    if not any(term.own and not mine.all() for term, (mine, _) in reads.items()):
        return terms
    rows = {term: prints.of_rows(term) for term in reads}
    enforced = {rows[term][i] for term, (mine, _) in reads.items() for i in np.flatnonzero(mine)}
    parted = []
    for term in terms:
        if term not in reads or not term.own or term.report or reads[term][0].all():
            parted.append(term)
            continue
        mine, others = reads[term]
        needed = mine | np.array([row not in enforced for row in rows[term]])
        private = dataclasses.replace(term, own=None)
        parted += _with_rows(private, needed & ~others) + _with_rows(term, needed & others)
    return parted


def _rows_read(term: Composite) -> tuple[Array, Array]:
    """Which rows read the owner's entries, and which read anyone else's."""
    mine, others = np.zeros((2, term.expr.size), dtype=bool)
    for node, matrix in term.expr.terms.items():
        assert isinstance(node, Unknown)
        owned = np.full(node.size, float(term.own is None))
        if term.own is not None and node in term.own:
            owned[slice(None) if term.own[node] is None else term.own[node]] = 1.0
        mine |= abs(matrix) @ owned > 0
        others |= abs(matrix) @ (1 - owned) > 0
    return mine, others


def _with_rows(term: Composite, kept: Array) -> list[Composite]:
    if not kept.any():
        return []
    box = Box(*(side[kept] for side in term.resolvent.domain()))
    expr = algebra.take(term.expr, np.flatnonzero(kept))
    return [dataclasses.replace(term, expr=expr, resolvent=box, report=partial(_spread, kept))]


def _spread(kept: Array, values: Array) -> Array:
    whole = np.zeros(kept.size)
    whole[kept] = values
    return whole


def _joint_functions(terms: list[Composite], prints: _Fingerprints) -> list[Composite]:
    """A function in the cost of everyone whose variables it reads is one joint term."""
    copies: dict[Hashable, list[Composite]] = {}
    for term in terms:
        if term.own and not term.is_set and _is_linear(term):
            values, function = prints(term.expr), term.resolvent
            even = isinstance(function, Hinge) and np.array_equal(function.lower, -function.upper)
            if (even or isinstance(function, GroupNorms)) and values[0] < 0:
                values = -values
            copies.setdefault((values.tobytes(), calculus.identity(function)), []).append(term)
    replaced: dict[Composite, list[Composite]] = {}
    for first, *others in copies.values():
        if others and _own_everything([first, *others]):
            replaced |= dict.fromkeys(others, []) | {first: [dataclasses.replace(first, own=None)]}
    return [new for term in terms for new in replaced.get(term, [term])]


def _own_everything(copies: list[Composite]) -> bool:
    """Whether their owners together hold every entry that is read, each entry once."""
    counts: dict[Unknown, Array] = {}
    for term in copies:
        for node, entries in (term.own or {}).items():
            count = counts.setdefault(node, np.zeros(node.size))
            count[slice(None) if entries is None else entries] += 1
    once = {node: np.flatnonzero(count == 1) for node, count in counts.items()}
    return not ownership(copies[0].expr, once)[1]
