"""The graph: every expression is an affine function of unknowns, draws and nonlinear atoms.

All values are flat, in row-major order. A random value has one more axis in front, for the batch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

if TYPE_CHECKING:
    from monoincl.graph.laws import Law


class Node:
    """A source of values."""

    args: tuple[Affine, ...] = ()
    laws: frozenset[Law] = frozenset()  # what it is a random function of
    varies = False  # depends on an unknown
    averaged = False  # holds an expectation
    affine = True  # in the unknowns, for each draw
    depth = 0
    nonnegative = False  # declared so, if it is data

    def __init__(self, size: int) -> None:
        self.size = size


class Unknown(Node):
    """A block of the vector that is solved for."""

    varies = True

    def __init__(self, size: int, name: str) -> None:
        super().__init__(size)
        self.name = name


class Decision(Unknown):
    """An adaptive block, with one value for each draw of its laws. The compiler removes it."""

    def __init__(self, size: int, name: str, laws: frozenset[Law]) -> None:
        super().__init__(size, name)
        self.laws = laws


class Rivals(Unknown):
    """The value of the block `of`, where a player reads entries that others move."""

    def __init__(self, of: Unknown) -> None:
        super().__init__(of.size, of.name)
        self.of = of


class Given(Node):
    """Stands for values that a pass is to treat as data. It is replaced before any evaluation."""

    def __init__(self, size: int, *, nonnegative: bool = False) -> None:
        super().__init__(size)
        self.nonnegative = nonnegative


class Draw(Node):
    """One of the arrays that a law draws."""

    def __init__(self, law: Law, position: int, size: int, name: str) -> None:
        super().__init__(size)
        self.law, self.position, self.name = law, position, name
        self.laws = frozenset([law])


class Kernel:
    """A nonlinear function of flat arguments, with the local facts that the passes combine."""

    tiles: ClassVar[bool] = True  # concatenated arguments give concatenated results
    averages: ClassVar[bool] = False
    name: str
    curvature: int = 0  # +1 if convex, -1 if concave
    increasing: bool = False  # in every entry of its one argument
    nonnegative: bool = False
    smooth: bool = True  # differentiable on the whole space
    jumps: bool = False  # discontinuous, as the derivative of a kink is
    slope: float = np.inf  # a Lipschitz constant
    slope_is_proved: ClassVar[bool] = True
    has_draw_jacobians: ClassVar[bool] = False

    @property
    def kinked(self) -> bool:
        """Whether the derivative may jump inside the domain."""
        return not self.smooth

    def size(self, sizes: list[int]) -> int:
        return sizes[0]

    def is_affine(self, args: tuple[Affine, ...]) -> bool:
        return False

    def value(self, *args: Array) -> Array:
        raise NotImplementedError

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        """The transposed derivative in one argument, applied to `adjoint`, as a new expression."""
        raise NotImplementedError

    def jacobian(self, position: int, *args: Array) -> Matrix:
        """The derivative in one argument at one point."""
        raise mx.TooDense

    def draw_jacobians(self, batch: Array) -> tuple[Array, Array]:
        """The entries of its one argument that vary, and each draw's derivative in them, flat."""
        raise NotImplementedError

    def definition(self, *args: Affine) -> Affine | None:
        """The same function in simpler kernels, for those that only name a convex pattern."""
        return None


class Atom(Node):
    """A kernel applied to arguments. `dcp` says that CVXPY proved the whole subtree's curvature."""

    def __init__(self, kernel: Kernel, args: tuple[Affine, ...], dcp: bool = False) -> None:
        super().__init__(kernel.size([arg.size for arg in args]))
        self.kernel, self.args, self.dcp = kernel, args, dcp
        self.averaged = kernel.averages
        for node in (node for arg in args for node in arg.terms):
            if node.laws and not kernel.averages:
                self.laws |= node.laws
            self.varies |= node.varies
            self.averaged |= node.averaged
            self.affine &= node.affine
            self.depth = max(self.depth, node.depth)
        self.affine = not self.varies or (self.affine and kernel.is_affine(args))
        self.depth += 1


class Affine:
    """``offset + sum(matrix @ node for node, matrix in terms.items())``."""

    __slots__ = ("offset", "terms")

    def __init__(self, terms: dict[Node, Matrix], offset: Array) -> None:
        self.terms, self.offset = terms, offset

    @staticmethod
    def of(node: Node) -> Affine:
        return Affine({node: mx.identity(node.size)}, np.zeros(node.size))

    @staticmethod
    def constant(values: Array | float) -> Affine:
        return Affine({}, np.asarray(values, dtype=float).ravel())

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def laws(self) -> frozenset[Law]:
        return frozenset().union(*(node.laws for node in self.terms))

    @property
    def varies(self) -> bool:
        return any(node.varies for node in self.terms)

    @property
    def averaged(self) -> bool:
        return any(node.averaged for node in self.terms)

    @property
    def affine(self) -> bool:
        return all(node.affine for node in self.terms)

    def part(self, keep: Callable[[Node], object], *, offset: bool = False) -> Affine:
        terms = {node: matrix for node, matrix in self.terms.items() if keep(node)}
        return Affine(terms, self.offset if offset else np.zeros(self.size))

    def __add__(self, other: Affine | Array | float) -> Affine:
        if isinstance(other, Affine):
            return total([self, other])
        return Affine(self.terms, self.offset + other)

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Affine | Array | float) -> Affine:
        return self + -other

    def __mul__(self, factor: Array | float) -> Affine:
        factors = np.full(self.size, factor)
        if not np.count_nonzero(factors - 1):
            return self
        if not np.count_nonzero(factors):
            return Affine.constant(np.zeros(self.size))
        terms = {node: mx.scale_rows(matrix, factors) for node, matrix in self.terms.items()}
        return Affine(terms, self.offset * factors)


def total(parts: list[Affine]) -> Affine:
    if len(parts) == 1:
        return parts[0]
    gathered: dict[Node, list[Matrix]] = {}
    offset = np.zeros(parts[0].size)
    for part in parts:
        offset += part.offset
        for node, matrix in part.terms.items():
            gathered.setdefault(node, []).append(matrix)
    return Affine({node: mx.add(matrices) for node, matrices in gathered.items()}, offset)


def reachable(roots: Iterable[Affine]) -> list[Node]:
    """Every node under `roots`, inputs first.

    The order depends on the structure alone, not on which nodes an earlier compilation left, so
    sums are formed in one order and a seed repeats bit for bit.
    """
    order: list[Node] = []
    seen: set[Node] = set()
    pending = [(node, False) for root in roots for node in root.terms][::-1]
    while pending:
        node, entered = pending.pop()
        if entered:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(below, False) for arg in node.args for below in arg.terms][::-1]
    return order


def unknowns(roots: Iterable[Affine]) -> list[Unknown]:
    return [node for node in reachable(roots) if isinstance(node, Unknown)]
