"""The model of one draw, compiled as any other, into a complementarity problem on a box."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from monoincl.compiler.adaptive.reduction import Solution
from monoincl.compiler.conditions import Conditions
from monoincl.compiler.memory import Memory
from monoincl.compiler.parts import Split
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.derivative import Entries
from monoincl.graph.elementwise import Pos, Power
from monoincl.graph.nodes import (
    Affine,
    Atom,
    Decision,
    Draw,
    Given,
    Kernel,
    Node,
    Unknown,
    total,
)
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.equilibrium import Equilibrium, Outcome
from monoincl.program.statement import Statement
from monoincl.program.terms import Cost, Field, Oracle, Term
from monoincl.resolvents.product import BlockResolvent

Splitter = Callable[[Statement], Split]


class OneDraw:
    """Its vector holds the `first` stage, what is solved for in the draw, and then the `draws`.

    `pushed` is a mask of the first-stage entries on which the draw exerts a force.
    """

    def __init__(
        self,
        terms: list[Term],
        first: list[Unknown],
        decisions: list[Decision],
        draws: list[Draw],
        values: list[Affine],
        split: Splitter,
    ) -> None:
        self._first, self._draws = Layout(first), draws
        self._plain: dict[Any, Unknown] = {d: Unknown(d.size, d.name) for d in decisions}
        # The passes take the draws for data. Only the tapes take them for inputs.
        given = {draw: Given(draw.size, nonnegative=draw.nonnegative) for draw in draws}
        inputs = {given[draw]: Unknown(draw.size, draw.name) for draw in draws}
        self._images = _expressions({**self._plain, **given})
        self._inputs = _expressions(inputs)
        unknowns, terms = [*first, *self._plain.values()], [*map(self._for_one_draw, terms)]
        parts = split(Statement(unknowns, terms, kind="one draw"))
        self._conditions = conditions = Conditions(parts, Memory(), held=self._first.size)
        shape = BlockResolvent(conditions.blocks, conditions.layout.size).polyhedron
        if shape is None:
            curved = (d.term for d in conditions.duals if d.term.resolvent.polyhedron() is None)
            raise ModelError(
                f"`{next(curved).label}` needs a cone, which a draw's equilibrium cannot hold. "
                "Write it with squares or other smooth atoms, or use a table from mi.empirical."
            )
        added = Unknown(shape.offset.size, "multipliers")
        blocks = [*conditions.layout.starts, *([added] if added.size else [])]
        self._layout = Layout([*blocks, *inputs.values()])
        rows = _gathered(conditions.rows, conditions.layout.size)
        if added.size:
            whole = algebra.stack([Affine.of(block) for block in conditions.layout.starts])
            rows += algebra.transform(mx.transpose(shape.rows), Affine.of(added))
            rows = algebra.stack([rows, -algebra.transform(shape.rows, whole) + shape.offset])
        start = self._first.size
        self._rows = algebra.take(rows, np.arange(start, rows.size))
        self.size = self._rows.size
        self._forces = algebra.take(rows, np.arange(start))
        self._values = algebra.replace(values, self._images)
        self.pushed = _written(self._forces)
        # A force of zero still has the solve find out whether the draws have equilibria.
        self.pushed[0] |= not self.pushed.any()
        lower, upper = (
            np.concatenate(pair)[start:]
            for pair in zip(shape.bounds, shape.dual_bounds, strict=True)
        )
        is_dual = np.arange(start, rows.size) >= conditions.placer.layout.size
        names = [(node.name, node.size) for node in first] + [(d.name, d.size) for d in draws]
        self._stage = Equilibrium(
            self._tape(self._rows), start, (lower, upper), is_dual, self._is_affine(), names
        )

    def _for_one_draw(self, term: Term) -> Term:
        assert not isinstance(term, Oracle)
        if isinstance(term, Field):
            target, value = algebra.replace([term.target, term.value], self._images)
            return dataclasses.replace(term, target=target, value=value)
        if isinstance(term, Cost):
            term = dataclasses.replace(term, expr=_with_plain_hinges(term.expr))
        own = term.own and {self._plain.get(node, node): at for node, at in term.own.items()}
        return dataclasses.replace(
            term, expr=algebra.replace([term.expr], self._images)[0], own=own
        )

    def _tape(self, expr: Affine) -> Tape:
        return Tape.of(algebra.replace([expr], self._inputs)[0], self._layout)

    def _is_affine(self) -> bool:
        """In what is solved for."""
        held = _expressions({block: Given(block.size) for block in self._first.starts})
        return algebra.replace([self._rows], held)[0].affine

    def mask(self, own: Entries | None) -> Array:
        """Of the first-stage entries among `own`."""
        mask = np.full(self._first.size, own is None)
        for node, at in (own or {}).items():
            if node in self._first.starts:
                mask[self._first.indices(node)[slice(None) if at is None else at]] = True
        return mask

    def outcome(self, first: Affine) -> tuple[Affine, Affine]:
        """The forces on the first stage, and the `values`, at the draw's equilibrium."""
        at = np.flatnonzero(self.pushed)
        read = algebra.stack([algebra.take(self._forces, at), *self._values])
        kernel = Outcome(self._stage, self._tape(read))
        found = algebra.apply(kernel, algebra.stack([first, *map(Affine.of, self._draws)]))
        spread = mx.transpose(mx.selection(at, first.size))
        forces = algebra.transform(spread, algebra.take(found, np.arange(at.size)))
        return forces, algebra.take(found, np.arange(at.size, found.size))

    def reader(self, solution: Solution, subject: Affine | object) -> Kernel:
        if isinstance(subject, Affine):
            (read,) = algebra.replace([subject], self._images)
        else:
            read = self._multiplier(subject)
        first = np.concatenate([np.zeros(0), *(solution.values[b] for b in self._first.starts)])
        return Outcome(self._stage, self._tape(read), first)

    def _multiplier(self, key: object) -> Affine:
        """A dual unknown, or for a bound, the force that the bound holds back."""
        conditions, bounds = self._conditions, self._conditions.placer.bounds
        shares: dict[Any, list[Affine]] = {}
        for dual in conditions.duals:
            if dual.term.key == key:
                spread = mx.transpose(mx.selection(dual.rows, dual.term.expr.size))
                shares.setdefault(dual.term, []).append(
                    algebra.transform(spread, Affine.of(dual.unknown))
                )
        for sign in (1.0, -1.0):
            credits = bounds.multipliers(np.full(bounds.size, sign))
            for source, credit in zip(bounds.sources, credits, strict=True):
                if source.term.key == key:
                    pushes = algebra.take(self._rows, source.columns - self._first.size) * -sign
                    held = algebra.apply(Pos(), pushes) * credit[source.rows]
                    spread = mx.transpose(mx.selection(source.rows, credit.size))
                    shares.setdefault(source.term, []).append(algebra.transform(spread, held))
        terms = [term for term in conditions.placer.open_rows if term.key == key]
        parts = []
        for term in terms:
            share = total(shares.get(term) or [Affine.constant(np.zeros(term.expr.size))])
            if term.report is not None:
                matrix = np.column_stack([term.report(unit) for unit in np.eye(share.size)])
                share = algebra.transform(mx.tidy(matrix), share)
            parts.append(share)
        return total(parts)


def _with_plain_hinges(cost: Affine) -> Affine:
    """As the square of a kink, which is lifted, ``pos(u)²`` leaves the conditions affine."""
    images: dict[Node, Affine] = {}
    for node, weights in cost.terms.items():
        if isinstance(node, Atom) and node.kernel == Pos(2.0) and node.dcp and weights.min() >= 0:
            hinge = algebra.apply(Pos(), node.args[0], dcp=True)
            images[node] = algebra.apply(Power(2.0), hinge, dcp=True)
    return algebra.substitute(cost, images)


def _expressions(nodes: dict[Any, Any]) -> dict[Node, Affine]:
    return {old: Affine.of(new) for old, new in nodes.items()}


def _gathered(rows: list[tuple[Array, Affine]], size: int) -> Affine:
    placed = (algebra.transform(mx.transpose(mx.selection(at, size)), expr) for at, expr in rows)
    return total([Affine.constant(np.zeros(size)), *placed])


def _written(expr: Affine) -> Array:
    """A mask of the rows that are not zero throughout."""
    sums = (np.ravel(abs(matrix).sum(axis=1)) for matrix in expr.terms.values())
    return sum(sums, np.abs(expr.offset)) > 0
