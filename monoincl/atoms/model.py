"""A whole model, as the user stated it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp

from monoincl.atoms.pieces import Piece, Region
from monoincl.bridge import trees, variables
from monoincl.bridge.lowering import Lowering
from monoincl.program.terms import Statement


@dataclass(frozen=True, eq=False)
class Model:
    """`kind` names the formulation. A result's value is `sense` times the first piece's cost."""

    kind: str
    pieces: Sequence[Piece]
    sense: int = 0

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
