"""Reverse-mode differentiation. A gradient is an expression like any other."""

from collections.abc import Mapping, Sequence

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.algebra import Held
from monoincl.graph.nodes import Affine, Atom, Node, Unknown, reachable, total
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array

# For each unknown, the entries that are meant, in order; None means all of them.
Entries = Mapping[Unknown, Array | None]


def gradient(function: Affine, own: Entries | None = None) -> dict[Unknown, Affine]:
    """The gradient of a scalar in the entries `own`, or in everything. It is taken draw by draw."""
    return pull_back(function, Affine.constant(np.ones(1)), own)


def pull_back(expr: Affine, adjoint: Affine, own: Entries | None = None) -> dict[Unknown, Affine]:
    """The transposed Jacobian of `expr` times `adjoint`."""
    (expr,) = algebra.inline([expr])
    nodes = reachable([expr])
    live = dependents(nodes, own)
    adjoints: dict[Node, list[Affine]] = {}

    def spread(source: Affine, weight: Affine) -> None:
        for node, matrix in source.terms.items():
            if node not in live:
                continue
            columns = own[node] if own is not None and isinstance(node, Unknown) else None
            if columns is not None:
                matrix = _columns(matrix, columns)
            plain = matrix.shape[0] == matrix.shape[1] and matrix is mx.identity(matrix.shape[0])
            share = weight if plain else algebra.transform(mx.transpose(matrix), weight)
            adjoints.setdefault(node, []).append(share)

    spread(expr, adjoint)
    for node in reversed(nodes):
        if isinstance(node, Atom) and node in adjoints and not isinstance(node.kernel, Held):
            weight = total(adjoints.pop(node))
            for position, arg in enumerate(node.args):
                if not live.isdisjoint(arg.terms):
                    spread(arg, node.kernel.pullback(node, position, weight))
    return {node: total(parts) for node, parts in adjoints.items() if isinstance(node, Unknown)}


def _columns(matrix: mx.Matrix, columns: Array) -> mx.Matrix:
    """`columns` are sorted. SciPy's indexing costs far more than a player's few entries do."""
    if mx.is_dense(matrix) or matrix.shape[0] * columns.size > mx.SMALL:
        return mx.tidy(matrix[:, columns])
    rows, found, values = mx.entries(matrix)
    places = np.minimum(np.searchsorted(columns, found), columns.size - 1)
    kept = columns[places] == found
    picked = rows[kept], places[kept], values[kept]
    return mx.from_entries([picked], (matrix.shape[0], columns.size))


def dependents(nodes: list[Node], own: Entries | None) -> set[Node]:
    """Those of `nodes`, given inputs first, that depend on the entries `own`."""
    if own is None:
        return {node for node in nodes if node.varies}
    live: set[Node] = set()

    def reads(node: Node, matrix: mx.Matrix) -> bool:
        columns = own.get(node) if isinstance(node, Unknown) else None
        return node in live and (
            columns is None or bool(mx.entries(_columns(matrix, columns))[0].size)
        )

    for node in nodes:
        if node in own or any(reads(*term) for arg in node.args for term in arg.terms.items()):
            live.add(node)
    return live


def entries_read(roots: Sequence[Affine]) -> dict[Unknown, Array | None]:
    """The entries of the unknowns that `roots` depend on."""
    masks: dict[Unknown, Array] = {}
    for expr in [*roots, *(arg for node in reachable(roots) for arg in node.args)]:
        for node, matrix in expr.terms.items():
            if isinstance(node, Unknown):
                mask = masks.setdefault(node, np.zeros(node.size, dtype=bool))
                mask[matrix.any(axis=0) if mx.is_dense(matrix) else mx.entries(matrix)[1]] = True
    return {node: None if m.all() else np.flatnonzero(m) for node, m in masks.items() if m.any()}


def ownership(expr: Affine, own: Entries | None) -> tuple[bool, bool]:
    """Whether `expr` reads entries inside `own`, and whether it reads entries outside."""
    if own is None:
        return expr.varies, False
    inside = outside = False
    for node, read in entries_read([expr]).items():
        mine = np.full(node.size, node in own and own[node] is None)
        if own.get(node) is not None:
            mine[own[node]] = True
        mine = mine if read is None else mine[read]
        inside, outside = inside or bool(mine.any()), outside or not mine.all()
    return inside, outside
