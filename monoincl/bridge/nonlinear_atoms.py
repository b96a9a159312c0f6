"""Rules for CVXPY's nonlinear atoms."""

from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.affine_atoms import Rule
from monoincl.bridge.operands import Operand
from monoincl.bridge.trees import Expression, Label, is_dcp
from monoincl.errors import ModelError
from monoincl.graph import algebra, elementwise, patterns, products, rowwise
from monoincl.graph.elementwise import Abs, Elementwise, Pos, Power, entrywise
from monoincl.graph.nodes import Affine, Atom, Kernel, total
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.stages.parametric import INFINITE


def _each(kernel: Elementwise) -> Rule:
    return lambda node, args: entrywise(kernel, args[0].affine, dcp=is_dcp(node))


def _rows(kind: type[rowwise.Rowwise]) -> Rule:
    def rule(node: Expression, args: list[Operand]) -> Affine:
        rows, width = args[0].by_rows(getattr(node, "axis", None))
        return algebra.apply(kind(width), rows, dcp=is_dcp(node))

    return rule


def _pattern(kernel: Kernel) -> Rule:
    return lambda node, args: algebra.apply(
        kernel, *(arg.broadcast(node.shape) for arg in args), dcp=is_dcp(node)
    )


def _number(value: Any) -> float:
    return float(value.value if isinstance(value, cp.Expression) else value)


def _scaled_entries(expr: Affine) -> tuple[Atom, Array, Array] | None:
    """The atom, its entries and their positive factors, if that is all that `expr` holds."""
    if len(expr.terms) != 1 or expr.offset.any():
        return None
    ((node, matrix),) = expr.terms.items()
    picked = mx.as_selection(matrix) if isinstance(node, Atom) else None
    if isinstance(node, Atom) and picked is not None and (picked[1] > 0).all():
        return node, *picked
    return None


def _smooth_power(inner: Atom, p: float, dcp: bool) -> Affine | None:
    """These compositions are smooth, although the inner atom is not."""
    kernel, arg = inner.kernel, inner.args[0]
    if kernel == Pos():
        return entrywise(Pos(p), arg, dcp=dcp)
    if p == 2 and isinstance(kernel, Abs | rowwise.Norm2):
        return algebra.row_sums(entrywise(Power(2.0), arg, dcp=dcp), getattr(kernel, "width", 1))
    if p > 2 and isinstance(kernel, Abs) and arg.affine:
        return entrywise(Pos(p), arg, dcp=dcp) + entrywise(Pos(p), -arg, dcp=dcp)
    return None


def _power(node: Expression, args: list[Operand]) -> Affine:
    p, base, dcp = _number(node.p), args[0].affine, is_dcp(node)
    if p > 2 and p % 2 == 0 and not Power(p).smooth and "PowerApprox" not in trees.kinds(node):
        # With approx=False, CVXPY takes every even power on the whole line.
        signs = [1.0] if args[0].node.is_nonneg() else [1.0, -1.0]
        if dcp and not base.affine and len(signs) > 1:
            raise ModelError(
                f"`{Label(node)}` is not convex where its base is negative, although CVXPY accepts "
                "it. Wrap the base in cp.pos."
            )
        return total([entrywise(Pos(p), base * sign, dcp=dcp) for sign in signs])
    if p > 1 and (found := _scaled_entries(base)) is not None:
        inner, entries, factors = found
        if (whole := _smooth_power(inner, p, dcp)) is not None:
            return algebra.take(whole, entries) * factors**p
    return entrywise(Power(p, one_branch=p < 0 and base.varies), base, dcp=dcp)


def _contender(arg: Operand, shape: tuple[int, ...], sign: float, other: Affine) -> Affine:
    """An argument of a maximum. Where it is minus infinity, `other` stands in for it."""
    if arg.is_constant:
        values = sign * np.broadcast_to(arg.array(infinite=True), shape).ravel()
        if np.isinf(values).any() and values.max() < np.inf:
            return other * np.isinf(values).astype(float) + mx.finite_part(values)
    return arg.broadcast(shape) * sign


def _extreme(sign: float) -> Rule:
    """``maximum`` for +1, and ``minimum`` for -1."""

    def rule(node: Expression, args: list[Operand]) -> Affine:
        varying = next(arg for arg in args if not arg.is_constant).broadcast(node.shape) * sign
        parts = [_contender(arg, node.shape, sign, varying) for arg in args]
        if len(parts) == 2:
            # The base appears with both signs, so it must be affine to keep the result DCP.
            base, other = sorted(parts, key=lambda part: (not part.affine, part.varies))
            if base.affine and not base.averaged:
                return (base + entrywise(Pos(), other - base, dcp=is_dcp(node))) * sign
        rows = algebra.interleave(parts, varying.size)
        return algebra.apply(rowwise.SumLargest(len(parts)), rows, dcp=is_dcp(node)) * sign

    return rule


def _under_abs(expr: Affine) -> Affine | None:
    """The expression whose absolute value `expr` is."""
    found = _scaled_entries(expr)
    if found is None or not isinstance(found[0].kernel, Abs):
        return None
    atom, entries, factors = found
    return algebra.take(atom.args[0], entries) * factors


def _largest(sign: float) -> Rule:
    def rule(node: Expression, args: list[Operand]) -> Affine:
        rows, width = args[0].by_rows(getattr(node, "axis", None))
        kernel = rowwise.SumLargest(width, min(_number(getattr(node, "k", 1)), width))
        if sign == kernel.count == 1 and (signed := _under_abs(rows)) is not None:
            return algebra.apply(rowwise.NormInf(width), signed, dcp=is_dcp(node))
        return algebra.apply(kernel, rows * sign, dcp=is_dcp(node)) * sign

    return rule


def _norm1(node: Expression, args: list[Operand]) -> Affine:
    rows, width = args[0].by_rows(node.axis)
    if rows.affine or not args[0].node.is_nonneg():
        rows = entrywise(Abs(), rows, dcp=is_dcp(node))
    return algebra.row_sums(rows, width)


def _pnorm(node: Expression, args: list[Operand]) -> Affine:
    rows, width = args[0].by_rows(node.axis)
    p = float(node.original_p)
    kernel = patterns.PNorm(width, p) if p != 2 else rowwise.Norm2(width) if width > 1 else Abs()
    return algebra.apply(kernel, rows, dcp=is_dcp(node))


def _require_positive(node: Expression, denominator: Operand) -> None:
    if denominator.is_constant and denominator.array().min() <= 0:
        raise ModelError(
            f"The second argument of `{Label(node)}` must be positive, but it holds "
            f"{denominator.array().min():g}. Correct that entry, or leave it out."
        )


def _quad_over_lin(node: Expression, args: list[Operand]) -> Affine:
    rows, width = args[0].by_rows(getattr(node, "axis", None))
    _require_positive(node, args[1])
    bottom = algebra.repeat(args[1].affine, rows.size // width // args[1].affine.size)
    if bottom.varies:
        return algebra.apply(patterns.SquaresOver(width), rows, bottom, dcp=is_dcp(node))
    squares = algebra.row_sums(entrywise(Power(2.0), rows, dcp=is_dcp(node)), width)
    return products.multiply(squares, entrywise(Power(-1.0), bottom))


def _quad_form(node: Expression, args: list[Operand]) -> Affine:
    vector, size = args[0].affine, args[0].affine.size
    if not args[1].is_constant:
        image = products.matmul(args[1].affine, vector, size, size, 1)
        return products.matmul(vector, image, 1, size, 1)
    image = products.premultiply(args[1].matrix((size, size)), vector)
    curvature = 1 if node.is_atom_convex() else -1 if node.is_atom_concave() else 0
    return algebra.apply(patterns.QuadraticForm(curvature), vector, image, dcp=is_dcp(node))


def _kl_div(node: Expression, args: list[Operand]) -> Affine:
    x, y = (arg.broadcast(node.shape) for arg in args)
    return _rel_entr(node, args) - x + y


def _rel_entr(node: Expression, args: list[Operand]) -> Affine:
    _require_positive(node, args[1])
    x, y = (arg.broadcast(node.shape) for arg in args)
    dcp = is_dcp(node)
    if x.varies and y.varies:
        return algebra.apply(patterns.RelativeEntropy(), x, y, dcp=dcp)
    logarithm = entrywise(elementwise.Log(), y, dcp=dcp)
    return -entrywise(elementwise.Entropy(), x, dcp=dcp) - products.multiply(x, logarithm)


def _optimal_value(node: Expression, args: list[Operand]) -> Affine:
    def finite(arg: Operand) -> Affine:
        return Affine.constant(np.clip(arg.array(infinite=True), -INFINITE, INFINITE))

    inputs = [finite(arg) if arg.is_constant else arg.affine for arg in args]
    return algebra.apply(node.make_kernel(), algebra.stack(inputs), dcp=True)


RULES: dict[str, Rule] = {
    "abs": _each(Abs()),
    "sign": lambda node, args: entrywise(elementwise.Step(), args[0].affine) * 2.0 - 1.0,
    "exp": _each(elementwise.Exp()),
    "log": _each(elementwise.Log()),
    "log1p": lambda node, args: entrywise(
        elementwise.Log(), args[0].affine + 1.0, dcp=is_dcp(node)
    ),
    "entr": _each(elementwise.Entropy()),
    "logistic": _each(elementwise.Logistic()),
    "huber": lambda node, args: _each(elementwise.Huber(_number(node.M)))(node, args),
    "Formula": lambda node, args: _each(node.kernel)(node, args),
    "Power": _power,
    "maximum": _extreme(1.0),
    "minimum": _extreme(-1.0),
    "max": _largest(1.0),
    "min": _largest(-1.0),
    "sum_largest": _largest(1.0),
    "norm1": _norm1,
    "norm_inf": _rows(rowwise.NormInf),
    "log_sum_exp": _rows(rowwise.LogSumExp),
    "Pnorm": _pnorm,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "rel_entr": _rel_entr,
    "kl_div": _kl_div,
    "xexp": _pattern(patterns.XExp()),
    "OptimalValue": _optimal_value,
}
