"""A formula's domain, signs and bounds, read off a grid that is dense around its landmarks.

Symbolic inequality solving can hang or give up on formulas as plain as a probit loss. The grid
always ends, and a sign that it finds is confirmed in many digits.
"""

from functools import cached_property

import numpy as np
import sympy
from scipy import optimize

from monoincl.graph.real_function import SYMBOL, RealFunction
from monoincl.numerics.matrices import Array

Interval = tuple[float, float]

_OFFSETS = np.concatenate([np.geomspace(1e-9, 1e9, 217), np.linspace(0.02, 10, 250)])
_MOST_LANDMARKS = 16


def _around(centers: list[float]) -> Array:
    return np.unique(np.add.outer(centers, np.concatenate([_OFFSETS, -_OFFSETS])))


def _zeros(part: sympy.Expr) -> list[float]:
    if part.is_polynomial(SYMBOL) and sympy.degree(part, SYMBOL) <= 8:
        roots = np.roots([float(c) for c in sympy.Poly(part, SYMBOL).sqf_part().all_coeffs()])
        # A pair of complex roots marks a place where the formula may change quickly.
        return [_rounded(root) for root in roots.real]
    function, grid = RealFunction(part), _around([0.0])
    signs = np.sign(function.quickly(grid))
    crossings = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    nearest = crossings[np.argsort(np.abs(grid[crossings]))[:4]]

    def value(point: float) -> float:
        return float(np.nan_to_num(function.quickly(np.array(point))))

    return [_rounded(optimize.brentq(value, *grid[i : i + 2], xtol=1e-17)) for i in nearest]


def _rounded(root: float) -> float:
    """Without the last bits of a root finder's error, where a short decimal is that near."""
    short = float(f"{root:.9g}") if abs(root) > 1e-15 else 0.0
    return (short if abs(short - root) <= 2e-15 * max(1.0, abs(root)) else float(root)) + 0.0


def _landmarks(formula: sympy.Expr) -> list[float]:
    """Where an argument, a base or a condition passes zero: poles, ends, kinks and peaks."""
    parts = {condition.lhs - condition.rhs for condition in formula.atoms(sympy.Rel)}
    parts |= {power.base for power in formula.atoms(sympy.Pow)}
    for call in formula.atoms(sympy.Function) - formula.atoms(sympy.Piecewise):
        parts |= set(call.args)
        if isinstance(call, sympy.asin | sympy.acos | sympy.atanh | sympy.acosh):
            parts |= {call.args[0] - 1, call.args[0] + 1}
        if isinstance(call, sympy.tan):
            parts.add(sympy.cos(call.args[0]))
    found = {zero for part in parts if part.has(SYMBOL) for zero in _zeros(part)}
    return sorted(sorted(found | {0.0}, key=lambda zero: (abs(zero), zero))[:_MOST_LANDMARKS])


class Survey:
    """Of a formula on `within`. If it is real on several intervals, on the first above zero."""

    def __init__(self, function: RealFunction, within: Interval) -> None:
        self.function, self.within = function, within
        self.landmarks = _landmarks(function.formula)

    @cached_property
    def domain(self) -> Interval | None:
        lower, upper = self.within
        ends = [lower, *(mark for mark in self.landmarks if lower < mark < upper), upper]
        pieces: list[Interval] = []
        for left, right in zip(ends, ends[1:], strict=False):
            if np.isnan(self.function.precisely(_inside(left, right))):
                continue
            if pieces and pieces[-1][1] == left and not self._is_pole(left):
                left = pieces.pop()[0]
            pieces.append((left, right))
        return next((piece for piece in pieces if piece[1] > 0), pieces[-1] if pieces else None)

    def _is_pole(self, point: float) -> bool:
        if np.isinf([self.function.limit(point, side) for side in (-1, 1)]).any():
            return True
        # The landmark may be a rounding error away from the pole.
        gaps = max(abs(point), 1e-3) * np.array([1e-13, 1e-10, 1e-7])
        steps = np.abs(np.diff([self.function.precisely(point + gap) for gap in gaps]))
        return bool(steps[0] > 0.5 * steps[1] > 1e-9)

    def grid(self, interval: Interval) -> Array:
        points = _around([*self.landmarks, *filter(np.isfinite, interval)])
        return points[(interval[0] < points) & (points < interval[1])]

    def jumps(self, function: RealFunction, interval: Interval) -> Array:
        """The steps that `function` takes inside the interval. Infinite at a pole."""
        steps = []
        for mark in self.landmarks:
            if interval[0] < mark < interval[1]:
                gap = 1e-14 * abs(mark) or 1e-60
                near, far = (
                    function.precisely(mark, 200, wide) - function.precisely(mark, 200, -wide)
                    for wide in (gap, 1e4 * gap)
                )
                if abs(near) > 0.5 * abs(far) and abs(near) > 1e-100:
                    steps.append(near if abs(near) < 2 * abs(far) else np.copysign(np.inf, near))
        return np.array(steps)

    def signs(self, function: RealFunction, interval: Interval) -> set[int]:
        """Those of -1 and +1 that `function` takes."""
        points = self.grid(interval)
        values = function.quickly(points)
        found = set()
        for sign in (-1, 1):
            suspects = np.flatnonzero(sign * values > 0)
            for point in points[suspects[np.argsort(-np.abs(values[suspects]))]]:
                rough, fine = function.precisely(point, 40), function.precisely(point, 80)
                if sign * fine > 0 and (rough == fine or abs(rough / fine - 1) < 1e-6):
                    found.add(sign)
                    break
        return found

    def trend(self, function: RealFunction, interval: Interval) -> int:
        """+1 if `function` never falls, -1 if it never rises, and else 0."""
        steps = np.sign(self.jumps(function, interval)).astype(int)
        signs = self.signs(function.derivative, interval) | set(steps)
        return 1 if -1 not in signs else -1 if 1 not in signs else 0

    def bound(self, function: RealFunction, interval: Interval) -> float:
        """On the absolute value. Infinite if that still grows at the grid's finest or farthest."""
        points = self.grid(interval)
        sizes = np.abs(function.quickly(points))
        for index in np.flatnonzero(~np.isfinite(sizes)):
            sizes[index] = abs(function.precisely(points[index]))
            if not np.isfinite(sizes[index]):
                return np.inf
        marks = [*self.landmarks, *filter(np.isfinite, interval)]
        distances = np.abs(np.subtract.outer(points, marks)).min(axis=1)
        inner = sizes[(distances > 1e-8) & (distances < 1e8)]
        if not inner.size or sizes.max() > (1 + 1e-3) * inner.max():
            return np.inf
        best = int(sizes.argmax())
        near = np.linspace(points[max(best - 1, 0)], points[min(best + 1, points.size - 1)], 2001)
        return float(np.nanmax([sizes[best], *np.abs(function.quickly(near))]) * (1 + 1e-6))


def _inside(left: float, right: float) -> float:
    if np.isfinite([left, right]).all():
        return left + 0.382 * (right - left)
    return left + 0.618 if np.isfinite(left) else right - 0.618
