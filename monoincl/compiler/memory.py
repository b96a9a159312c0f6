"""Reuse between compilations of one model, whose parameters may have changed."""

from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from monoincl.graph.nodes import Affine
from monoincl.graph.tape import Layout

Output = TypeVar("Output")
_Calls = dict[tuple[object, int], tuple[tuple[Any, ...], Any]]


class Memory:
    """The n-th call of a pure function gives the last compilation's result, if its inputs recur.

    A result that is reused keeps its nodes, so the calls that read it are spared in turn.
    """

    def __init__(self, earlier: "Memory | None" = None) -> None:
        self._earlier: _Calls = {} if earlier is None else dict(earlier._calls)
        self._calls: _Calls = {}
        self._counts: Counter[object] = Counter()

    def __call__(self, function: Callable[..., Output], *inputs: Any) -> Output:
        key = function, self._counts[function]
        self._counts[function] += 1
        known = self._earlier.pop(key, None)
        output = known[1] if known and same(known[0], inputs) else function(*inputs)
        self._calls[key] = inputs, output
        return output


def same(old: Any, new: Any) -> bool:
    """Numbers are compared by value, and nodes by identity."""
    if old is new:
        return True
    if type(old) is not type(new):
        return False
    if isinstance(old, np.ndarray):
        return old.shape == new.shape and bool((old == new).all())
    if isinstance(old, Affine):
        return same(old.offset, new.offset) and same(old.terms, new.terms)
    if isinstance(old, dict):
        return list(old) == list(new) and all(map(same, old.values(), new.values()))
    if isinstance(old, list | tuple):
        return len(old) == len(new) and all(map(same, old, new))
    if isinstance(old, sp.csr_array):
        return same(*((m.shape, m.indptr, m.indices, m.data) for m in (old, new)))
    if isinstance(old, Layout):
        return same(old.starts, new.starts)
    return isinstance(old, int | float | str) and old == new
