"""A whole model in terms, as the compiler receives it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from monoincl.graph.nodes import Affine, Decision, Draw, Unknown
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Cost, Tail, Term


@dataclass(frozen=True, eq=False, kw_only=True)
class Crowd(Cost):
    """The sum of the costs of many players of one form. See `graph.personal`."""

    each: Affine  # the costs, one in each row
    owners: dict[Unknown, Array]  # the member who moves each entry
    places: Array  # of the members in the user's list of players
    labels: Sequence[object]  # of their costs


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
