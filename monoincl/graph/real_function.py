"""A SymPy formula in one symbol, as a function of floats. Import this only on use."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import mpmath
import numpy as np
import sympy
from sympy.codegen import rewriting

from monoincl.numerics.matrices import Array

SYMBOL = sympy.Symbol("t", real=True)
# Simplifying takes time that grows fast with a formula's length.
_LONGEST_SIMPLIFIED = 25


def _guarded(function: Callable[[Any], Any], value: Any) -> Any:
    """The digits of a tower of exponentials would fill the memory."""
    if abs(value) > 1e300:
        raise OverflowError
    return function(value)


_GUARDED = {name: partial(_guarded, getattr(mpmath, name)) for name in ("exp", "cosh", "sinh")}


class RealFunction:
    """Where floats overflow or meet 0/0, its values come from wider numbers."""

    def __init__(self, formula: sympy.Expr) -> None:
        self.formula = formula

    def __reduce__(self) -> tuple[Any, ...]:
        return RealFunction, (self.formula,)

    @cached_property
    def derivative(self) -> "RealFunction":
        """Between the breakpoints, if it has any."""
        slope = sympy.diff(self.formula, SYMBOL)
        if sympy.count_ops(slope) <= _LONGEST_SIMPLIFIED and not slope.has(sympy.Piecewise):
            slope = sympy.simplify(slope, ratio=1.0)
        return RealFunction(slope)

    @cached_property
    def _in_floats(self) -> Callable[[Array], Any]:
        stable = _with_tails(self.formula).replace(
            lambda part: isinstance(part, sympy.log) and isinstance(part.args[0], sympy.cosh),
            lambda part: _log_cosh(part.args[0].args[0]),
        )
        return sympy.lambdify(SYMBOL, rewriting.log1p_opt(stable), ["scipy", "numpy"])

    @cached_property
    def _in_digits(self) -> Callable[[Any], Any]:
        exponentials = _with_tails(self.formula).replace(
            lambda part: part.is_Pow and part.exp.has(SYMBOL),
            lambda part: sympy.exp(part.exp * sympy.log(part.base), evaluate=False),
        )
        return sympy.lambdify(SYMBOL, exponentials, [_GUARDED, "mpmath"])

    def quickly(self, points: Array) -> Array:
        """In floats alone."""
        with np.errstate(all="ignore"):
            values = self._in_floats(points)
        if np.iscomplexobj(values):
            values = np.where(values.imag == 0, values.real, np.nan)
        return np.array(np.broadcast_to(values, points.shape), dtype=float)

    def __call__(self, points: Array) -> Array:
        values = self.quickly(points)
        lost = ~np.isfinite(values)
        if lost.any():
            lost &= np.isfinite(points)
            distinct, which = np.unique(points[lost], return_inverse=True)
            values[lost] = np.array([self._mended(point) for point in distinct])[which]
        return values

    def precisely(self, point: float, digits: int = 60, nudge: float = 0.0) -> float:
        """At ``point + nudge``, which need not be a float. NaN if the value is not real."""
        with mpmath.workdps(digits):
            try:
                value = self._in_digits(mpmath.mpf(point) + nudge)
                return float(mpmath.re(value)) if not mpmath.im(value) else np.nan
            except (ArithmeticError, ValueError, TypeError):
                return np.nan

    def limit(self, point: float, side: int) -> float:
        """From one side. Infinite at a pole, and NaN where that side is outside the domain."""
        near, nearer = (self.precisely(point, 400, side * gap) for gap in (1e-60, 1e-90))
        if np.isinf(nearer) or abs(nearer - near) > 1e-3 * max(1.0, abs(near)):
            return float(np.copysign(np.inf, nearer))
        return nearer if abs(nearer) > 1e-45 or np.isnan(nearer) else 0.0

    def _mended(self, point: float) -> float:
        value = self.precisely(point)
        for side in (1, -1):
            value = self.limit(point, side) if np.isnan(value) else value
        return value


def _with_tails(formula: sympy.Expr) -> sympy.Expr:
    """``1 ± erf`` as ``erfc``, since the sum loses every digit in a normal law's tail."""

    def rule(total: sympy.Expr) -> sympy.Expr:
        constant, rest = total.as_coeff_Add()
        factor, call = rest.as_coeff_Mul()
        if isinstance(call, sympy.erf) and abs(factor) == abs(constant):
            return constant * sympy.erfc(-factor / constant * call.args[0], evaluate=False)
        if isinstance(call, sympy.erfc) and constant == -2 * factor:
            return -factor * sympy.erfc(-call.args[0], evaluate=False)
        return total

    return formula.replace(lambda part: part.is_Add, rule)


def _log_cosh(argument: sympy.Expr) -> sympy.Expr:
    near_zero = rewriting.log1p(2 * sympy.sinh(argument / 2) ** 2)
    far = abs(argument) + rewriting.log1p(sympy.exp(-2 * abs(argument))) - sympy.log(2)
    return sympy.Piecewise((near_zero, argument**2 < 1), (far, True))
