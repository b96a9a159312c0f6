"""Monotone operators. They add, and scale by positive numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from monoincl.atoms import pieces
from monoincl.atoms.audits import AuditedResolvent, AuditedSimulator
from monoincl.bridge import constraints as bridge_constraints
from monoincl.bridge import curvature, identities, trees
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError, as_number, check_function, checked_number
from monoincl.graph import travel
from monoincl.graph.laws import real_array, real_matrix
from monoincl.numerics import matrices as mx

_SLICES = {"index", "special_index", "reshape", "transpose"}


class Operator:
    """A sum of operators. Each acts on the variables that it names, and is zero on the rest."""

    # NumPy scalars then leave their products to `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, summands: Iterable[pieces.Piece | Operator]) -> None:
        self._summands = tuple(summands)

    @cached_property
    def _pieces(self) -> tuple[pieces.Piece, ...]:
        """Sums are flattened only here, so that adding n operators takes time linear in n."""
        found, pending = [], list(self._summands)
        while pending:
            summand = pending.pop()
            if isinstance(summand, Operator):
                pending += summand._summands
            else:
                found.append(summand)
        return tuple(reversed(found))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_summands": self._pieces, "_process": identities.this_process()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        roots = [root for piece in self._pieces for root in piece.roots()]
        identities.admit(trees.bottom_up(roots), vars(self).pop("_process", None))

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        """CVXPY asks for this when an expression stands on the left of + or *."""
        raise ModelError(
            "An operator cannot be part of an expression. To add an expression, wrap it in "
            "mi.field or mi.gradient. To scale by one, put it inside the operator."
        )

    def __add__(self, other: Any) -> Operator:
        if as_number(other) == 0:
            return self
        if not isinstance(other, Operator):
            raise ModelError(
                f"Only operators add to an operator, not a {type(other).__name__}. Wrap it in "
                "mi.field, mi.gradient or mi.normal_cone."
            )
        return Operator([self, other])

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Operator:
        number = as_number(factor)
        if number is None or not np.isfinite(number):
            raise ModelError(
                f"An operator scales by a finite number, not by {factor!r}. Put anything else "
                "inside its expression."
            )
        if number <= 0:
            raise ModelError(
                f"A {'negative' if number else 'zero'} multiple of an operator is not allowed, "
                "because it need not be maximal monotone. Scale by a positive number."
            )
        return Operator(dataclasses.replace(p, weight=p.weight * number) for p in self._pieces)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Operator:
        number = as_number(divisor)
        return self * (divisor if number is None else 1 / number if number else np.inf)

    def __neg__(self) -> Operator:
        return self * -1

    def __sub__(self, other: Any) -> Operator:
        return self + -other

    def __rsub__(self, other: Any) -> Operator:
        return -self

    def __repr__(self) -> str:
        return f"Operator({len(self._pieces)} terms)"


def field(x: Expression, F: Any, *, lipschitz: float | None = None) -> Operator:
    """`F` in the rows of `x`: an expression of its shape, or a function of its value.

    `lipschitz` declares the constant of a function.
    """
    check_target(x)
    if callable(F) and not isinstance(F, cp.Expression):
        check_function("F", F, "value")
        return Operator([pieces.FunctionField(x, F, _optional("lipschitz", lipschitz))])
    if lipschitz is not None:
        raise ModelError("`lipschitz` is for a function. An expression's is derived: leave it out.")
    F = _expression(F, "`F`")
    if F.shape != x.shape and (F.size, x.size) != (1, 1):
        raise ModelError(
            f"The field `{Label(F)}` has shape {F.shape}, but `{Label(x)}` has shape {x.shape}. "
            "Give it one entry for each entry of the variable."
        )
    return Operator([pieces.ExpressionField(x, F)])


def linear(x: Expression, matrix: Any, offset: Any = None) -> Operator:
    """``matrix @ x + offset``. The matrix is dense, sparse or a SciPy ``LinearOperator``."""
    check_target(x)
    offset = _expression(0.0 if offset is None else offset, "`offset`")
    if offset.shape not in ((), x.shape):
        if offset.size != x.size:
            raise ModelError(f"`offset` has shape {offset.shape}, but `{Label(x)}` has {x.shape}.")
        offset = cp.reshape(offset, x.shape, order="C")
    return Operator([pieces.Linear(x, _matrix(matrix, (x.size, x.size)), offset)])


def skew(u: Expression, v: Expression, matrix: Any) -> Operator:
    """``(u, v) ↦ (Lᵀv, -Lu)``, with L as in `linear`, or an expectation."""
    check_target(u)
    check_target(v)
    matrix = _matrix(matrix, (v.size, u.size))
    if hasattr(matrix, "matvec"):
        try:
            matrix.rmatvec(np.zeros(v.size))
        except (NotImplementedError, AttributeError):
            raise ModelError(
                "mi.skew needs the transpose of its LinearOperator. Give it an `rmatvec`."
            ) from None
    return Operator([pieces.Skew(u, v, matrix)])


def gradient(f: Expression) -> Operator:
    """The gradient of a convex scalar expression."""
    return subdifferential(f)


def subdifferential(f: Expression, *, via: str = "auto") -> Operator:
    """The subdifferential of a convex scalar expression.

    ``via="resolvent"`` puts smooth terms into ``T`` too, where they have a closed form.
    ``via="cvxpy"`` solves the resolvent of the whole of `f` as a cone program.
    """
    f = as_cost(f, "`f`")
    if _route(via) == "cvxpy" or f.is_concave():
        curvature.require_convex(f, "The function")
    return Operator([pieces.Function(f, via=via)])


def normal_cone(*constraints: Any, via: str = "auto") -> Operator:
    """The normal cone of the set that CVXPY constraints describe. `via` is as above."""
    return Operator([pieces.Region(bridge_constraints.flatten(constraints), via=_route(via))])


def oracle(x: Expression, fn: Callable[..., Any], *, lipschitz: float | None = None) -> Operator:
    """A simulator: ``fn(value, rng, n)`` estimates ``V`` from n draws, maybe with a bias."""
    check_target(x)
    check_function("fn", fn, "value", "rng", "n")
    travel.protect_normals()
    return Operator(
        [
            pieces.Simulation(
                x, AuditedSimulator(fn, str(Label(x))), _optional("lipschitz", lipschitz)
            )
        ]
    )


def from_resolvent(
    x: Expression, fn: Callable[..., Any], *, strong_monotonicity: float = 0.0
) -> Operator:
    """A maximal monotone ``T``, given as ``fn(point, step) = (I + step T)^-1 point``."""
    check_target(x)
    check_function("fn", fn, "point", "step")
    modulus = checked_number("strong_monotonicity", strong_monotonicity)
    return Operator([pieces.GivenResolvent(x, AuditedResolvent(fn, str(Label(x))), modulus)])


def check_target(x: Any) -> None:
    base = x
    while type(base).__name__ in _SLICES:
        base = base.args[0]
    if not isinstance(base, cp.Variable):
        shown = f"`{Label(x)}`" if isinstance(x, cp.Expression) else f"a {type(x).__name__}"
        raise ModelError(f"Expected a cp.Variable or a slice of one, but got {shown}.")


def as_cost(f: Any, subject: str) -> Expression:
    if isinstance(f, cp.Minimize | cp.Maximize):
        raise ModelError(
            f"{subject} must be the expression itself. Leave out cp.{type(f).__name__}(...)."
        )
    f = trees.as_expression(f, subject)
    trees.bottom_up([f])
    if f.size != 1:
        raise ModelError(
            f"{subject} must be a scalar, but `{Label(f)}` has shape {f.shape}. Sum it."
        )
    return f


def _expression(value: Any, subject: str) -> Expression:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    parts = value if isinstance(value, list | tuple) else [value]
    if value is None or any(isinstance(part, cp.Expression | cp.Constraint) for part in parts):
        return trees.as_expression(value, subject)
    return cp.Constant(real_array(value, subject).copy())


def _route(via: str) -> str:
    if via not in ("auto", "resolvent", "cvxpy"):
        raise ModelError(f'`via` must be "auto", "resolvent" or "cvxpy", but it is {via!r}.')
    return via


def _optional(name: str, value: float | None) -> float | None:
    return None if value is None else checked_number(name, value)


def _matrix(matrix: Any, shape: tuple[int, int]) -> Any:
    is_data = not isinstance(matrix, cp.Expression) and not hasattr(matrix, "matvec")
    if is_data:
        matrix = real_matrix(matrix, "`matrix`")
    if len(matrix.shape) < 2 and min(shape) == 1 and matrix.size == max(shape):
        matrix = matrix.reshape(shape, order="C")
    if tuple(matrix.shape) != shape:
        hint = " Transpose it." if tuple(matrix.shape) == shape[::-1] else ""
        raise ModelError(
            f"`matrix` has shape {matrix.shape}, but the variables need {shape}.{hint}"
        )
    return mx.tidy(matrix.copy()) if is_data else matrix
