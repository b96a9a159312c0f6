"""What both ways of removing adaptive variables give back."""

from collections.abc import Callable
from dataclasses import dataclass

from monoincl.graph.nodes import Affine, Decision, Draw, Kernel, Node, Unknown, reachable
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Term


@dataclass(frozen=True)
class Solution:
    """Of the reduced model: each unknown's value, and multipliers by their constraints' keys."""

    values: dict[Unknown, Array]
    multipliers: dict[object, Array]


@dataclass(frozen=True)
class Reduction:
    """`terms` hold no adaptive variable, and `unknowns` are those that they add.

    `reader` takes a solution and an expression in the decisions, or the key of a constraint. It
    gives that expression's value, or the multiplier, as a kernel of the `draws` side by side.
    """

    terms: list[Term]
    unknowns: list[Unknown]
    draws: list[Draw]
    reader: Callable[[Solution, Affine | object], Kernel]
    how: str  # for `explain`


def adaptive_nodes(roots: list[Affine]) -> set[Node]:
    """The decisions under `roots`, and every node that reads one."""
    found: set[Node] = set()
    for node in reachable(roots):
        if isinstance(node, Decision) or any(not found.isdisjoint(a.terms) for a in node.args):
            found.add(node)
    return found
