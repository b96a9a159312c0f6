"""The random part of a convex program, with its second stages left for a solver to evaluate."""

from dataclasses import dataclass
from typing import Any

from monoincl.graph.laws import Law
from monoincl.graph.tape import Draws, Tape
from monoincl.numerics.matrices import Array


@dataclass(frozen=True)
class Stage:
    """On the tapes, a second stage is the plane ``intercept + slopes'θ`` that touches it.

    The intercept and the slopes are handed in as the two draws of the law `plane`.
    """

    kernel: Any  # a SecondStage
    plane: Law
    inputs: Tape  # θ
    cut: Tape  # the plane's gradient in the entries that are read, and then its height


@dataclass(frozen=True)
class Decomposition:
    """Convex functions whose means are the random parts of the cost and of the constraints.

    For each in turn, `tape` gives the gradient in the entries `reads`, and then the value. The
    cost is the first. The others are priced by ``signs * point[duals]``, which is nonnegative.
    """

    laws: list[Law]
    stages: list[Stage]
    tape: Tape
    reads: Array
    duals: Array
    signs: Array
    # The least and the greatest value of each entry, for laws whose entries are independent.
    supports: dict[Law, tuple[Array, Array]]
    # Every scenario with its probability, if the model is exact.
    scenarios: tuple[Draws, Array] | None
