"""In CVXPY an atom restricts its argument even at a weight of zero, as in ``0 * log(x)``."""

from collections.abc import Iterable
from typing import Any

from monoincl.bridge import constraints, trees
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.trees import Expression
from monoincl.graph.nodes import Affine, reachable
from monoincl.program.terms import Term

Restriction = tuple[Expression, list[Any]]


def restrictions(nodes: Iterable[Any]) -> list[Restriction]:
    """The atoms that have a domain, each with the constraints that describe it."""
    found = []
    for node in nodes:
        if node.args and hasattr(node, "_domain") and not trees.is_sealed(node):
            binding = [c for c in node._domain() if not all(a.is_constant() for a in c.args)]
            if binding:
                found.append((node, binding))
    return found


def of_vanished(atoms: list[Restriction], roots: list[Affine], lowering: Lowering) -> list[Term]:
    """The domains of those atoms of which nothing is left under `roots`."""
    kept = {node for node in reachable(roots) if not node.affine} if atoms else set()
    terms: list[Term] = []
    for atom, domain in atoms:
        inner = {node for arg in atom.args for node in lowering(arg).terms}
        if kept.isdisjoint(lowering(atom).terms.keys() - inner):
            certain = (c for c in domain if not any(lowering(arg).laws for arg in c.args))
            terms += [constraints.lower(c, lowering, None) for c in certain if c.is_dcp()]
    return terms
