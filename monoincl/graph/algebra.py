"""Building expressions: linear maps fold into matrices, and constants fold away."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from monoincl.graph.nodes import Affine, Atom, Kernel, Node, reachable, total
from monoincl.numerics import factored
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

_SHORT = 64


@dataclass(frozen=True)
class Factor(Kernel):
    """The identity. It keeps two linear maps apart."""

    name = "identity"
    increasing = True
    slope = 1.0

    def is_affine(self, args: tuple[Affine, ...]) -> bool:
        return True

    def value(self, *args: Array) -> Array:
        return args[0]

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        return adjoint

    def jacobian(self, position: int, *args: Array) -> Matrix:
        return mx.identity(args[0].size)


@dataclass(frozen=True)
class Thin(Factor):
    """Between two maps whose product would be far larger than both."""


@dataclass(frozen=True)
class Shared(Factor):
    """Around a linear form that many terms read."""


@dataclass(frozen=True)
class Held(Kernel):
    """The identity, which a gradient takes for a constant. A Jacobian sees through it."""

    name = "held"

    def value(self, *args: Array) -> Array:
        return args[0]

    def jacobian(self, position: int, *args: Array) -> Matrix:
        return mx.identity(args[0].size)


@dataclass(frozen=True)
class Mean(Kernel):
    """The expectation. The compiler removes it before anything is evaluated."""

    averages: ClassVar[bool] = True
    name = "expectation"
    curvature: int = 0

    def is_affine(self, args: tuple[Affine, ...]) -> bool:
        return True


def apply(kernel: Kernel, *args: Affine, dcp: bool = False) -> Affine:
    if any(arg.terms for arg in args):
        return Affine.of(Atom(kernel, args, dcp))
    defined = kernel.definition(*args)
    if defined is not None:
        return defined
    with np.errstate(all="ignore"):
        return Affine.constant(kernel.value(*(arg.offset for arg in args)))


def transform(matrix: Matrix, expr: Affine) -> Affine:
    """``matrix @ expr``. Products that would fill in stay in two factors."""
    apart = _filling_in(matrix, expr) if matrix.shape[0] > 1 else {}
    terms: dict[Node, Matrix] = {}
    for node, inner in expr.terms.items():
        if node not in apart:
            terms[node] = matrix if _is_identity(inner) else mx.product(matrix, inner)
    # Tables are written out one by one, so terms of different laws stay apart.
    for laws, averaged in dict.fromkeys((node.laws, node.averaged) for node in apart):
        alike = {n: m for n, m in apart.items() if (n.laws, n.averaged) == (laws, averaged)}
        terms[Atom(Thin(), (Affine(alike, np.zeros(expr.size)),), True)] = matrix
    offset = matrix @ expr.offset if expr.offset.any() else np.zeros(matrix.shape[0])
    return Affine(terms, offset)


def _is_identity(matrix: Matrix) -> bool:
    return matrix.shape[0] == matrix.shape[1] and matrix is mx.identity(matrix.shape[0])


def _filling_in(matrix: Matrix, expr: Affine) -> dict[Node, Matrix]:
    """The terms whose products with `matrix` would together store far more than their factors."""
    if matrix.shape[0] * sum(node.size for node in expr.terms) <= factored.SMALL_PRODUCT:
        return {}
    wide, fill, stored = {}, 0, mx.stored(matrix)
    for node, inner in expr.terms.items():
        if not _is_identity(inner):
            entries, held = mx.product_fill(matrix, inner), mx.stored(inner)
            if entries > held:
                wide[node], fill, stored = inner, fill + entries, stored + held
    return wide if factored.fills_in(fill, stored) else {}


def take(expr: Affine, rows: Array) -> Affine:
    if rows.size == expr.size and np.array_equal(rows, np.arange(rows.size)):
        return expr
    if rows.size > 8 * expr.size and expr.terms:
        return transform(mx.selection(rows, expr.size), expr)
    terms = {}
    for node, matrix in expr.terms.items():
        if _is_identity(matrix):
            terms[node] = _picking(rows, node.size)
        elif (
            np.any(picked := matrix[rows]) if mx.is_dense(matrix) else (picked := matrix[rows]).nnz
        ):
            terms[node] = picked
    return Affine(terms, expr.offset[rows])


def _picking(columns: Array, width: int) -> Matrix:
    """A selection. For a short slice, SciPy's checks would cost ten times as much as a copy."""
    if columns.size > _SHORT or columns.size * width <= mx.SMALL:
        return mx.selection(columns, width)
    matrix = copy.copy(_first_column(columns.size, width))
    matrix.indices = columns.astype(matrix.indptr.dtype)
    return matrix


@lru_cache(maxsize=256)
def _first_column(rows: int, width: int) -> Matrix:
    return mx.selection(np.zeros(rows, dtype=np.int64), width)


def repeat(expr: Affine, times: int) -> Affine:
    """Each entry `times` times in a row."""
    return take(expr, np.repeat(np.arange(expr.size), times))


def row_sums(expr: Affine, width: int) -> Affine:
    rows = expr.size // width
    return transform(mx.transpose(mx.selection(np.arange(expr.size) // width, rows)), expr)


def dot(weights: Array, expr: Affine) -> Affine:
    return transform(weights[None, :], expr)


def stack(parts: Sequence[Affine]) -> Affine:
    if len(parts) == 1:
        return parts[0]
    pieces: dict[Node, list[tuple[Array, Array, Array]]] = {}
    start = 0
    for part in parts:
        for node, matrix in part.terms.items():
            rows, columns, values = mx.entries(matrix)
            pieces.setdefault(node, []).append((rows + start, columns, values))
        start += part.size
    terms = {node: mx.from_entries(found, (start, node.size)) for node, found in pieces.items()}
    return Affine(terms, np.concatenate([part.offset for part in parts]))


def interleave(parts: Sequence[Affine], rows: int) -> Affine:
    """The parts side by side, each seen as a matrix with `rows` rows."""
    starts = np.cumsum([0] + [part.size for part in parts])
    blocks = [np.arange(a, b).reshape(rows, -1) for a, b in zip(starts, starts[1:], strict=False)]
    return take(stack(parts), np.hstack(blocks).ravel())


def mean(expr: Affine, curvature: int = 0, *, dcp: bool = False) -> Affine:
    random = expr.part(lambda node: node.laws)
    if not random.terms:
        return expr
    certain = expr.part(lambda node: not node.laws, offset=True)
    return apply(Mean(curvature), random, dcp=dcp) + certain


def is_mean(node: Node) -> bool:
    return isinstance(node, Atom) and node.kernel.averages


def substitute(expr: Affine, images: Mapping[Node, Affine]) -> Affine:
    """Replace nodes at the top level of `expr`."""
    parts = [transform(matrix, images[n]) for n, matrix in expr.terms.items() if n in images]
    if not parts:
        return expr
    return total([expr.part(lambda node: node not in images, offset=True), *parts])


def unshared(expr: Affine) -> Affine:
    """With the shared linear forms at its top level written out."""
    atoms = (node for node in expr.terms if isinstance(node, Atom))
    return substitute(expr, {a: a.args[0] for a in atoms if isinstance(a.kernel, Shared)})


def integrand(expr: Affine) -> Affine:
    """The random expression whose mean is `expr`, as far as `expr` is linear in its means."""
    images = {node: node.args[0] for node in expr.terms if is_mean(node)}
    for node in expr.terms:
        if node.averaged and isinstance(node, Atom) and isinstance(node.kernel, Factor):
            images[node] = apply(node.kernel, integrand(node.args[0]), dcp=True)
    return substitute(expr, images)


Rule = Callable[[Node, tuple[Affine, ...]], Affine | None]


def rewrite(
    roots: Sequence[Affine], rule: Rule, images: MutableMapping[Node, Affine] | None = None
) -> list[Affine]:
    """Rebuild bottom-up. `rule` gets a node and its new arguments; None keeps the node's kernel.

    `images` holds replacements that are known already, and receives the new ones.
    """
    images = {} if images is None else images
    for node in reachable(roots):
        if node in images:
            continue
        args = tuple(substitute(arg, images) for arg in node.args)
        image = rule(node, args)
        if image is None and isinstance(node, Atom) and args != node.args:
            image = apply(node.kernel, *args, dcp=node.dcp)
        if image is not None:
            images[node] = image
    return [substitute(root, images) for root in roots]


def replace(roots: Sequence[Affine], images: Mapping[Node, Affine]) -> list[Affine]:
    """Replace nodes at any depth."""
    return rewrite(roots, lambda node, args: None, dict(images))


def inline(roots: Sequence[Affine]) -> list[Affine]:
    """Replace each named pattern by its definition."""
    return rewrite(
        roots, lambda node, args: node.kernel.definition(*args) if isinstance(node, Atom) else None
    )
