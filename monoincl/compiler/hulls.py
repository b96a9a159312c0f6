"""A hull has no useful conjugate, so it needs a block of ``T`` to itself."""

import dataclasses

import numpy as np

from monoincl.compiler.scope import Scope
from monoincl.graph.nodes import Unknown
from monoincl.numerics import matrices as mx
from monoincl.program.terms import Composite, zero
from monoincl.resolvents.hull import Hull


def with_own_block(term: Composite, scope: Scope, earlier: list[Composite]) -> Composite:
    """Unless a hull holds plain entries that no earlier term will claim, it gets a copy of them."""
    if not isinstance(term.resolvent, Hull):
        return term
    if term.own is None and _is_plain(term):
        rivals = [other for other in earlier if not other.resolvent.joins]
        if not any(_overlap(term, other) for other in rivals):
            return term
    copy = scope.unknown(term.expr.size, "point of a hull")
    scope.require(term.expr - copy, zero(term.expr.size))
    return dataclasses.replace(term, expr=copy, own=None)


def _is_plain(term: Composite) -> bool:
    """Whether each row is one entry of an unknown, and no two rows are the same."""
    rows = []
    for node, matrix in term.expr.terms.items():
        at, columns, values = mx.entries(matrix)
        if (
            not isinstance(node, Unknown)
            or (values != 1).any()
            or np.unique(columns).size < at.size
        ):
            return False
        rows.append(at)
    once = bool(rows) and np.array_equal(np.sort(np.concatenate(rows)), np.arange(term.expr.size))
    return once and not term.expr.offset.any()


def _overlap(first: Composite, second: Composite) -> bool:
    return any(
        np.intersect1d(mx.entries(matrix)[1], mx.entries(second.expr.terms[node])[1]).size
        for node, matrix in first.expr.terms.items()
        if node in second.expr.terms
    )
