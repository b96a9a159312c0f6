"""The first pass: each term is split into what ``V`` evaluates and what has a resolvent."""

import dataclasses
from functools import partial

import numpy as np

from monoincl.compiler import expectations, factors, hulls, players, rivals, thresholds
from monoincl.compiler.adaptive.routes import reduced
from monoincl.compiler.blame import Sources
from monoincl.compiler.costs import PartedCost
from monoincl.compiler.memory import Memory
from monoincl.compiler.parts import Added, Split
from monoincl.compiler.scope import Scope
from monoincl.compiler.signs import Signs
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.derivative import ownership
from monoincl.graph.elementwise import Step
from monoincl.graph.expansion import Expansion
from monoincl.graph.nodes import Affine, Atom, Node, Unknown, unknowns
from monoincl.graph.running import RunningSum
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Placement
from monoincl.program.statement import Crowd, Statement
from monoincl.program.terms import Composite, Conic, Cost, Field, Oracle, Term, zero
from monoincl.resolvents.box import Box


def split(statement: Statement, expand: Expansion | None, memory: Memory) -> Split:
    """`expand` writes out expectations over tables; without it they are sampled."""
    return _Splitter(statement, expand, memory).result


class _Splitter:
    def __init__(self, statement: Statement, expand: Expansion | None, memory: Memory) -> None:
        self.statement, self.expand, self.memory = statement, expand, memory
        terms, levels = thresholds.assigned(statement, memory)
        self.result = Split([*statement.unknowns, *levels], statement.kind, private=levels)
        self.result.has_objective = statement.has_objective
        if statement.decisions:
            one_draw = partial(split, expand=None, memory=Memory())
            self.result.reduction = reduction = reduced(statement, terms, levels, one_draw, memory)
            self.result.unknowns += reduction.unknowns
            terms = reduction.terms
        if statement.has_players:
            count = sum(isinstance(term, Cost) for term in statement.terms)
            self.result.players = [term for term in terms if isinstance(term, Cost)][:count]
        self.signs = Signs(terms)
        self._stated = set(self.result.unknowns) - set(levels)
        self._running_sums: dict[Node, Affine] = {}
        self._side_images: list[dict[Node, Affine]] = []
        for term in terms:
            self._add(term)
        if statement.zero_sum:
            self._share_lifts()
        composites, self.result.composites = players.without_repeats(self.result.composites), []
        for term, scope in factors.with_variables(composites, memory):
            self.result.composites += [term, *scope.constraints]
            self.result.unknowns += scope.unknowns
            if scope.unknowns:
                self.result.added.append(Added(scope.constraints[0], scope.unknowns))

    def _add(self, term: Term) -> None:
        if isinstance(term, Oracle):
            self.result.oracles.append(term)
            return
        expr = term.value if isinstance(term, Field) else term.expr
        sources = Sources(term.label, term.summands if isinstance(term, Cost) else ())
        if self.expand is not None and expr.averaged:
            expr = self.expand(expr)
            sources.follow(self.expand.images)
        scope = Scope(sources, self._owner(term, expr), self.memory)
        if not isinstance(term, Field) and scope.own is None and not expr.averaged:
            expr = self._without_running_sums(expr, scope)
        expr = expectations.make_linear(term, expr, scope)
        if isinstance(term, Field):
            self._add_field(term, expr, scope)
        elif isinstance(term, Conic):
            scope.require_program(expr, term.program, "cone", term.key)
        elif isinstance(term, Composite):
            self._add_constraint(dataclasses.replace(term, expr=expr, own=scope.own), scope)
        else:
            self._add_cost(term, expr, scope)
        self.result.unknowns += scope.unknowns
        if self.result.players and not isinstance(term, Field):
            read = unknowns([term.expr]) if self.statement.tails else []
            mine = (u for u in read if term.own is None or u in term.own)
            levels = [unknown for unknown in mine if unknown not in self._stated]
            if scope.unknowns or levels:
                self.result.added.append(Added(term, scope.unknowns, levels, scope.constraints))
        self.result.private += scope.unknowns if scope.own else []
        self.result.composites += scope.constraints
        for name, nodes in scope.through_cvxpy.items():
            how = f"{name}, to cones through CVXPY"
            self.result.notes.append(Placement(sources.of(*nodes), "lift", how))

    def _owner(
        self, term: Cost | Composite | Conic | Field, expr: Affine
    ) -> dict[Unknown, Array | None] | None:
        """The entries that the term acts on; None if these are all that it reads."""
        if isinstance(term, Field) or term.own is None:
            return None
        inside, outside = self.memory(ownership, expr, term.own)
        if outside and not inside and not isinstance(term, Cost):
            raise ModelError(
                f"The constraint `{term.label}` holds none of its player's variables. Give it to "
                "the player who owns them, or put it in `shared`."
            )
        return dict(term.own) if outside else None

    def _without_running_sums(self, expr: Affine, scope: Scope) -> Affine:
        """Each becomes a variable whose differences are given, which keeps matrices sparse."""

        def rule(node: Node, args: tuple[Affine, ...]) -> Affine | None:
            if not isinstance(node, Atom) or not isinstance(node.kernel, RunningSum):
                return None
            sums = scope.unknown(node.size, "running sum")
            scope.require(node.kernel.undone(sums) - args[0], zero(node.size))
            return sums

        if not any(node.depth for node in expr.terms):
            return expr
        (expr,) = algebra.rewrite([expr], rule, self._running_sums)
        scope.sources.follow(self._running_sums)
        return expr

    def _add_field(self, term: Field, value: Affine, scope: Scope) -> None:
        """A step takes any height at its jump: a variable in [0, 1], which its argument pushes."""
        heights: dict[Node, Affine] = {}
        for node, matrix in value.terms.items():
            if isinstance(node, Atom) and isinstance(node.kernel, Step) and node.varies:
                heights[node] = scope.unknown(node.size, "height of a step")
                scope.require(heights[node], Box(np.zeros(node.size), np.ones(node.size)))
                # With the weights that the steps have in the field, the coupling is skew.
                push = node.args[0] * -mx.row_maxima(mx.transpose(abs(matrix)))
                self.result.fields.append(Field(heights[node], push, term.label))
        value = algebra.substitute(value, heights)
        self.result.fields.append(dataclasses.replace(term, value=value))

    def _add_constraint(self, term: Composite, scope: Scope) -> None:
        term = hulls.with_own_block(term, scope, self.result.composites)
        if not term.expr.affine:
            # A draw's equilibrium is solved on a box, so a ball is better left a smooth row there.
            term = rivals.smoothed(term, scope, sets=self.statement.kind != "one draw")
        self.result.composites.append(term)

    def _add_cost(self, term: Cost, expr: Affine, scope: Scope) -> None:
        parted = PartedCost(term, expr, scope, self.signs)
        self.result.costs.append(Cost(parted.smooth, term.label, scope.own, parted.proved))
        self.result.composites += parted.composites
        self.result.notes += parted.notes()
        if self.statement.zero_sum and len(self._side_images) < 2:
            private = not any(ownership(tie.expr, scope.own)[1] for tie in scope.constraints)
            self._side_images.append(parted.images if private else {})
        if isinstance(term, Crowd):
            each = term.each if self.expand is None else self.expand(term.each)
            self.result.values.append((each, each))
        elif len(self.result.values) < max(len(self.result.players), self.statement.has_objective):
            self.result.values.append((expr, parted.smooth + expr.part(parted.closed.__contains__)))

    def _share_lifts(self) -> None:
        """Both sides of a saddle function see the same lifted one, which keeps ``V`` monotone."""
        for side, images in enumerate(reversed(self._side_images)):
            cost = self.result.costs[side]
            shared = algebra.substitute(cost.expr, images)
            self.result.costs[side] = dataclasses.replace(cost, expr=shared)
