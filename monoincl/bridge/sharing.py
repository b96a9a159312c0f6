"""Subexpressions that many terms read, such as a market's total output."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

_MANY = 16


def popular(nodes: Sequence[Any]) -> dict[int, tuple[Any, int]]:
    """By `id`, the nodes with many parents: the first node that is equal to each, and the count."""
    firsts: dict[Hashable, Any] = {}
    equals = {}
    for node in nodes:
        # People write `cp.sum(x)` afresh in each player's cost.
        if type(node).__name__ == "Sum":
            key = id(node.args[0]), node.axis, node.keepdims
            equals[id(node)] = firsts.setdefault(key, node)
    readers = Counter(id(equals.get(id(arg), arg)) for node in nodes for arg in node.args)
    found = ((node, equals.get(id(node), node)) for node in nodes if node.args)
    return {id(n): (first, readers[id(first)]) for n, first in found if readers[id(first)] >= _MANY}
