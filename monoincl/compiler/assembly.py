"""The last pass: duals, gradients and fields become one ``V``, and blocks one ``T``."""

from dataclasses import dataclass

import numpy as np

from monoincl.compiler import owners
from monoincl.compiler.memory import Memory
from monoincl.compiler.objective import Costs
from monoincl.compiler.placement import Placer
from monoincl.compiler.split import Split
from monoincl.errors import ModelError
from monoincl.graph import algebra, derivative
from monoincl.graph.nodes import Affine, Unknown
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Deterministic, Placement, Program
from monoincl.program.random_part import RandomPart, Simulator
from monoincl.program.terms import Composite, Field
from monoincl.resolvents import calculus
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.box import Box
from monoincl.resolvents.product import BlockResolvent


@dataclass(frozen=True)
class _Dual:
    term: Composite
    rows: Array
    unknown: Unknown


class Assembly:
    """A program, and the way back from its answer to multipliers and the objective."""

    def __init__(self, parts: Split, memory: Memory) -> None:
        self._parts, self._memory = parts, memory
        self._placer = placer = Placer(parts.composites, Layout(parts.unknowns))
        self._duals = [
            _Dual(term, rows, memory(Unknown, rows.size, f"y{index + 1}"))
            for index, (term, rows) in enumerate(placer.unplaced)
        ]
        self.layout = layout = Layout([*parts.unknowns, *(dual.unknown for dual in self._duals)])
        if not layout.size:
            raise ModelError("The model has no variable. Use a cp.Variable in it.")
        self._objective = Costs(parts.values[:1], layout) if parts.has_objective else None
        self._rows: list[tuple[Array, Affine]] = []
        self._blocks = list(placer.blocks)
        self._notes: list[Placement] = []
        for cost in parts.costs:
            self._add_rows(memory(_gradient, cost.expr, cost.own), cost.own)
        for field in parts.fields:
            self._add_field(field)
        for dual in self._duals:
            self._add_dual(dual)
        self._notes += [Placement(oracle.label, "V", "simulator") for oracle in parts.oracles]

        owned = any(cost.own for cost in parts.costs) or any(term.own for term in parts.composites)
        convex = not owned and not parts.oracles and all(cost.convex for cost in parts.costs)
        certain = [(at, e.part(lambda node: not node.laws, offset=True)) for at, e in self._rows]
        resolvent = BlockResolvent(self._blocks, layout.size)
        is_dual = np.arange(layout.size) >= placer.layout.size
        self.program = Program(
            layout,
            Deterministic(memory(Tape, certain, layout.size, layout), resolvent, is_dual),
            self._random_part(),
            [*parts.notes, *self._notes, *placer.notes],
            monotone=convex and all(field.monotone for field in parts.fields),
            convex_but_for_linear=convex and all(field.value.affine for field in parts.fields),
            unproved_costs=[(c.label, self._indices(c.own)) for c in parts.costs if not c.convex],
            unpaired=self._unpaired(),
            kind=parts.kind,
            players=owners.of_players(parts.players, parts.added, layout) if parts.players else [],
            objective=self._objective.first if self._objective else None,
            costs_at=Costs(parts.values, layout) if parts.players else None,
        )

    def _unpaired(self) -> Array:
        duals = [d.unknown for d in self._duals if d.term.own and not d.term.stated]
        blocks = [*duals, *self._parts.private] if duals else []
        return np.concatenate([np.zeros(0, dtype=np.int64), *map(self.layout.indices, blocks)])

    def _indices(self, own: derivative.Entries | None) -> Array:
        if own is None:
            return np.arange(self._placer.layout.size)
        return owners.indices(own, self.layout)

    def _where(self, node: Unknown, own: derivative.Entries | None) -> Array:
        chosen = None if own is None else own[node]
        return self.layout.indices(node) if chosen is None else self.layout.starts[node] + chosen

    def _add_rows(self, rows: dict[Unknown, Affine], own: derivative.Entries | None) -> None:
        self._rows += [(self._where(node, own), expr) for node, expr in rows.items()]

    def _add_field(self, field: Field) -> None:
        own = derivative.entries_read([field.target])
        value = algebra.integrand(field.value)
        self._add_rows(self._memory(derivative.pull_back, field.target, value, own), own)
        self._notes.append(Placement(field.label, "V", _manner("field", field.value)))

    def _add_dual(self, dual: _Dual) -> None:
        term, at = dual.term, self.layout.indices(dual.unknown)
        expr, region = algebra.take(term.expr, dual.rows), term.resolvent
        if isinstance(region, Box):
            expr, resolvent = _one_sided(expr, region.lower[dual.rows], region.upper[dual.rows])
        else:
            resolvent = calculus.conjugate(region)
        how = _manner(region.name, expr)
        forces, own_rows = self._memory(_coupling, expr, dual.unknown, term.own)
        self._add_rows(forces, term.own)
        self._rows.append((at, own_rows))
        self._blocks.append((at, resolvent))
        closed = calculus.innermost(region).closed_form
        self._notes.append(Placement(term.label, "dual", how, dual.unknown.name, closed))

    def _random_part(self) -> RandomPart | None:
        size, objective = self.layout.size, self._objective.stated[0] if self._objective else None
        rows = [(at, expr.part(lambda node: node.laws)) for at, expr in self._rows if expr.laws]
        if objective is not None and objective.averaged:
            rows.append((np.array([size]), algebra.integrand(objective).part(lambda n: n.laws)))
        if not rows and not self._parts.oracles:
            return None
        simulators = [
            Simulator(oracle, Tape.of(oracle.target, self.layout).jacobian(np.zeros(size)))
            for oracle in self._parts.oracles
        ]
        return RandomPart(Tape(rows, size + 1, self.layout), simulators)

    def multipliers(self, point: Array, element: Array) -> dict[object, Array]:
        """By the key of each constraint, given an element of ``T(point)``."""
        shares = self._placer.multipliers(point, element)
        for dual in self._duals:
            shares[dual.term][dual.rows] = point[self.layout.indices(dual.unknown)]
        found: dict[object, Array] = {}
        for term, share in shares.items():
            if term.key is not None:
                reported = term.report(share) if term.report else share
                found[term.key] = found.get(term.key, 0.0) + reported
        return found

    def certain_objective(self, point: Array) -> float | None:
        """The first cost's value, without the terms that are sampled."""
        return None if self._objective is None else self._objective.first(point)


def _gradient(cost: Affine, own: derivative.Entries | None) -> dict[Unknown, Affine]:
    return derivative.gradient(algebra.integrand(cost), own)


def _coupling(
    expr: Affine, dual: Unknown, own: derivative.Entries | None
) -> tuple[dict[Unknown, Affine], Affine]:
    """The skew block of a dual variable: what it adds to other rows, and its own rows."""
    expr = algebra.integrand(expr)
    return derivative.pull_back(expr, Affine.of(dual), own), -expr


def _manner(name: str, expr: Affine) -> str:
    return f"{name}, sampled" if expr.averaged else name


def _one_sided(expr: Affine, lower: Array, upper: Array) -> tuple[Affine, Resolvent]:
    """The conjugate of a box. Where each row has one limit, that moves into ``V``."""
    if not ((lower == upper) | np.isinf(lower) | np.isinf(upper)).all():
        return expr, calculus.conjugate(Box(lower, upper))
    signs = Box(np.where(np.isinf(lower), 0.0, -np.inf), np.where(np.isinf(upper), 0.0, np.inf))
    return expr - mx.finite_part(np.where(np.isinf(upper), lower, upper)), signs
