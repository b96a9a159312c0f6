"""Products of linear maps inside a constraint or a kink, such as transfer factors times injections.

The inner map's value becomes a variable, tied to it by an equality. The coupling stays skew and
sparse, so every method for cone programs applies as it is.
"""

import dataclasses

from monoincl.compiler.blame import Sources
from monoincl.compiler.memory import Memory, same
from monoincl.compiler.scope import Scope
from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Node
from monoincl.program.terms import Composite, zero


def with_variables(terms: list[Composite], memory: Memory) -> list[tuple[Composite, Scope]]:
    """Each term, and what was added for it. Terms that read the same inner map share a variable."""
    known: dict[int, list[tuple[Affine, Affine]]] = {}

    def lifted(expr: Affine, scope: Scope) -> Affine:
        atoms = [node for node in expr.terms if isinstance(node, Atom) and _is_factor(node)]
        images: dict[Node, Affine] = {atom: variable(atom.args[0], scope) for atom in atoms}
        return memory(algebra.substitute, expr, images) if images else expr

    def variable(inner: Affine, scope: Scope) -> Affine:
        alike = known.setdefault(inner.size, [])
        for earlier, value in alike:
            if same(earlier, inner):
                return value
        value = scope.unknown(inner.size, "inner factor")
        scope.require(lifted(inner, scope) - value, zero(inner.size))
        alike.append((inner, value))
        return value

    found = []
    for term in terms:
        scope = Scope(Sources(term.label), None, memory)
        expr = lifted(term.expr, scope) if term.own is None else term.expr
        found.append((term if expr is term.expr else dataclasses.replace(term, expr=expr), scope))
    return found


def _is_factor(atom: Atom) -> bool:
    plain = atom.affine and atom.varies and not atom.averaged and not atom.laws
    return plain and isinstance(atom.kernel, algebra.Thin)
