"""A lowered subtree, as the rule for its parent sees it."""

import math
from typing import Any

import numpy as np

from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.laws import real_array, real_matrix
from monoincl.graph.nodes import Affine
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix


class Operand:
    """`value` is an `Affine`, or else a constant that is checked when it is first used."""

    __slots__ = ("_affine", "height", "is_constant", "node", "value")

    def __init__(self, node: Expression, value: Any, height: int = 1) -> None:
        self.node, self.value, self.height = node, value, height
        self.is_constant = not isinstance(value, Affine)
        self._affine: Affine | None = None if self.is_constant else value

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.shape

    @property
    def affine(self) -> Affine:
        if self._affine is None:
            self._affine = Affine.constant(self.array())
        return self._affine

    def array(self, *, infinite: bool = False) -> Array:
        try:
            return real_array(self.value, "", infinite=infinite)
        except ModelError as error:
            raise ModelError(f"The constant `{Label(self.node)}`{error}") from None

    def matrix(self, shape: tuple[int, int]) -> Matrix:
        try:
            return mx.tidy(real_matrix(self.value, "").reshape(shape))
        except ModelError as error:
            raise ModelError(f"The constant `{Label(self.node)}`{error}") from None

    def broadcast(self, shape: tuple[int, ...]) -> Affine:
        if self.affine.size == math.prod(shape):
            return self.affine
        positions = np.arange(self.affine.size).reshape(self.shape)
        return algebra.take(self.affine, np.broadcast_to(positions, shape).ravel())

    def by_rows(self, axis: Any) -> tuple[Affine, int]:
        """The entries with the reduced axes last, and how many are reduced to one."""
        size = self.affine.size
        if axis is None or not self.shape:
            return self.affine, size
        axes = [int(a) for a in np.atleast_1d(axis)]
        moved = np.moveaxis(np.arange(size).reshape(self.shape), axes, range(-len(axes), 0))
        return algebra.take(self.affine, moved.ravel()), int(np.prod([self.shape[a] for a in axes]))
