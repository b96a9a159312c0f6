"""Running sums. Their matrix is dense, but its inverse has two diagonals."""

from dataclasses import dataclass

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Kernel
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

_WIDEST_EXPLICIT = 100
_LARGEST_JACOBIAN = 10_000_000


@dataclass(frozen=True)
class RunningSum(Kernel):
    """Along each row of a matrix with `width` columns."""

    name = "cumsum"
    increasing = True
    width: int

    def __post_init__(self) -> None:
        vars(self).update(slope=1 / (2 * np.sin(np.pi / (4 * self.width + 2))))

    def is_affine(self, args: tuple[Affine, ...]) -> bool:
        return True

    def value(self, *args: Array) -> Array:
        return args[0].reshape(-1, self.width).cumsum(axis=1).reshape(args[0].shape)

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        backward = np.arange(adjoint.size)[::-1]
        return algebra.take(algebra.apply(self, algebra.take(adjoint, backward)), backward)

    def jacobian(self, position: int, *args: Array) -> Matrix:
        if args[0].size * self.width > _LARGEST_JACOBIAN:
            raise mx.TooDense
        return _matrix(args[0].size, self.width)

    def undone(self, sums: Affine) -> Affine:
        positions = np.arange(sums.size)
        return sums - algebra.take(sums, np.maximum(positions - 1, 0)) * (
            positions % self.width > 0
        )


def running_sums(expr: Affine, width: int) -> Affine:
    """Nonlinear atoms and means get an explicit matrix, since the passes look for them on top."""
    wide = width > _WIDEST_EXPLICIT
    linear = expr.part(lambda node: wide and node.affine and not node.averaged, offset=True)
    rest = expr.part(lambda node: node not in linear.terms)
    sums = algebra.apply(RunningSum(width), linear, dcp=True)
    return sums + algebra.transform(_matrix(expr.size, width), rest) if rest.terms else sums


def _matrix(size: int, width: int) -> Matrix:
    return mx.kron(mx.identity(size // width), np.tri(width))
