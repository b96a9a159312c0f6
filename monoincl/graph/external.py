"""Kernels that call code from outside the graph: functions, linear operators and rare atoms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Kernel
from monoincl.graph.products import matmul
from monoincl.numerics import matrices as mx
from monoincl.numerics.differences import difference_jacobian
from monoincl.numerics.matrices import Array, Matrix

_LARGEST_EXPLICIT = 600


@dataclass(frozen=True, eq=False)
class BlackBox(Kernel):
    """A function of flat arrays, by default called once a draw and differenced."""

    tiles: ClassVar[bool] = False
    name: str
    function: Callable[..., Array]
    outputs: int
    curvature: int = 0
    smooth: bool = True
    jumps: bool = False
    slope: float = np.inf
    origin: Any = None  # what the bridge needs to spell it in CVXPY
    batched: bool = False  # `function` takes a whole batch
    derivatives: tuple["BlackBox", ...] = ()  # in each argument, where they are known

    def size(self, sizes: list[int]) -> int:
        return self.outputs

    def value(self, *args: Array) -> Array:
        batch = max((len(arg) for arg in args if arg.ndim == 2), default=None)
        if batch is None or self.batched:
            return self.function(*args)
        columns = [np.broadcast_to(arg, (batch, arg.shape[-1])) for arg in args]
        return np.array([self.function(*draw) for draw in zip(*columns, strict=True)])

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        width = atom.args[position].size
        kernel = (
            self.derivatives[position] if self.derivatives else self._differenced(position, width)
        )
        return matmul(adjoint, algebra.apply(kernel, *atom.args), 1, self.outputs, width)

    def _differenced(self, position: int, width: int) -> "BlackBox":
        return BlackBox(
            f"derivative of {self.name}",
            lambda *args: self._differences(position, args).ravel(),
            self.outputs * width,
            jumps=not self.smooth,
        )

    def jacobian(self, position: int, *args: Array) -> Matrix:
        if self.derivatives:
            return self.derivatives[position].function(*args).reshape(self.outputs, -1)
        if args[position].size > _LARGEST_EXPLICIT:
            raise mx.TooDense
        return mx.tidy(self._differences(position, args))

    def _differences(self, position: int, args: tuple[Array, ...]) -> Array:
        return difference_jacobian(
            lambda moved: self.function(*args[:position], moved, *args[position + 1 :]),
            args[position],
        )


@dataclass(frozen=True, eq=False)
class MatrixFree(Kernel):
    """A SciPy ``LinearOperator``."""

    tiles: ClassVar[bool] = False
    name = "linear operator"
    operator: Any

    def size(self, sizes: list[int]) -> int:
        return int(self.operator.shape[0])

    def is_affine(self, args: tuple[Affine, ...]) -> bool:
        return True

    def value(self, *args: Array) -> Array:
        return np.array(self.operator.matvec(args[0]), dtype=float)


def matrix_free(operator: Any, expr: Affine) -> Affine:
    """Apply a linear operator. A small one is written out, which makes its constants provable."""
    rows, columns = operator.shape
    if columns > _LARGEST_EXPLICIT or rows > 10 * _LARGEST_EXPLICIT:
        return algebra.apply(MatrixFree(operator), expr)
    images = [np.array(operator.matvec(unit), dtype=float) for unit in np.eye(columns)]
    return algebra.transform(mx.tidy(np.column_stack(images)), expr)
