"""Convex functions defined through simpler kernels, which keep their name for the compiler."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.elementwise import Abs, Entropy, Exp, Log, Power, entrywise
from monoincl.graph.nodes import Affine, Kernel
from monoincl.graph.products import multiply


@dataclass(frozen=True)
class QuadraticForm(Kernel):
    """``x'y``, where y is a semidefinite matrix times x."""

    tiles: ClassVar[bool] = False
    name = "quad_form"
    curvature: int

    def size(self, sizes: list[int]) -> int:
        return 1

    def definition(self, *args: Affine) -> Affine:
        return algebra.row_sums(multiply(*args), args[0].size)


@dataclass(frozen=True)
class RelativeEntropy(Kernel):
    """``x log(x / y)``."""

    name = "rel_entr"
    kinked = False
    curvature = 1
    smooth = False

    def definition(self, *args: Affine) -> Affine:
        return -entrywise(Entropy(), args[0]) - multiply(args[0], entrywise(Log(), args[1]))


@dataclass(frozen=True)
class XExp(Kernel):
    """``x exp(x)``, convex on ``x >= 0``."""

    name = "xexp"
    kinked = False
    curvature = 1
    smooth = False

    def definition(self, *args: Affine) -> Affine:
        return multiply(args[0], entrywise(Exp(), args[0]))


@dataclass(frozen=True)
class SquaresOver(Kernel):
    """Each row's sum of squares, over one number for each row."""

    name = "quad_over_lin"
    kinked = False
    curvature = 1
    smooth = False
    width: int

    def size(self, sizes: list[int]) -> int:
        return sizes[1]

    def definition(self, *args: Affine) -> Affine:
        squares = algebra.row_sums(entrywise(Power(2.0), args[0]), self.width)
        return multiply(squares, entrywise(Power(-1.0, one_branch=True), args[1]))


@dataclass(frozen=True)
class PNorm(Kernel):
    """Each row's p-norm: convex for p > 1, and concave on nonnegative rows for p < 1."""

    name = "pnorm"
    smooth = False
    width: int
    p: float

    def __post_init__(self) -> None:
        vars(self).update(curvature=int(np.sign(self.p - 1)))

    def size(self, sizes: list[int]) -> int:
        return sizes[0] // self.width

    def definition(self, *args: Affine) -> Affine:
        sizes = entrywise(Abs(), args[0]) if self.p > 1 else args[0]
        powers = entrywise(Power(self.p, one_branch=self.p < 0), sizes)
        return entrywise(Power(1 / self.p), algebra.row_sums(powers, self.width))
