"""A whole model, as the user stated it."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import cvxpy as cp

from monoincl.atoms.operators import Operator
from monoincl.atoms.pieces import Piece, Region
from monoincl.bridge import domains, identities, trees, variables
from monoincl.bridge.lowering import Lowering
from monoincl.program.statement import Statement
from monoincl.program.terms import Composite, Conic, Cost


class Model(Operator):
    """An operator that knows the `kind` of formulation it came from.

    A result's value is `sense` times the first piece's cost.
    """

    def __init__(self, kind: str, pieces: Iterable[Piece], sense: int = 0) -> None:
        super().__init__(pieces)
        self.kind, self.sense = kind, sense

    @classmethod
    def of(cls, operator: Operator) -> "Model":
        return operator if isinstance(operator, Model) else cls("inclusion", operator._pieces)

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
        return sorted((n for n in self.nodes if isinstance(n, cp.Variable)), key=lambda v: v.id)

    @cached_property
    def _restrictions(self) -> list[domains.Restriction]:
        return domains.restrictions(self.nodes) if self.kind == "program" else []

    @cached_property
    def constraints(self) -> list[Any]:
        return [c for piece in self.pieces if isinstance(piece, Region) for c in piece.constraints]

    def lower(self, lowering: Lowering) -> Statement:
        for constraint in self.constraints:
            # A cone's exponent may be a parameter, whose changes the lowering must see.
            for setting in trees.settings(constraint):
                lowering.operand(setting)
        terms = [term for piece in self.pieces for term in piece.terms(lowering)]
        roots = [term.expr for term in terms if isinstance(term, Cost | Composite | Conic)]
        terms += domains.of_vanished(self._restrictions, roots, lowering)
        for variable in self.variables:
            terms += variables.attribute_terms(
                variable, lowering(variable), lambda side: lowering.operand(side).value
            )
        unknowns, tails = list(lowering.unknowns), dict(lowering.tails)
        return Statement(unknowns, terms, self.sense != 0, tails, self.kind)
