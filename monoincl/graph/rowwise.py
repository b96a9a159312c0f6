"""Functions of each row of a matrix with `width` columns."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Kernel
from monoincl.graph.products import multiply
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix


@dataclass(frozen=True)
class Rowwise(Kernel):
    """A convex function from each row to a number."""

    curvature = 1
    smooth = False
    slope = 1.0
    width: int

    def reduce(self, rows: Array) -> Array:
        raise NotImplementedError

    def gradients(self, rows: Array) -> Array:
        """A subgradient for each row."""
        raise NotImplementedError

    def hessians(self, rows: Array) -> tuple[Array, Array] | None:
        """``(d, u)`` such that a row's Hessian is ``diag(d) - u u'``; None if piecewise linear."""
        return None

    def rows(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, self.width)

    def size(self, sizes: list[int]) -> int:
        return sizes[0] // self.width

    def value(self, *args: Array) -> Array:
        return self.reduce(self.rows(args[0]))

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        gradients = algebra.apply(RowGradient(self), atom.args[0])
        return multiply(algebra.repeat(adjoint, self.width), gradients)

    def jacobian(self, position: int, *args: Array) -> Matrix:
        return mx.transpose(self.spread(self.gradients(self.rows(args[0]))))

    def spread(self, rows: Array) -> Matrix:
        """The block-diagonal matrix with each row as a column."""
        return mx.selection(np.arange(rows.size) // self.width, len(rows), rows.ravel())


@dataclass(frozen=True)
class RowGradient(Kernel):
    name = "subgradient"
    smooth = False
    function: Rowwise

    def __post_init__(self) -> None:
        smooth = self.function.smooth
        vars(self).update(jumps=not smooth, slope=0.5 if smooth else np.inf)

    def value(self, *args: Array) -> Array:
        return self.function.gradients(self.function.rows(args[0])).reshape(args[0].shape)

    def jacobian(self, position: int, *args: Array) -> Matrix:
        found = self.function.hessians(self.function.rows(args[0]))
        if found is None:
            return mx.diagonal(np.zeros(args[0].size))
        if args[0].size * self.function.width > 2e7:
            raise mx.TooDense
        columns = self.function.spread(found[1])
        return mx.add_diagonal(-mx.product(columns, mx.transpose(columns)), found[0].ravel())


@dataclass(frozen=True)
class Norm2(Rowwise):
    name = "norm2"
    nonnegative = True

    def reduce(self, rows: Array) -> Array:
        return np.sqrt(np.einsum("...i,...i->...", rows, rows))

    def gradients(self, rows: Array) -> Array:
        return rows / np.maximum(self.reduce(rows), 1e-300)[..., None]

    def hessians(self, rows: Array) -> tuple[Array, Array]:
        norms = self.reduce(rows)[:, None]
        inverse = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
        return np.broadcast_to(inverse, rows.shape), self.gradients(rows) * np.sqrt(inverse)


@dataclass(frozen=True)
class LogSumExp(Rowwise):
    name = "log_sum_exp"
    increasing = True
    smooth = True

    def reduce(self, rows: Array) -> Array:
        return special.logsumexp(rows, axis=-1)

    def gradients(self, rows: Array) -> Array:
        return special.softmax(rows, axis=-1)

    def hessians(self, rows: Array) -> tuple[Array, Array]:
        shares = self.gradients(rows)
        return shares, shares


@dataclass(frozen=True)
class SumLargest(Rowwise):
    """The sum of the `count` largest entries, a fraction included. One of them is the maximum."""

    increasing = True
    count: float = 1.0

    def __post_init__(self) -> None:
        name = "max" if self.count == 1 else "sum_largest"
        vars(self).update(name=name, slope=np.sqrt(max(self.count, 1.0)))

    def reduce(self, rows: Array) -> Array:
        if self.count == 1:
            return rows.max(axis=-1)
        return (rows * self.gradients(rows)).sum(axis=-1)

    def gradients(self, rows: Array) -> Array:
        if self.count == 1:
            return (rows.argmax(axis=-1)[..., None] == np.arange(self.width)).astype(float)
        ranks = np.argsort(np.argsort(-rows, axis=-1), axis=-1)
        return np.clip(self.count - ranks, 0.0, 1.0)


@dataclass(frozen=True)
class NormInf(Rowwise):
    name = "norm_inf"

    def reduce(self, rows: Array) -> Array:
        return np.abs(rows).max(axis=-1)

    def gradients(self, rows: Array) -> Array:
        return SumLargest(self.width).gradients(np.abs(rows)) * np.sign(rows)
