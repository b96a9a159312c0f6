"""The first pass: each term is split into what ``V`` evaluates and what has a resolvent."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from monoincl.compiler import balls, epigraphs, expectations, functions
from monoincl.compiler.scope import Scope
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.derivative import ownership
from monoincl.graph.expansion import Expansion
from monoincl.graph.nodes import Affine, Atom, Node, Unknown, reachable, unknowns
from monoincl.numerics import matrices as mx
from monoincl.program.program import Placement
from monoincl.program.terms import Composite, Conic, Cost, Field, Oracle, Statement, Term
from monoincl.resolvents import calculus


@dataclass
class Split:
    """Costs are smooth or random now. A composite is affine, or a smooth inequality."""

    unknowns: list[Unknown]
    costs: list[Cost] = field(default_factory=list)
    composites: list[Composite] = field(default_factory=list)
    fields: list[Field] = field(default_factory=list)
    oracles: list[Oracle] = field(default_factory=list)
    objective: Affine | None = None
    lifted_objective: Affine | None = None
    notes: list[Placement] = field(default_factory=list)


def split(statement: Statement, expand: Expansion | None) -> Split:
    """`expand` writes out expectations over tables; without it they are sampled."""
    return _Splitter(statement, expand).result


class _Splitter:
    def __init__(self, statement: Statement, expand: Expansion | None) -> None:
        self.thresholds = statement.thresholds
        self.expand = expand or (lambda expr: expr)
        self.result = Split([*statement.unknowns, *sorted(self.thresholds, key=lambda u: u.serial)])
        self.has_objective = statement.has_objective
        for term in statement.terms:
            self._add(term)

    def _add(self, term: Term) -> None:
        if isinstance(term, Oracle):
            self.result.oracles.append(term)
            return
        expr = self.expand(term.value if isinstance(term, Field) else term.expr)
        scope = self._scope(term, expr)
        expr = expectations.make_linear(expr, scope, may_lift=not isinstance(term, Field))
        if scope.constraints:
            ties = epigraphs.smoothed([tie.expr for tie in scope.constraints], scope)
            for index, tie in enumerate(ties):
                scope.constraints[index] = dataclasses.replace(scope.constraints[index], expr=tie)
        if isinstance(term, Field):
            self.result.fields.append(dataclasses.replace(term, value=expr))
        elif isinstance(term, Conic):
            scope.require_program(expr, term.program, "cone", term.key)
        elif isinstance(term, Composite):
            self._add_constraint(dataclasses.replace(term, expr=expr, own=scope.own), scope)
        else:
            self._add_cost(term, expr, scope)
        self.result.unknowns += scope.unknowns
        self.result.composites += scope.constraints
        for name in dict.fromkeys(scope.through_cvxpy):
            self.result.notes.append(
                Placement(term.label, "lift", f"{name}, to cones through CVXPY")
            )

    def _scope(self, term: Cost | Composite | Conic | Field, expr: Affine) -> Scope:
        read = self.thresholds.intersection(unknowns([expr])) if self.thresholds else set()
        if isinstance(term, Field):
            if read:
                raise ModelError(
                    f"`{term.label}` holds a CVaR, which belongs in a cost or a constraint."
                )
            return Scope(term.label, None)
        if term.own is None:
            return Scope(term.label, None)
        own = dict(term.own)
        # A CVaR with a minus sign is the opponent's, in a saddle function.
        own.update({u: None for u in read if u not in expr.terms or expr.terms[u].sum() > 0})
        inside, outside = ownership(expr, own)
        if outside and not inside and not isinstance(term, Cost):
            raise ModelError(
                f"The constraint `{term.label}` holds none of its player's variables. Give it to "
                "the player who owns them, or put it in `shared`."
            )
        return Scope(term.label, own if outside else None)

    def _add_constraint(self, term: Composite, scope: Scope) -> None:
        if not term.expr.affine:
            term = balls.as_ball(term) or dataclasses.replace(
                term, expr=epigraphs.smoothed([term.expr], scope)[0]
            )
        self.result.composites.append(term)

    def _add_cost(self, term: Cost, expr: Affine, scope: Scope) -> None:
        reports = self.has_objective and self.result.objective is None
        convex = expr.part(lambda node: self._is_convex_piece(node, expr, term, scope))
        rest = expr.part(lambda node: node not in convex.terms, offset=True)
        closed = self._take_closed_forms(convex, term, scope)
        (smooth,) = epigraphs.smoothed([convex.part(lambda node: node not in closed)], scope)
        proved = term.convex and scope.own is None
        if smooth.terms or rest.terms:
            self.result.costs.append(
                Cost(smooth + rest, term.label, scope.own, proved or rest.affine)
            )
        if reports:
            self.result.objective = expr
            self.result.lifted_objective = smooth + rest + convex.part(lambda node: node in closed)

    def _is_convex_piece(self, node: Node, expr: Affine, term: Cost, scope: Scope) -> bool:
        """Whether to treat a summand by resolvents and lifting, and not just differentiate it."""
        if not isinstance(node, Atom) or node.affine:
            return False
        if term.convex and scope.own is None:
            return True
        inside, outside = ownership(Affine.of(node), scope.own)
        if not node.dcp or not inside:
            return False
        kinked = any(_has_kinks(below) for below in reachable([Affine.of(node)]))
        if (expr.terms[node] * node.kernel.curvature).min() >= 0:
            return kinked or not outside
        if kinked:
            raise ModelError(
                f"The cost `{term.label}` has a concave kink, `{node.kernel.name}`, in its own "
                "variables. Check that term's sign."
            )
        return False

    def _take_closed_forms(self, convex: Affine, term: Cost, scope: Scope) -> set[Node]:
        """Move the atoms that have a resolvent into composites, one for each kind."""
        taken: set[Node] = set()
        kinds: dict[Hashable, list[functions.Form]] = {}
        for atom, row in convex.terms.items():
            assert isinstance(atom, Atom)
            weights, used = mx.dense(row)[0], atom
            if not weights.any():
                taken.add(atom)
                continue
            if not weights.all() and atom.kernel.tiles and len(atom.args) == 1:
                kept = np.repeat(weights != 0, atom.args[0].size // atom.size)
                used = Atom(atom.kernel, (algebra.take(atom.args[0], np.flatnonzero(kept)),))
                weights = weights[weights != 0]
            form = functions.closed_form(used, weights, smooth_too=term.prefers_resolvent)
            if form is None:
                continue
            arg, resolvent = form
            if not arg.affine:
                arg = epigraphs.linearized(epigraphs.smoothed([arg], scope)[0], scope)
            taken.add(atom)
            direct = len(arg.terms) == 1 and mx.as_selection(*arg.terms.values()) is not None
            kinds.setdefault((calculus.kind(resolvent), direct), []).append((arg, resolvent))
        for forms in kinds.values():
            arg, joined = algebra.stack([f[0] for f in forms]), calculus.join([f[1] for f in forms])
            self.result.composites.append(
                Composite(arg, joined, term.label, scope.own, is_set=False)
            )
        return taken


def _has_kinks(node: Node) -> bool:
    return isinstance(node, Atom) and node.varies and node.kernel.kinked
