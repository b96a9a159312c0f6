"""A whole model, as the user stated it."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import cvxpy as cp

from monoincl.atoms.operators import Operator
from monoincl.atoms.pieces import Piece, Region
from monoincl.bridge import trees, variables
from monoincl.bridge.lowering import Lowering
from monoincl.program.terms import Statement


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
    def variables(self) -> list[cp.Variable]:
        roots = [root for piece in self.pieces for root in piece.roots()]
        return sorted(trees.variables(roots), key=lambda v: v.id)

    @cached_property
    def constraints(self) -> list[Any]:
        return [c for piece in self.pieces if isinstance(piece, Region) for c in piece.constraints]

    def lower(self, lowering: Lowering) -> Statement:
        terms = [term for piece in self.pieces for term in piece.terms(lowering)]
        for variable in self.variables:
            terms += variables.attribute_terms(
                variable, lowering(variable), lambda side: lowering.operand(side).value
            )
        thresholds = set(lowering.thresholds.values())
        return Statement(list(lowering.unknowns), terms, self.sense != 0, thresholds)
