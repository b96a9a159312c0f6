"""Products of two expressions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Kernel
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix


class Bilinear(Kernel):
    def is_affine(self, args: tuple[Affine, ...]) -> bool:
        return not (args[0].varies and args[1].varies)

    def mean(self, left: Array, right: Array) -> Array:
        """The mean over a batch of both factors, without forming each draw's product."""
        raise NotImplementedError


@dataclass(frozen=True)
class Product(Bilinear):
    name = "multiply"

    def value(self, *args: Array) -> Array:
        return args[0] * args[1]

    def mean(self, left: Array, right: Array) -> Array:
        return np.einsum("ij,ij->j", left, right) / len(left)

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        return multiply(adjoint, atom.args[1 - position])

    def jacobian(self, position: int, *args: Array) -> Matrix:
        return mx.diagonal(args[1 - position])


@dataclass(frozen=True)
class MatMul(Bilinear):
    """``(rows, inner) @ (inner, columns)`` with a random factor."""

    tiles: ClassVar[bool] = False
    name = "matmul"
    rows: int
    inner: int
    columns: int

    def size(self, sizes: list[int]) -> int:
        return self.rows * self.columns

    def value(self, *args: Array) -> Array:
        left, right = args
        rows, inner, columns = self.rows, self.inner, self.columns
        if not (mx.is_dense(left) and mx.is_dense(right)):
            data, other = (right, left) if mx.is_dense(left) else (left, right)
            if other.ndim == 1 and rows == columns == 1:
                return (data @ other)[:, None]
            left, right = mx.dense(left), mx.dense(right)
        if right.ndim == 1:
            result = left.reshape(-1, inner) @ right.reshape(inner, columns)
        elif left.ndim == 1 and columns == 1:
            result = right @ left.reshape(rows, inner).T
        else:
            result = left.reshape(-1, rows, inner) @ right.reshape(-1, inner, columns)
        return (
            result.reshape(-1, rows * columns)
            if max(left.ndim, right.ndim) == 2
            else result.ravel()
        )

    def mean(self, left: Array, right: Array) -> Array:
        if not (mx.is_dense(left) and mx.is_dense(right)):
            return (
                mx.dense(left.T @ right).ravel() / left.shape[0]
                if self.inner == 1
                else self.value(left, right).mean(axis=0)
            )
        wide = left.reshape(-1, self.rows, self.inner).transpose(1, 0, 2).reshape(self.rows, -1)
        return (wide @ right.reshape(-1, self.columns)).ravel() / len(left)

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        rows, inner, columns = self.rows, self.inner, self.columns
        if position == 0:
            return matmul(adjoint, transposed(atom.args[1], inner), rows, columns, inner)
        if columns == 1:
            # A row times the matrix gives the same entries without transposing each draw.
            return matmul(adjoint, atom.args[0], 1, rows, inner)
        return matmul(transposed(atom.args[0], rows), adjoint, inner, rows, columns)


def transposed(expr: Affine, rows: int) -> Affine:
    return algebra.take(expr, np.arange(expr.size).reshape(rows, -1).T.ravel())


def multiply(left: Affine, right: Affine) -> Affine:
    if not left.terms:
        return right * left.offset
    if not right.terms:
        return left * right.offset
    return _inside_mean(multiply, left, right) or algebra.apply(Product(), left, right)


def matmul(left: Affine, right: Affine, rows: int, inner: int, columns: int) -> Affine:
    if not left.terms:
        return premultiply(mx.tidy(left.offset.reshape(rows, inner)), right)
    if not right.terms:
        return postmultiply(left, mx.tidy(right.offset.reshape(inner, columns)))
    moved = _inside_mean(lambda a, b: matmul(a, b, rows, inner, columns), left, right)
    if moved:
        return moved
    if left.laws or right.laws:
        return algebra.apply(MatMul(rows, inner, columns), left, right)
    return stacked_matmul(left, right, (1, rows, inner, columns))


def stacked_matmul(left: Affine, right: Affine, shape: tuple[int, int, int, int]) -> Affine:
    """A stack of matrix products, as sums of entrywise ones."""
    count, rows, inner, columns = shape
    n, i, j, k = np.indices((count, rows, columns, inner)).reshape(4, -1)
    factors = (
        algebra.take(left, (n * rows + i) * inner + k),
        algebra.take(right, (n * inner + k) * columns + j),
    )
    return algebra.row_sums(multiply(*factors), inner)


def premultiply(matrix: Matrix, expr: Affine) -> Affine:
    return algebra.transform(mx.kron(matrix, mx.identity(expr.size // matrix.shape[1])), expr)


def postmultiply(expr: Affine, matrix: Matrix) -> Affine:
    rows = expr.size // matrix.shape[0]
    return algebra.transform(mx.kron(mx.identity(rows), mx.transpose(matrix)), expr)


def _inside_mean(
    product: Callable[[Affine, Affine], Affine], left: Affine, right: Affine
) -> Affine | None:
    """``E[a] b = E[a b]`` when b is certain, which keeps the result linear in the mean."""
    if left.averaged == right.averaged or left.laws or right.laws:
        return None
    left, right = algebra.integrand(left), algebra.integrand(right)
    if left.averaged or right.averaged:
        return None
    return algebra.mean(product(left, right))
