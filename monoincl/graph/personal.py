"""Rows that belong to many players, each of whom moves only their own entries.

Wherever a row reads another player's entry, it reads a `Rivals` block instead, which has the same
value and no derivative. One gradient of the rows' sum is then every player's gradient.
"""

from collections.abc import Mapping

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Node, Rivals, Unknown, total
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

NOBODY = -1
DEEPEST = 100  # well within Python's stack
_MOST_ENTRIES = 30_000_000  # a few hundred megabytes


class Apart(Exception):
    """These players have to be compiled one by one."""


def require_small(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise Apart


class Views:
    """`owners` gives the player of each entry of an unknown, or `NOBODY`."""

    def __init__(self, owners: Mapping[Unknown, Array]) -> None:
        self._owners = owners
        self._rivals: dict[Node, Affine] = {}
        self._atoms: dict[tuple[Node, bytes], Affine] = {}

    def __call__(self, expr: Affine, players: Array) -> Affine:
        """`expr`, with row i as the player ``players[i]`` sees it."""
        parts = [expr.part(lambda node: not node.varies, offset=True)]
        for node, matrix in expr.terms.items():
            if isinstance(node, Unknown):
                parts.append(self._entries(node, matrix, players))
            elif isinstance(node, Atom) and node.varies:
                if node.depth > DEEPEST:
                    raise Apart
                is_factor = isinstance(node.kernel, algebra.Factor)
                parts.append((self._factor if is_factor else self._atom)(node, matrix, players))
        return total(parts)

    def _held(self, node: Unknown) -> Affine:
        if node not in self._rivals:
            self._rivals[node] = Affine.of(Rivals(node))
        return self._rivals[node]

    def _entries(self, node: Unknown, matrix: Matrix, players: Array) -> Affine:
        entries, terms = mx.entries(matrix), {}
        owners = self._owners.get(node, np.full(node.size, NOBODY))
        mine = owners[entries[1]] == players[entries[0]]
        (rivals,) = self._held(node).terms
        for block, kept in ((node, mine), (rivals, ~mine)):
            if kept.any():
                rows, columns, values = (part[kept] for part in entries)
                terms[block] = mx.from_entries([(rows, columns, values)], matrix.shape)
        return Affine(terms, np.zeros(players.size))

    def _factor(self, atom: Atom, matrix: Matrix, players: Array) -> Affine:
        """A total stays one node, of the rivals' block. Each player's own share is moved back."""
        inner = atom.args[0]
        while nested := {
            node: node.args[0]
            for node in inner.terms
            if isinstance(node, Atom) and isinstance(node.kernel, algebra.Factor)
        }:
            products = [_times(inner.terms[node], arg) for node, arg in nested.items()]
            inner = total([inner.part(lambda node: node not in nested, offset=True), *products])
        blocks = [node for node in inner.terms if isinstance(node, Unknown)]
        parts = [self(_times(matrix, inner.part(lambda n: n not in blocks, offset=True)), players)]
        if blocks:
            images: dict[Node, Affine] = {node: self._held(node) for node in blocks}
            held = algebra.substitute(inner.part(images.__contains__), images)
            parts.append(algebra.transform(matrix, algebra.apply(atom.kernel, held, dcp=True)))
        rows, columns, values = mx.entries(matrix)
        pairs, places = np.unique(players[rows] * atom.size + columns, return_inverse=True)
        outer = mx.from_entries([(rows, places, values)], (players.size, pairs.size))
        for node in filter(self._owners.__contains__, blocks):
            middle, columns, values = mx.entries(inner.terms[node])
            wanted = self._owners[node][columns] * atom.size + middle
            at = np.minimum(np.searchsorted(pairs, wanted), pairs.size - 1)
            kept = pairs[at] == wanted
            own = mx.from_entries(
                [(at[kept], columns[kept], values[kept])], (pairs.size, node.size)
            )
            share = mx.product(outer, own)
            terms = {node: share, **dict.fromkeys(images[node].terms, -share)}
            parts.append(Affine(terms, np.zeros(players.size)))
        return total(parts)

    def _atom(self, atom: Atom, matrix: Matrix, players: Array) -> Affine:
        """Each entry gets a copy for every player who reads it."""
        rows, columns, values = mx.entries(matrix)
        if not rows.size:
            return Affine.constant(np.zeros(players.size))
        span = int(players.max()) + 1
        pairs, places = np.unique(columns.astype(int) * span + players[rows], return_inverse=True)
        entries, readers = np.divmod(pairs, span)
        if (key := (atom, entries.tobytes() + readers.tobytes())) not in self._atoms:
            args = []
            for arg in atom.args:
                width, uneven = divmod(arg.size, atom.size)
                if uneven or not atom.kernel.tiles:
                    raise Apart
                require_small(pairs.size * width)
                taken = algebra.take(arg, (entries[:, None] * width + np.arange(width)).ravel())
                args.append(self(taken, np.repeat(readers, width)))
            self._atoms[key] = algebra.apply(atom.kernel, *args, dcp=atom.dcp)
        outer = mx.from_entries([(rows, places, values)], (players.size, pairs.size))
        return algebra.transform(outer, self._atoms[key])


def _times(matrix: Matrix, expr: Affine) -> Affine:
    """Multiplied out."""
    require_small(sum(mx.product_fill(matrix, inner) for inner in expr.terms.values()))
    terms = {node: mx.product(matrix, inner) for node, inner in expr.terms.items()}
    return Affine(terms, matrix @ expr.offset)


def readers(expr: Affine, owners: Mapping[Unknown, Array]) -> Array:
    """For each row of a personal expression, the player whose entries it reads, or `NOBODY`."""
    known: dict[Node, Array] = dict(owners.items())

    def of_rows(rows: Affine) -> Array:
        found = np.full(rows.size, NOBODY)
        for node, matrix in rows.terms.items():
            if node not in known and isinstance(node, Atom) and node.kernel.tiles:
                each = [of_rows(arg).reshape(node.size, -1).max(axis=1) for arg in node.args]
                known[node] = np.max(each, axis=0)
            if node in known:
                at, columns, _ = mx.entries(matrix)
                np.maximum.at(found, at, known[node][columns])
        return found

    return of_rows(expr)
