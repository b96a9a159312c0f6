"""Which entries of the flat vector each player moves."""

from collections.abc import Sequence

import numpy as np

from monoincl.graph.derivative import Entries, entries_read
from monoincl.graph.nodes import Unknown
from monoincl.graph.tape import Layout
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite, Conic, Cost


def indices(entries: Entries, layout: Layout) -> Array:
    parts = [
        layout.indices(n) if at is None else layout.starts[n] + at for n, at in entries.items()
    ]
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])


def of_players(
    costs: Sequence[Cost],
    added: Sequence[tuple[Cost | Composite | Conic, list[Unknown]]],
    layout: Layout,
) -> list[Array]:
    """`added` holds the unknowns that each term brought, which go to that term's player.

    A term that names no owner is a player's if it reads nobody else's entries.
    """
    owner = np.full(layout.size, -1)
    for player, cost in enumerate(costs):
        owner[indices(cost.own or {}, layout)] = player
    for term, unknowns in added:
        known = term.own or entries_read([term.expr])
        found = owner[indices({n: at for n, at in known.items() if n not in unknowns}, layout)]
        if found.size and not np.ptp(found):
            owner[indices(dict.fromkeys(unknowns), layout)] = found[0]
    order = np.argsort(owner, kind="stable")
    return np.split(order, np.searchsorted(owner[order], np.arange(len(costs))))[1:]
