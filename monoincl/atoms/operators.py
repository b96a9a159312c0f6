"""Monotone operators. They add, and scale by positive numbers."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms import pieces
from monoincl.bridge import constraints as bridge_constraints
from monoincl.bridge import curvature, trees
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError, checked_number
from monoincl.graph.laws import real_matrix
from monoincl.numerics import matrices as mx

_SLICES = {"index", "special_index", "reshape", "transpose"}


class Operator:
    """A sum of operators. Each acts on the variables that it names, and is zero on the rest."""

    # NumPy scalars then leave their products to `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, summands: Iterable[pieces.Piece]) -> None:
        self._pieces = tuple(summands)

    def __add__(self, other: Any) -> Operator:
        if isinstance(other, numbers.Real) and other == 0:
            return self
        if not isinstance(other, Operator):
            raise ModelError(
                f"Only operators add to an operator, not a {type(other).__name__}. Wrap it in "
                "mi.field, mi.gradient or mi.normal_cone."
            )
        return Operator(self._pieces + other._pieces)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Operator:
        if not isinstance(factor, numbers.Real) or not np.isfinite(float(factor)):
            raise ModelError(
                f"An operator scales by a finite number, not by {factor!r}. Put anything else "
                "inside its expression."
            )
        if factor <= 0:
            raise ModelError(
                f"A {'negative' if factor else 'zero'} multiple of an operator is not allowed, "
                "because it need not be maximal monotone. Scale by a positive number."
            )
        return Operator(
            dataclasses.replace(p, weight=p.weight * float(factor)) for p in self._pieces
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Operator:
        return self * (1 / divisor if isinstance(divisor, numbers.Real) and divisor else divisor)

    def __neg__(self) -> Operator:
        return self * -1

    def __sub__(self, other: Any) -> Operator:
        return self + -other

    def __repr__(self) -> str:
        return f"Operator({len(self._pieces)} terms)"


def field(x: Expression, F: Any, *, lipschitz: float | None = None) -> Operator:
    """`F` in the rows of `x`: an expression of its shape, or a function of its value.

    `lipschitz` declares the constant of a function.
    """
    check_target(x)
    if callable(F) and not isinstance(F, cp.Expression):
        return Operator([pieces.FunctionField(x, F, _optional("lipschitz", lipschitz))])
    F = trees.as_expression(F, "`F`")
    if F.shape != x.shape and (F.size, x.size) != (1, 1):
        raise ModelError(
            f"The field `{Label(F)}` has shape {F.shape}, but `{Label(x)}` has shape {x.shape}. "
            "Give it one entry for each entry of the variable."
        )
    return Operator([pieces.ExpressionField(x, F)])


def linear(x: Expression, matrix: Any, offset: Any = None) -> Operator:
    """``matrix @ x + offset``. The matrix is dense, sparse or a SciPy ``LinearOperator``."""
    check_target(x)
    offset = trees.as_expression(0.0 if offset is None else offset, "`offset`")
    if offset.shape not in ((), x.shape):
        if offset.size != x.size:
            raise ModelError(f"`offset` has shape {offset.shape}, but `{Label(x)}` has {x.shape}.")
        offset = cp.reshape(offset, x.shape, order="C")
    return Operator([pieces.Linear(x, _matrix(matrix, (x.size, x.size)), offset)])


def skew(u: Expression, v: Expression, matrix: Any) -> Operator:
    """``(u, v) ↦ (Lᵀv, -Lu)``, with L as in `linear`, or an expectation."""
    check_target(u)
    check_target(v)
    return Operator([pieces.Skew(u, v, _matrix(matrix, (v.size, u.size)))])


def gradient(f: Expression) -> Operator:
    """The gradient of a convex scalar expression."""
    return subdifferential(f)


def subdifferential(f: Expression, *, via: str = "auto") -> Operator:
    """The subdifferential of a convex scalar expression.

    ``via="resolvent"`` puts smooth terms into ``T`` too, where they have a closed form.
    ``via="cvxpy"`` solves the resolvent of the whole of `f` as a cone program.
    """
    f = as_cost(f, "`f`")
    if f.is_concave() or _route(via) == "cvxpy":
        curvature.require_convex(f, "The function")
    return Operator([pieces.Function(f, via=via)])


def normal_cone(*constraints: Any, via: str = "auto") -> Operator:
    """The normal cone of the set that CVXPY constraints describe. `via` is as above."""
    return Operator([pieces.Region(bridge_constraints.flatten(constraints), via=_route(via))])


def oracle(x: Expression, fn: Callable[..., Any], *, lipschitz: float | None = None) -> Operator:
    """A simulator: ``fn(value, rng, n)`` estimates ``V`` from n draws, maybe with a bias."""
    check_target(x)
    _check_callable(fn, "(value, rng, n)")
    return Operator([pieces.Simulation(x, fn, _optional("lipschitz", lipschitz))])


def from_resolvent(
    x: Expression, fn: Callable[..., Any], *, strong_monotonicity: float = 0.0
) -> Operator:
    """A maximal monotone ``T``, given as ``fn(point, step) = (I + step T)^-1 point``."""
    check_target(x)
    _check_callable(fn, "(point, step)")
    modulus = checked_number("strong_monotonicity", strong_monotonicity)
    return Operator([pieces.GivenResolvent(x, fn, modulus)])


def check_target(x: Any) -> None:
    base = x
    while type(base).__name__ in _SLICES:
        base = base.args[0]
    if not isinstance(base, cp.Variable):
        shown = Label(x) if isinstance(x, cp.Expression) else f"a {type(x).__name__}"
        raise ModelError(f"Expected a cp.Variable or a slice of one, but got `{shown}`.")


def as_cost(f: Any, subject: str) -> Expression:
    f = trees.as_expression(f, subject)
    trees.bottom_up([f])
    if f.size != 1:
        raise ModelError(
            f"{subject} must be a scalar, but `{Label(f)}` has shape {f.shape}. Sum it."
        )
    return f


def _route(via: str) -> str:
    if via not in ("auto", "resolvent", "cvxpy"):
        raise ModelError(f'`via` must be "auto", "resolvent" or "cvxpy", but it is {via!r}.')
    return via


def _optional(name: str, value: float | None) -> float | None:
    return None if value is None else checked_number(name, value)


def _check_callable(fn: Any, signature: str) -> None:
    if not callable(fn):
        raise ModelError(f"`fn` must be a function of {signature}, not a {type(fn).__name__}.")


def _matrix(matrix: Any, shape: tuple[int, int]) -> Any:
    if not isinstance(matrix, cp.Expression) and not hasattr(matrix, "matvec"):
        matrix = real_matrix(matrix, "`matrix`")
        matrix = mx.tidy(np.array(matrix, ndmin=2) if mx.is_dense(matrix) else matrix)
    if tuple(matrix.shape) != shape:
        raise ModelError(f"`matrix` has shape {matrix.shape}, but the variables need {shape}.")
    return matrix
