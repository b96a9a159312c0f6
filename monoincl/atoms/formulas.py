"""New elementwise atoms from SymPy formulas."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.extensions import Formula
from monoincl.bridge.trees import Expression
from monoincl.errors import ModelError, as_number

if TYPE_CHECKING:
    from monoincl.graph.formula import FormulaKernel


class SymbolicAtom:
    """Call it on an expression, like ``cp.exp``. It shows what was derived from its formula."""

    def __init__(self, kernel: FormulaKernel, symbol: Any) -> None:
        self._kernel, self._symbol = kernel, symbol
        self._directions: dict[tuple[float, float], int] = {}
        signs = kernel.survey.signs(kernel.function, kernel.domain)
        self._sign = 1 if -1 not in signs else -1 if 1 not in signs else 0

    @property
    def derivative(self) -> Any:
        """As a SymPy formula."""
        slope = self._kernel.function.derivative.formula
        return slope.subs(dict.fromkeys(slope.free_symbols, self._symbol))

    @property
    def curvature(self) -> str:
        """On the domain: "convex", "concave" or "unknown"."""
        return {1: "convex", -1: "concave", 0: "unknown"}[self._kernel.curvature]

    @property
    def domain(self) -> tuple[float, float]:
        """The ends of the interval that the argument is held to."""
        return self._kernel.domain

    @property
    def lipschitz(self) -> float:
        """A Lipschitz constant of the derivative. It may be infinite."""
        return self._kernel.derivative()[1].slope

    def __call__(self, expr: Any) -> Expression:
        expr = trees.as_expression(expr, f"The argument of `{self._kernel.name}`")
        trees.bottom_up([expr])
        reach = (0.0 if expr.is_nonneg() else -np.inf, 0.0 if expr.is_nonpos() else np.inf)
        if reach not in self._directions:
            self._directions[reach] = self._direction(*reach)
        return Formula(expr, self._kernel, self._directions[reach], self._sign)

    def _direction(self, least: float, most: float) -> int:
        """For composition, the infinite values past the domain have to keep the trend too."""
        kernel, (lower, upper) = self._kernel, self.domain
        trend = kernel.survey.trend(kernel.function, (max(lower, least), min(upper, most)))
        unbroken = lower <= least if trend * kernel.curvature > 0 else upper >= most
        return trend if unbroken else 0

    def __repr__(self) -> str:
        lower, upper = self.domain
        return f"symbolic({self._kernel.name}: {self.curvature} on [{lower:g}, {upper:g}])"


def symbolic(formula: Any, symbol: Any, *, domain: Any = None) -> SymbolicAtom:
    """A new elementwise atom: ``phi = symbolic(log(cosh(t)), t)``, and then ``phi(A @ x)``.

    The domain is the interval where the formula is real, within ``domain=(lower, upper)`` and the
    symbol's declared sign. Of several such intervals it is the first that reaches above zero.
    """
    import sympy

    from monoincl.graph.formula import FormulaKernel
    from monoincl.graph.real_function import SYMBOL, RealFunction
    from monoincl.graph.survey import Survey

    if not isinstance(symbol, sympy.Symbol):
        raise ModelError(f"`symbol` must be a sympy.Symbol, but it is {symbol!r}.")
    if not isinstance(formula, sympy.Expr) or formula.is_Matrix:
        raise ModelError(
            f"`formula` must be a scalar SymPy expression, not a {type(formula).__name__}. Build "
            "it from the symbol with SymPy's functions."
        )
    if others := sorted(map(str, formula.free_symbols - {symbol})):
        raise ModelError(
            f"The formula `{formula}` holds {', '.join(others)} besides {symbol}. Give each a "
            "number with `.subs`."
        )
    if not formula.has(symbol):
        raise ModelError(f"The formula `{formula}` does not hold {symbol}. Use a plain number.")
    within = _interval(domain, symbol)
    kinks = (sympy.Abs, sympy.Max, sympy.Min, sympy.sign, sympy.Heaviside)
    function = RealFunction(formula.subs(symbol, SYMBOL).rewrite(kinks, sympy.Piecewise))
    try:
        survey = Survey(function, within)
        if survey.domain is not None:
            kernel = FormulaKernel(str(formula), function, survey, survey.domain)
            kernel.derivative()
            return SymbolicAtom(kernel, symbol)
    except (NameError, NotImplementedError, TypeError, ValueError) as error:
        raise ModelError(
            f"The formula `{formula}` or its derivative cannot be evaluated numerically. Write it "
            "with functions that SymPy can differentiate and SciPy has."
        ) from error
    raise ModelError(f"The formula `{formula}` is real nowhere on its domain. Check its signs.")


def _interval(domain: Any, symbol: Any) -> tuple[float, float]:
    ends = (None, None) if domain is None else domain
    lower = upper = None
    if isinstance(ends, list | tuple) and len(ends) == 2:
        lower = -np.inf if ends[0] is None else as_number(ends[0])
        upper = np.inf if ends[1] is None else as_number(ends[1])
    if lower is None or upper is None or not lower < upper:
        raise ModelError(f"`domain` must be a pair (lower, upper) in order, but it is {domain!r}.")
    return (
        max(lower, 0.0) if symbol.is_nonnegative else lower,
        min(upper, 0.0) if symbol.is_nonpositive else upper,
    )
