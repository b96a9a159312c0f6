"""A whole model, as the user stated it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp

from monoincl.atoms import crowds
from monoincl.atoms.operators import Operator
from monoincl.atoms.pieces import Function, Piece, Region
from monoincl.bridge import adaptive, domains, identities, trees, variables
from monoincl.bridge.adaptive import Reach
from monoincl.bridge.extensions import Adaptive, RandomLeaf
from monoincl.bridge.lowering import Lowering
from monoincl.graph import algebra
from monoincl.program.statement import Statement
from monoincl.program.terms import Composite, Conic, Cost
from monoincl.resolvents.box import Box
from monoincl.resolvents.calculus import join

# The bounds of more variables than this, in one block, are a single term with a single name.
_MOST_NAMED = 200


class Model(Operator):
    """An operator that knows the `kind` of formulation it came from.

    A result's value is `sense` times the first piece's cost.
    """

    def __init__(self, kind: str, pieces: Iterable[Piece], sense: int = 0) -> None:
        super().__init__(pieces)
        self.kind, self.sense = kind, sense

    @classmethod
    def of(cls, operator: Operator) -> "Model":
        """A program's adaptive variables become those of a `recourse`, where they can."""
        model = operator if isinstance(operator, Model) else cls("inclusion", operator._pieces)
        match model.pieces if model.kind == "program" and model.adaptive else ():
            case (Function() as cost, Region() as region):
                if found := adaptive.as_recourse(cost.cost, region.constraints):
                    pieces = replace(cost, cost=found[0]), replace(region, constraints=found[1])
                    return cls("program", pieces, model.sense)
        return model

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return self._pieces

    @cached_property
    def nodes(self) -> list[Any]:
        nodes = trees.bottom_up(root for piece in self.pieces for root in piece.roots())
        identities.require_distinct(nodes)
        return nodes

    @cached_property
    def variables(self) -> list[cp.Variable]:
        """Those of the first stage."""
        later = {variable.id for variable in self.adaptive}
        found = (n for n in self.nodes if isinstance(n, cp.Variable) and n.id not in later)
        return sorted(found, key=lambda variable: variable.id)

    @cached_property
    def adaptive(self) -> list[Adaptive]:
        """With nothing random to adapt to, they are ordinary variables."""
        return sorted(self._adaptive, key=lambda variable: variable.id) if self.drawn else []

    @cached_property
    def _adaptive(self) -> list[Adaptive]:
        return [node for node in self.nodes if isinstance(node, Adaptive)]

    @cached_property
    def _reach(self) -> Reach:
        return Reach(self.nodes if self._adaptive else ())

    @cached_property
    def _draw_by_draw(self) -> list[Any]:
        """The constraints that hold an adaptive variable, and the parts of such a one's fields."""
        roots: list[Any] = []
        for piece in self.pieces if self._adaptive else ():
            if isinstance(piece, Region):
                roots += [each for each in piece.constraints if id(each) in self._reach.exposed]
            elif id(getattr(piece, "target", None)) in self._reach.exposed:
                roots += piece.roots()
        return roots

    @cached_property
    def drawn(self) -> list[RandomLeaf]:
        """The random quantities that adaptive variables depend on."""
        limits = [side for variable in self._adaptive for side in adaptive.limits(variable)]
        return adaptive.random_leaves([*self._reach.averages, *self._draw_by_draw, *limits])

    @cached_property
    def later(self) -> list[Any]:
        """The constraints that apply draw by draw."""
        roots = self._draw_by_draw if self.adaptive else []
        return [root for root in roots if isinstance(root, cp.Constraint)]

    @cached_property
    def _restrictions(self) -> list[domains.Restriction]:
        return domains.restrictions(self.nodes) if self.kind == "program" else []

    @cached_property
    def constraints(self) -> list[Any]:
        """Those of the first stage."""
        regions, later = (p for p in self.pieces if isinstance(p, Region)), set(map(id, self.later))
        return [each for region in regions for each in region.constraints if id(each) not in later]

    @cached_property
    def _crowds(self) -> list[list[int]]:
        together = self.kind == "game" and not self.adaptive
        return crowds.grouped(self.pieces, self.nodes) if together else []

    def _attribute_terms(self, lowering: Lowering) -> list[Composite]:
        def value(side: Any) -> Any:
            return lowering.operand(side).value

        terms = [
            t for v in self.variables for t in variables.attribute_terms(v, lowering(v), value)
        ]
        blocks: dict[object, list[Composite]] = {}
        for term in terms:
            is_box = isinstance(term.resolvent, Box)
            blocks.setdefault(tuple(term.expr.terms) if is_box else term, []).append(term)
        return [term for alike in blocks.values() for term in _joined(alike)]

    def lower(self, lowering: Lowering) -> Statement:
        if self.adaptive and not lowering.decisions:
            lowering.adapt(self.adaptive, frozenset(leaf.draw.law for leaf in self.drawn))
            lowering.draw_by_draw = set(map(id, self._draw_by_draw))
        for constraint in [*self.constraints, *self.later]:
            # A cone's exponent may be a parameter, whose changes the lowering must see.
            for setting in trees.settings(constraint):
                lowering.operand(setting)
        terms = crowds.terms(self.pieces, self._crowds, lowering)
        roots = [term.expr for term in terms if isinstance(term, Cost | Composite | Conic)]
        terms += domains.of_vanished(self._restrictions, roots, lowering)
        terms += self._attribute_terms(lowering)
        for variable in self.adaptive:
            terms += adaptive.attribute_terms(variable, lowering)
        unknowns, tails = list(lowering.unknowns), dict(lowering.tails)
        stage = list(lowering.decisions), [leaf.draw for leaf in self.drawn]
        return Statement(unknowns, terms, self.sense != 0, tails, self.kind, *stage)


def _joined(bounds: list[Composite]) -> list[Composite]:
    if len(bounds) <= _MOST_NAMED:
        return bounds
    expr, box = algebra.stack([t.expr for t in bounds]), join([t.resolvent for t in bounds])
    return [Composite(expr, box, f"the attributes of {len(bounds):,} variables", stated=True)]
