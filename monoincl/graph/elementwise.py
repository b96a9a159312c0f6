"""Functions of one entry. Each names its derivative, which is another of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from monoincl.graph.algebra import apply
from monoincl.graph.nodes import Affine, Atom, Kernel
from monoincl.graph.products import multiply
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix


class Elementwise(Kernel):
    domain: tuple[float, float] = (-np.inf, np.inf)

    @property
    def kinked(self) -> bool:
        return not self.smooth and self.derivative()[1].jumps

    def derivative(self) -> tuple[float, Elementwise, float]:
        """``(a, g, b)`` such that the derivative is ``a g + b``."""
        raise NotImplementedError

    def slopes(self, values: Array) -> Array:
        factor, kernel, shift = self.derivative()
        return factor * kernel.value(values) + shift

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        factor, kernel, shift = self.derivative()
        return multiply(adjoint, entrywise(kernel, atom.args[0]) * factor + shift)

    def jacobian(self, position: int, *args: Array) -> Matrix:
        return mx.diagonal(self.slopes(args[0]))


def entrywise(kernel: Elementwise, expr: Affine, *, dcp: bool = False) -> Affine:
    if kernel == Power(1.0):
        return expr
    if kernel == Power(0.0):
        return Affine.constant(np.ones(expr.size))
    return apply(kernel, expr, dcp=dcp)


@dataclass(frozen=True)
class Power(Elementwise):
    """``x**p``. As in CVXPY, its curvature holds on ``x >= 0`` unless p is a power of two.

    With `one_branch` it is undefined below zero, so that no false root lies there.
    """

    name = "power"
    p: float
    one_branch: bool = False

    def __post_init__(self) -> None:
        whole_line = self.p >= 1 and np.log2(self.p).is_integer()
        # A frozen dataclass takes derived facts only through its dictionary.
        vars(self).update(
            curvature=-1 if 0 < self.p < 1 else 1,
            increasing=0 < self.p < 1,
            nonnegative=whole_line or self.one_branch or not float(self.p).is_integer(),
            smooth=whole_line,
            domain=(-np.inf if whole_line else 0.0, np.inf),
        )

    def value(self, *args: Array) -> Array:
        base = np.where(args[0] < 0, np.nan, args[0]) if self.one_branch else args[0]
        if self.p in (3, 4):
            square = base * base
            return square * (square if self.p == 4 else base)
        return base**self.p

    def derivative(self) -> tuple[float, Elementwise, float]:
        return self.p, Power(self.p - 1 if self.p else 0.0, self.one_branch), 0.0


@dataclass(frozen=True)
class Pos(Elementwise):
    """``max(x, 0)**p``."""

    name = "pos"
    increasing = nonnegative = True
    curvature = 1
    p: float = 1.0

    def __post_init__(self) -> None:
        vars(self).update(smooth=self.p > 1, slope=1.0 if self.p == 1 else np.inf)

    def value(self, *args: Array) -> Array:
        clipped = np.maximum(args[0], 0.0)
        if self.p < 0:
            return np.where(clipped > 0, clipped**self.p, 0.0)
        return clipped if self.p == 1 else clipped**self.p

    def derivative(self) -> tuple[float, Elementwise, float]:
        return self.p, Step() if self.p == 1 else Pos(self.p - 1), 0.0


@dataclass(frozen=True)
class Step(Elementwise):
    """0 below zero, 1 above, and a half at zero."""

    name = "step"
    smooth = False
    jumps = True

    def value(self, *args: Array) -> Array:
        return 0.5 * np.sign(args[0]) + 0.5

    def derivative(self) -> tuple[float, Elementwise, float]:
        return 0.0, Power(0.0), 0.0


@dataclass(frozen=True)
class Abs(Elementwise):
    name = "abs"
    nonnegative = True
    curvature = 1
    smooth = False
    slope = 1.0

    def value(self, *args: Array) -> Array:
        return np.abs(args[0])

    def derivative(self) -> tuple[float, Elementwise, float]:
        return 2.0, Step(), -1.0


@dataclass(frozen=True)
class Exp(Elementwise):
    name = "exp"
    increasing = nonnegative = True
    curvature = 1

    def value(self, *args: Array) -> Array:
        return np.exp(args[0])

    def derivative(self) -> tuple[float, Elementwise, float]:
        return 1.0, self, 0.0


@dataclass(frozen=True)
class Log(Elementwise):
    name = "log"
    increasing = True
    curvature = -1
    smooth = False
    domain = (0.0, np.inf)

    def value(self, *args: Array) -> Array:
        return np.log(args[0])

    def derivative(self) -> tuple[float, Elementwise, float]:
        return 1.0, Power(-1.0, one_branch=True), 0.0


@dataclass(frozen=True)
class Entropy(Elementwise):
    """``-x log x``."""

    name = "entr"
    curvature = -1
    smooth = False
    domain = (0.0, np.inf)

    def value(self, *args: Array) -> Array:
        return special.entr(args[0])

    def derivative(self) -> tuple[float, Elementwise, float]:
        return -1.0, Log(), -1.0


@dataclass(frozen=True)
class Logistic(Elementwise):
    """``log(1 + exp(x))``."""

    name = "logistic"
    increasing = nonnegative = True
    curvature = 1
    slope = 1.0

    def value(self, *args: Array) -> Array:
        return np.logaddexp(0.0, args[0])

    def derivative(self) -> tuple[float, Elementwise, float]:
        return 1.0, Sigmoid(), 0.0


@dataclass(frozen=True)
class Sigmoid(Elementwise):
    name = "sigmoid"
    slope = 0.25

    def value(self, *args: Array) -> Array:
        return 1 / (1 + np.exp(-args[0]))

    def slopes(self, values: Array) -> Array:
        return self.value(values) * self.value(-values)


@dataclass(frozen=True)
class Huber(Elementwise):
    """CVXPY's: ``x**2`` within `knee` of zero, and linear beyond."""

    name = "huber"
    curvature = 1
    knee: float

    def value(self, *args: Array) -> Array:
        return 2 * special.huber(self.knee, args[0])

    def derivative(self) -> tuple[float, Elementwise, float]:
        return 2.0, Clip(self.knee), 0.0


@dataclass(frozen=True)
class Clip(Elementwise):
    name = "clip"
    smooth = False
    slope = 1.0
    limit: float

    def value(self, *args: Array) -> Array:
        return np.clip(args[0], -self.limit, self.limit)

    def slopes(self, values: Array) -> Array:
        return (np.abs(values) <= self.limit).astype(float)
