"""Optimality conditions: gradients, fields and duals give rows of ``V`` and blocks of ``T``."""

from dataclasses import dataclass

import numpy as np

from monoincl.compiler.memory import Memory
from monoincl.compiler.parts import Split
from monoincl.compiler.placement import Placer
from monoincl.errors import ModelError
from monoincl.graph import algebra, derivative
from monoincl.graph.nodes import Affine, Rivals, Unknown, unknowns
from monoincl.graph.tape import Layout
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Placement
from monoincl.program.statement import Crowd
from monoincl.program.terms import Composite, Field
from monoincl.resolvents import calculus
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.box import Box


@dataclass(frozen=True)
class Dual:
    term: Composite
    rows: Array
    unknown: Unknown


class Conditions:
    """`rows` hold expressions, each with the entries that it is added to. `held` is `Placer`'s."""

    def __init__(self, parts: Split, memory: Memory, held: int | None = None) -> None:
        self._memory = memory
        self.placer = placer = Placer(parts.composites, Layout(parts.unknowns), held)
        self.duals = [
            Dual(term, rows, memory(Unknown, rows.size, f"y{index + 1}"))
            for index, (term, rows) in enumerate(placer.unplaced)
        ]
        self.layout = layout = Layout([*parts.unknowns, *(dual.unknown for dual in self.duals)])
        if not layout.size:
            raise ModelError("The model has no variable. Use a cp.Variable in it.")
        self.rows: list[tuple[Array, Affine]] = []
        self.blocks = list(placer.blocks)
        self.notes: list[Placement] = []
        for cost in parts.costs:
            self._add_rows(memory(_gradient, cost.expr, cost.own), cost.own)
        for field in parts.fields:
            self._add_field(field)
        for dual in self.duals:
            self._add_dual(dual)
        self.notes += [Placement(oracle.label, "V", "simulator") for oracle in parts.oracles]
        if any(isinstance(cost, Crowd) for cost in parts.players):
            self._without_rivals()

    def _without_rivals(self) -> None:
        """The gradients are taken, so each rivals' block becomes the unknown that it stood for."""
        places, exprs = zip(*self.rows, strict=True)
        rivals = (node for node in unknowns(exprs) if isinstance(node, Rivals))
        exprs_now = algebra.replace(exprs, {node: Affine.of(node.of) for node in rivals})
        self.rows = list(zip(places, exprs_now, strict=True))

    def _where(self, node: Unknown, own: derivative.Entries | None) -> Array:
        chosen = None if own is None else own[node]
        return self.layout.indices(node) if chosen is None else self.layout.starts[node] + chosen

    def _add_rows(self, rows: dict[Unknown, Affine], own: derivative.Entries | None) -> None:
        self.rows += [(self._where(node, own), expr) for node, expr in rows.items()]

    def _add_field(self, field: Field) -> None:
        own = derivative.entries_read([field.target])
        value = algebra.integrand(field.value)
        self._add_rows(self._memory(derivative.pull_back, field.target, value, own), own)
        self.notes.append(Placement(field.label, "V", _manner("field", field.value)))

    def _add_dual(self, dual: Dual) -> None:
        term, at = dual.term, self.layout.indices(dual.unknown)
        expr, region = algebra.take(term.expr, dual.rows), term.resolvent
        if isinstance(region, Box):
            expr, resolvent = _one_sided(expr, region.lower[dual.rows], region.upper[dual.rows])
        else:
            resolvent = calculus.conjugate(region)
        how = _manner(region.name, expr)
        forces, own_rows = self._memory(_coupling, expr, dual.unknown, term.own)
        self._add_rows(forces, term.own)
        self.rows.append((at, own_rows))
        self.blocks.append((at, resolvent))
        closed = calculus.innermost(region).closed_form
        self.notes.append(Placement(term.label, "dual", how, dual.unknown.name, closed))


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
