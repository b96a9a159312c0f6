"""Rules for CVXPY's affine atoms, products and quotients."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from monoincl.bridge.operands import Operand
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.graph import algebra, products
from monoincl.graph.elementwise import Pos, Power, entrywise
from monoincl.graph.laws import real_array
from monoincl.graph.nodes import Affine, Atom, total
from monoincl.graph.running import running_sums
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array

Rule = Callable[[Expression, list[Operand]], Affine | None]


@lru_cache(maxsize=8)
def _numbered(start: int, size: int) -> Array:
    return np.arange(start + 1, start + size + 1, dtype=float)


def sources(node: Expression) -> Array:
    """Where each entry comes from among the arguments' entries, or -1 for a zero.

    The atom is run on the entries' own numbers.
    """
    numbers, start = [], 0
    for arg in node.args:
        numbers.append(_numbered(start, size := math.prod(arg.shape)).reshape(arg.shape))
        start += size
    placed = node.numeric(numbers)
    return np.asarray(placed.toarray() if sp.issparse(placed) else placed, np.int64).ravel() - 1


def _rearrange(node: Expression, args: list[Operand]) -> Affine:
    parts, rows = [arg.affine for arg in args], sources(node)
    if rows.min() < 0:
        rows[rows < 0] = sum(part.size for part in parts)
        parts.append(Affine.constant(0.0))
    return algebra.take(algebra.stack(parts), rows)


def _by_probing(node: Expression, args: list[Operand]) -> Affine | None:
    """Any other atom that is linear in its one varying argument."""
    varying = [index for index, arg in enumerate(args) if not arg.is_constant]
    if len(varying) != 1 or not node.is_atom_affine():
        return None
    (position,), entries = varying, []
    values = [arg.array() if arg.is_constant else np.zeros(arg.shape) for arg in args]
    unit = values[position].reshape(-1)
    for column in range(unit.size):
        unit[column] = 1.0
        image = real_array(node.numeric(values), f"`{type(node).__name__}`").ravel()
        rows = np.flatnonzero(image)
        entries.append((rows, np.full(rows.size, column), image[rows]))
        unit[column] = 0.0
    matrix = mx.from_entries(entries, (node.size, unit.size))
    return algebra.transform(matrix, args[position].affine)


def _add(node: Expression, args: list[Operand]) -> Affine:
    return _with_hinges_paired(total([arg.broadcast(node.shape) for arg in args]))


def _with_hinges_paired(expr: Affine) -> Affine:
    """``pos(-a) = pos(a) - a``, so a pinball loss written as two hinges has only one kink."""
    atoms = (node for node in expr.terms if isinstance(node, Atom))
    hinges = [
        a for a in atoms if isinstance(a.kernel, Pos) and a.kernel.p == 1 and a.args[0].affine
    ]
    for first, second in itertools.combinations(hinges[:4], 2):
        (arg,), (opposite,) = first.args, second.args
        if first.size == second.size and arg.terms.keys() == opposite.terms.keys():
            both = arg + opposite
            if not both.offset.any() and not any(abs(m).sum() for m in both.terms.values()):
                return algebra.substitute(expr, {second: Affine.of(first) - arg})
    return expr


def _multiply(node: Expression, args: list[Operand]) -> Affine:
    return products.multiply(*(arg.broadcast(node.shape) for arg in args))


def _divide(node: Expression, args: list[Operand]) -> Affine:
    top, bottom = (arg.broadcast(node.shape) for arg in args)
    if not bottom.terms and not bottom.offset.all():
        raise ModelError(f"`{Label(node)}` divides by zero. Check the denominator.")
    return products.multiply(top, entrywise(Power(-1.0), bottom))


def _matmul(node: Expression, args: list[Operand]) -> Affine:
    left, right = args
    if not left.shape or not right.shape:
        return _multiply(node, args)
    rows, inner = (1, *left.shape)[-2:]
    columns = right.shape[-1] if len(right.shape) > 1 else 1
    if max(len(left.shape), len(right.shape)) > 2:
        stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        first, second = (arg.broadcast(stack + arg.shape[-2:]) for arg in args)
        return products.stacked_matmul(first, second, (int(np.prod(stack)), rows, inner, columns))
    if left.is_constant:
        return products.premultiply(left.matrix((rows, inner)), right.affine)
    if right.is_constant:
        return products.postmultiply(left.affine, right.matrix((inner, columns)))
    return products.matmul(left.affine, right.affine, rows, inner, columns)


def _cumsum(node: Expression, args: list[Operand]) -> Affine:
    sums = running_sums(*args[0].by_rows(node.axis))
    if node.axis is None or not node.shape:
        return sums
    moved = np.moveaxis(np.arange(node.size).reshape(node.shape), node.axis, -1)
    return algebra.take(sums, np.argsort(moved.ravel()))


def _convolve(node: Expression, args: list[Operand]) -> Affine | None:
    if not args[0].is_constant:
        return None
    taps, size = args[0].array().ravel(), args[1].affine.size
    shifts, columns = np.indices((taps.size, size)).reshape(2, -1)
    matrix = mx.from_entries([(shifts + columns, columns, taps[shifts])], (node.size, size))
    return algebra.transform(matrix, args[1].affine)


def _kron(node: Expression, args: list[Operand]) -> Affine:
    left, right = (np.arange(arg.affine.size).reshape(arg.shape) for arg in args)
    places = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    pairs = zip(args, places, strict=True)
    return products.multiply(*(algebra.take(arg.affine, at.ravel()) for arg, at in pairs))


def _trace(node: Expression, args: list[Operand]) -> Affine:
    numbers = np.arange(args[0].affine.size).reshape(args[0].shape)
    diagonals = np.diagonal(numbers, axis1=-2, axis2=-1)
    return algebra.row_sums(algebra.take(args[0].affine, diagonals.ravel()), diagonals.shape[-1])


REARRANGING = {"index", "special_index", "transpose", "reshape", "broadcast_to", "upper_tri"}
REARRANGING |= {"Hstack", "Vstack", "Concatenate", "diag_mat", "diag_vec"}

RULES: dict[str, Rule] = {
    **dict.fromkeys(REARRANGING, _rearrange),
    **dict.fromkeys(["Wrap", "real", "conj"], lambda node, args: args[0].affine),
    "Promote": lambda node, args: args[0].broadcast(node.shape),
    "AddExpression": _add,
    "NegExpression": lambda node, args: -args[0].affine,
    "Sum": lambda node, args: algebra.row_sums(*args[0].by_rows(node.axis)),
    "multiply": _multiply,
    "MulExpression": _matmul,
    "DivExpression": _divide,
    "cumsum": _cumsum,
    "conv": _convolve,
    "convolve": _convolve,
    "kron": _kron,
    "Trace": _trace,
    "trace": _trace,
    "AffAtom": _by_probing,
}
