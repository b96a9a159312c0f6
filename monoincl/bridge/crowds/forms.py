"""Which trees differ only in their data, their variables and the entries that they index."""

from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.affine_atoms import REARRANGING

# Their curvature follows from that of their arguments, whatever the data.
_PLAIN = {"AddExpression", "NegExpression", "Sum", "Promote", "Expectation", *REARRANGING}


def forms(nodes: Sequence[Any]) -> dict[int, int]:
    """By `id`, a number that is the same for nodes of one form. Children come first in `nodes`."""
    numbers: dict[Hashable, int] = {}
    found: dict[int, int] = {}
    curved: set[int] = set()
    for node in nodes:
        kind, args = type(node), trees.children(node)
        key: tuple[Any, ...] = kind, *[found[id(arg)] for arg in args]
        if not isinstance(node, cp.Constraint):
            key += (node.shape,)
            below = bool(curved) and any(id(arg) in curved for arg in args)
            bends = bool(args) and "AffAtom" not in trees.kinds(node)
            if args and kind.__name__ not in REARRANGING:
                key += (_plain(node.get_data()),)
            if bends or below and kind.__name__ not in _PLAIN:
                key += node.is_convex(), node.is_concave(), _base_is_signed(node, below)
            if bends or below:
                curved.add(id(node))
        found[id(node)] = numbers.setdefault(key, len(numbers))
    return found


def _base_is_signed(node: Any, below: bool) -> bool:
    """Some rules take a shorter way for a nonnegative argument."""
    asked = below or "Power" in trees.kinds(node) and _plain(node.p) != 2
    return bool(asked and node.args[0].is_nonneg())


def _plain(data: Any) -> Hashable:
    if isinstance(data, list | tuple):
        return tuple(map(_plain, data))
    if isinstance(data, cp.Constant) and not data.shape:
        return float(data.value)
    is_plain = data is None or np.isscalar(data) or type(data).__name__ == "Fraction"
    return data if is_plain else ("object", id(data))
