"""Which entries of the flat vector each player moves."""

from collections.abc import Sequence

import numpy as np

from monoincl.compiler.parts import Added
from monoincl.graph.derivative import Entries, entries_read
from monoincl.graph.nodes import Unknown
from monoincl.graph.personal import NOBODY, readers
from monoincl.graph.tape import Layout
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.statement import Crowd
from monoincl.program.terms import Cost
from monoincl.resolvents.base import labels_of, starts_of


def indices(entries: Entries, layout: Layout) -> Array:
    parts = [
        layout.indices(n) if at is None else layout.starts[n] + at for n, at in entries.items()
    ]
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])


def places(costs: Sequence[Cost]) -> list[Array]:
    """For each cost, the places in the user's list of the players who pay it."""
    taken = [cost.places for cost in costs if isinstance(cost, Crowd)]
    count = len(costs) - len(taken) + sum(each.size for each in taken)
    free = iter(np.setdiff1d(np.arange(count), np.concatenate([[NOBODY], *taken]))[:, None])
    return [cost.places if isinstance(cost, Crowd) else next(free) for cost in costs]


def of_players(costs: Sequence[Cost], added: Sequence[Added], layout: Layout) -> list[Array]:
    """The unknowns that a term brought go to that term's player.

    A term that names no owner is a player's if it reads nobody else's entries.
    """
    owner, count = np.full(layout.size, NOBODY), 0
    blocks = {node: owner[start : start + node.size] for node, start in layout.starts.items()}
    for cost, players in zip(costs, places(costs), strict=True):
        count += players.size
        if not isinstance(cost, Crowd):
            owner[indices(cost.own or {}, layout)] = players[0]
            continue
        for node, members in cost.owners.items():
            if node in blocks:
                blocks[node][members >= 0] = players[members[members >= 0]]
    for each in added:
        term, unknowns = each.term, [*each.unknowns, *each.thresholds]
        known = term.own or entries_read([term.expr])
        stated = {n: at for n, at in known.items() if n not in unknowns and n in blocks}
        found = np.unique(owner[indices(stated, layout)])
        if found.size == 1:
            owner[indices(dict.fromkeys(unknowns), layout)] = found[0]
        elif found.size and term.own is not None:
            _share_out(each, found, blocks)
    order = np.argsort(owner, kind="stable")
    return np.split(order, np.searchsorted(owner[order], np.arange(count)))[1:]


def _share_out(added: Added, players: Array, blocks: dict[Unknown, Array]) -> None:
    """Among a crowd, an added entry goes to the player whose entries it is tied to."""
    for threshold in added.thresholds:
        blocks[threshold][:] = np.repeat(players, threshold.size // players.size)
    for tie in [*added.ties, *reversed(added.ties)]:
        sizes = tie.resolvent.groups
        rows = np.maximum.reduceat(readers(tie.expr, blocks), starts_of(sizes))[labels_of(sizes)]
        for node in added.unknowns:
            if node in tie.expr.terms:
                at, columns, _ = mx.entries(tie.expr.terms[node])
                np.maximum.at(blocks[node], columns, rows[at])
