"""A whole model in terms, as the compiler receives it."""

from dataclasses import dataclass, field

from monoincl.graph.nodes import Decision, Draw, Unknown
from monoincl.program.terms import Tail, Term


@dataclass
class Statement:
    """The keys of `tails` are thresholds, which are not among `unknowns`."""

    unknowns: list[Unknown]
    terms: list[Term]
    has_objective: bool = False  # the first cost
    tails: dict[Unknown, Tail] = field(default_factory=dict)
    kind: str = "inclusion"
    decisions: list[Decision] = field(default_factory=list)  # not among `unknowns` either
    draws: list[Draw] = field(default_factory=list)  # all that the decisions depend on

    @property
    def zero_sum(self) -> bool:
        """Whether there are two costs, each the negative of the other."""
        return self.kind == "saddle"

    @property
    def has_players(self) -> bool:
        """Whether each cost is one player's."""
        return self.kind in ("game", "saddle")
