"""What the first pass hands to the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from monoincl.compiler.adaptive.reduction import Reduction
from monoincl.graph.nodes import Affine, Unknown
from monoincl.program.program import Placement
from monoincl.program.terms import Composite, Conic, Cost, Field, Oracle


class Added(NamedTuple):
    """What the rewriting of a term brought with it."""

    term: Cost | Composite | Conic
    unknowns: Sequence[Unknown]
    thresholds: Sequence[Unknown] = ()  # of its CVaRs
    ties: Sequence[Composite] = ()


@dataclass
class Split:
    """Costs are smooth or random now, and so is the expression of each composite."""

    unknowns: list[Unknown]
    kind: str
    costs: list[Cost] = field(default_factory=list)
    composites: list[Composite] = field(default_factory=list)
    fields: list[Field] = field(default_factory=list)
    oracles: list[Oracle] = field(default_factory=list)
    values: list[tuple[Affine, Affine]] = field(default_factory=list)  # as stated, and as lifted
    has_objective: bool = False  # the first of `values`
    players: list[Cost] = field(default_factory=list)  # as stated
    added: list[Added] = field(default_factory=list)
    private: list[Unknown] = field(default_factory=list)  # added for a single owner
    notes: list[Placement] = field(default_factory=list)
    reduction: Reduction | None = None  # of the adaptive variables
