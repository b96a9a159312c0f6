"""Which trees differ only in their data, their variables and the entries that they index."""

from collections.abc import Hashable, Sequence
from functools import cache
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
        kind: type = node.__class__
        args = trees.children(node)
        is_atom, bends, has_settings, is_plain = _facts(kind)
        key: tuple[Any, ...] = kind, node.shape, *[found[id(arg)] for arg in args]
        if is_atom:
            straight = [arg for arg in args if id(arg) not in curved]
            below = len(straight) < len(args)
            if has_settings:
                key += (_plain(node.get_data()),)
            if bends and (below or len(args) > 1 and args[1].ndim == 2):
                key += node.is_convex(), node.is_concave()
            if bends:
                key += (_base_is_signed(node, below),)
            elif below and not is_plain:
                key += tuple((arg.is_nonneg(), arg.is_nonpos()) for arg in straight)
            if bends or below:
                curved.add(id(node))
        found[id(node)] = numbers.setdefault(key, len(numbers))
    return found


@cache
def _facts(kind: type) -> tuple[bool, bool, bool, bool]:
    """Whether it is an atom, is not affine, has settings that matter, and is among `_PLAIN`."""
    names = {base.__name__ for base in kind.__mro__}
    return "Atom" in names, "AffAtom" not in names, not names & REARRANGING, bool(names & _PLAIN)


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
