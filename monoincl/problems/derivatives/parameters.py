"""The parameter that a derivative is taken in, and the values that a result was solved with."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge.extensions import RandomLeaf
from monoincl.bridge.reference.values import dense
from monoincl.bridge.trees import Label
from monoincl.errors import ModelError
from monoincl.numerics.matrices import Array

# An entry far below the others, or zero, is moved as if it were this share of them.
_LEAST_SIZE = 1e-2


class Varied:
    """A parameter at its present value, as a flat vector. `sizes` are signed to keep its sign."""

    def __init__(self, leaf: cp.Parameter) -> None:
        self.leaf, self.value = leaf, dense(leaf.value).ravel()
        finite = np.where(np.isfinite(self.value), np.abs(self.value), 0.0)
        self.sizes = np.maximum(finite, _LEAST_SIZE * finite.mean() or 1.0)
        self.sizes *= -1.0 if leaf.is_nonpos() else 1.0

    def symmetrized(self, flat: Array) -> Array:
        """An entry of a symmetric parameter moves with its mirror image, each by half."""
        if self.leaf.ndim < 2 or not self.leaf.is_symmetric():
            return flat
        square = flat.reshape(self.leaf.shape)
        return ((square + np.swapaxes(square, -1, -2)) / 2).ravel()

    def moved(self, move: Array) -> contextlib.AbstractContextManager[None]:
        value = (self.value + self.symmetrized(move)).reshape(self.leaf.shape)
        return holding([self.leaf], {self.leaf.id: value})


def check(wrt: Any) -> None:
    if isinstance(wrt, RandomLeaf) or not isinstance(wrt, cp.Parameter):
        shown = f"`{Label(wrt)}`" if isinstance(wrt, cp.Expression) else f"a {type(wrt).__name__}"
        raise ModelError(
            f"`wrt` must be a whole cp.Parameter, but it is {shown}. For some of its entries, "
            "index the derivative."
        )
    if wrt.sparse_idx is not None or wrt.attributes["diag"]:
        raise ModelError(f"`{wrt.name()}` is sparse. Make a Parameter of its nonzero entries.")


@contextlib.contextmanager
def holding(leaves: list[cp.Parameter], values: Mapping[int, Any]) -> Iterator[None]:
    """The compiler reads the user's own parameters, so they take these values for a while."""
    saved = [(leaf, leaf._value) for leaf in leaves if leaf.id in values]
    try:
        for leaf, _ in saved:
            leaf._value = values[leaf.id]
        yield
    finally:
        for leaf, value in saved:
            leaf._value = value
