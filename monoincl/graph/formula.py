"""The elementwise kernel of a SymPy formula. Import this only on use."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import sympy

from monoincl.graph.elementwise import Elementwise
from monoincl.graph.real_function import SYMBOL, RealFunction
from monoincl.graph.survey import Interval, Survey
from monoincl.numerics.matrices import Array

_POINT, _STEP = sympy.Symbol("v", real=True), sympy.Symbol("s", positive=True)


class FormulaKernel(Elementwise):
    """NaN outside its domain, so that no false root lies there."""

    slope_is_proved = False

    def __init__(self, name: str, function: RealFunction, survey: Survey, domain: Interval) -> None:
        self.name, self.function, self.survey, self.domain = name, function, survey, domain
        self.jumps = bool(survey.jumps(function, domain).size)
        self._bends = survey.jumps(function.derivative, domain)
        self.smooth = bool(np.isinf(domain).all() and not self.jumps and not self._bends.size)
        if not self.jumps and np.isfinite(self._bends).all():
            self.curvature = survey.trend(function.derivative, domain)
            self.slope = survey.bound(function.derivative, domain)

    def __getstate__(self) -> dict[str, object]:
        """Generated functions do not pickle."""
        return {key: value for key, value in vars(self).items() if key != "proximal_point"}

    @property
    def kinked(self) -> bool:
        return self.jumps or bool(self._bends.size)

    def value(self, *args: Array) -> Array:
        return self._within_domain(self.function, args[0])

    def slopes(self, values: Array) -> Array:
        return self._within_domain(self.function.derivative, values)

    def derivative(self) -> tuple[float, Elementwise, float]:
        return 1.0, self._derivative, 0.0

    @cached_property
    def _derivative(self) -> "FormulaKernel":
        name = f"derivative of {self.name}"
        return FormulaKernel(name, self.function.derivative, self.survey, self.domain)

    def _within_domain(self, function: RealFunction, points: Array) -> Array:
        lower, upper = self.domain
        if np.isinf(self.domain).all():
            return function(points)
        # At a pole itself, or a rounding error past it, the value may have the wrong sign.
        inside = np.clip(points, _inward(lower, 1), _inward(upper, -1))
        return function(np.where((lower <= points) & (points <= upper), inside, np.nan))

    @cached_property
    def proximal_point(self) -> Callable[[Array, Array], Array] | None:
        """The root x of ``x + s f'(x) = v`` as a formula in v and s, for ``±f`` convex."""
        slope = self.curvature * self.function.derivative.formula
        equation = SYMBOL + _STEP * slope - _POINT
        if not _is_solvable(equation):
            return None
        try:
            roots = sympy.solve(sympy.nsimplify(equation), SYMBOL, check=False, simplify=False)
        except NotImplementedError:
            return None
        grid = self.survey.grid(self.domain)
        wanted = grid[np.argsort(np.abs(np.abs(grid) - 0.5))[:100:10]]
        points = wanted + 0.7 * self.curvature * self.slopes(wanted)
        for root in roots:
            solution = partial(
                _real_part, sympy.lambdify((_POINT, _STEP), root, ["scipy", "numpy"])
            )
            if np.allclose(solution(points, np.full(points.size, 0.7)), wanted):
                return solution
        return None


def _inward(end: float, direction: int) -> float:
    return end + direction * max(4e-15 * abs(end), 1e-100) if np.isfinite(end) else end


def _is_solvable(equation: sympy.Expr) -> bool:
    """Quadratics, and what Lambert's function solves. On others SymPy may never end."""
    if equation.is_rational_function(SYMBOL):
        return bool(sympy.degree(sympy.numer(sympy.together(equation)), SYMBOL) <= 2)
    calls = [call for call in equation.atoms(sympy.Function) if call.has(SYMBOL)]
    if len(calls) != 1 or not isinstance(calls[0], sympy.exp | sympy.log):
        return False
    value = sympy.Dummy()
    parts = (equation.subs(calls[0], value), calls[0].args[0])
    polynomials = [part.as_poly(SYMBOL, value) for part in parts]
    return all(poly is not None and poly.total_degree() <= 1 for poly in polynomials)


def _real_part(function: Callable[..., Array], point: Array, step: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.real(function(point, step))
