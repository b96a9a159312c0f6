"""Cone programs, and the resolvent of any convex term as one call of Clarabel."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import clarabel
import numpy as np
import scipy.sparse as sp

from monoincl.errors import ModelError
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Resolvent, whole_space
from monoincl.resolvents.box import Box
from monoincl.resolvents.exponential_cone import ExponentialCones
from monoincl.resolvents.power_cone import PowerCones
from monoincl.resolvents.second_order import SecondOrderCones
from monoincl.resolvents.spectral import OfEigenvalues

# Units are powers of this: rounding-free, and far enough apart that a solve needs few solvers.
_UNIT_RATIO = 1024.0
# A tenth of the default tolerance of a solve.
_CLOSE_ENOUGH = 1e-7
# Where Clarabel cannot reach the first, its last steps lose digits that the second keeps.
_TOLERANCES = (1e-11, _CLOSE_ENOUGH / 10)


def semidefinite_cones(order: int, count: int = 1) -> Resolvent:
    return OfEigenvalues("PSD cone", order, nonnegative(order * count))


def nonnegative(size: int) -> Box:
    return Box(np.zeros(size), whole_space(size)[1])


@dataclass(frozen=True)
class ConeProgram:
    """``matrix z + offset`` lies in a product of cones, at the price ``cost'z + constant``.

    The first entries of z are the inputs; the rest are auxiliary.
    """

    matrix: Matrix
    offset: Array
    cones: list[Resolvent]
    cost: Array
    constant: float = 0.0


@dataclass(frozen=True)
class BySolver(Resolvent):
    """The resolvent of a cone program's value, as a function of its first `width` entries."""

    joins: ClassVar[bool] = False
    closed_form: ClassVar[bool] = False
    program: ConeProgram
    width: int

    @property
    def name(self) -> str:
        return "cone program, solved by Clarabel"

    @property
    def groups(self) -> Array:
        return np.array([self.width])

    def __call__(self, point: Array, step: Array) -> Array:
        if not np.isfinite(point).all():
            return point
        # Clarabel's tolerances are absolute below one, and its test for infeasibility passes any
        # program whose points are all large. So it counts in a unit near the answer's size.
        offsets = np.abs(self.program.offset[np.isfinite(self.program.offset)])
        least, most = offsets[offsets > 0].min(initial=np.inf), offsets.max(initial=0.0)
        units = [_unit(np.abs(point).max() or most), _unit(most), _unit(least), 1.0]
        for unit in dict.fromkeys(units):
            image = self._in_unit(unit, point, step[0])
            if image is not None:
                # An answer that is zero says nothing about units.
                own = _unit(max(np.abs(image).max(), min(least, unit)))
                again = image if own == unit else self._in_unit(own, point, step[0])
                if again is None:
                    self._require_points(_unit(most))
                return image if again is None else again
        self._require_points(_unit(most))
        # A point that is not the resolvent's would make the residual lie.
        return np.full(self.width, np.nan)

    def _in_unit(self, unit: float, point: Array, step: float) -> Array | None:
        cost = step * self.program.cost
        cost[: self.width] -= point
        for tolerance in _TOLERANCES:
            if _is_solved(solution := self._solve(unit, cost / unit, tolerance)):
                return unit * np.array(solution.x[: self.width])
        return None

    def _require_points(self, unit: float) -> None:
        solution = self._solve(unit, np.zeros(self.program.cost.size), _TOLERANCES[0])
        if solution.status == clarabel.SolverStatus.PrimalInfeasible:
            raise ModelError('A set given with via="cvxpy" is empty. Check its constraints.')

    def _solve(self, unit: float, cost: Array, tolerance: float) -> Any:
        if (key := (unit, tolerance)) not in self._solvers:
            order, cones = clarabel_cones(self.program.cones)
            squares = sp.diags_array((np.arange(cost.size) < self.width).astype(float))
            rows = sp.csc_array(-self.program.matrix[order])
            data = (
                sp.csc_array(squares),
                np.zeros(cost.size),
                rows,
                self.program.offset[order] / unit,
            )
            self._solvers[key] = clarabel.DefaultSolver(*data, cones, clarabel_settings(tolerance))
        self._solvers[key].update(q=cost)
        return self._solvers[key].solve()

    @cached_property
    def _solvers(self) -> dict[tuple[float, float], Any]:
        return {}


def _unit(size: float) -> float:
    """The nearest power of `_UNIT_RATIO`."""
    return _UNIT_RATIO ** round(math.log(size, _UNIT_RATIO)) if 0 < size < np.inf else 1.0


def _is_solved(solution: Any) -> bool:
    """Clarabel may stall short of what we ask for, and its "AlmostSolved" allows 1e-4."""
    if solution.status == clarabel.SolverStatus.Solved:
        return True
    gap = abs(solution.obj_val - solution.obj_val_dual) / max(1.0, abs(solution.obj_val))
    return all(miss < _CLOSE_ENOUGH for miss in (gap, solution.r_prim, solution.r_dual))


def clarabel_settings(tolerance: float) -> Any:
    """Quiet, and without the presolves that would forbid an update of the data."""
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    return settings


def clarabel_cones(cones: list[Resolvent]) -> tuple[Array, list[Any]]:
    """The cones in Clarabel's terms, and the order in which it reads their rows."""
    order = np.arange(sum(cone.size for cone in cones))
    named: list[Any] = []
    start = 0
    for cone in cones:
        if isinstance(cone, Box):
            orthant = np.isinf(cone.upper[0])
            named.append((clarabel.NonnegativeConeT if orthant else clarabel.ZeroConeT)(cone.size))
        elif isinstance(cone, SecondOrderCones):
            named += [clarabel.SecondOrderConeT(int(size)) for size in cone.sizes]
        elif isinstance(cone, ExponentialCones):
            named += [clarabel.ExponentialConeT() for _ in cone.sizes]
        elif isinstance(cone, PowerCones):
            named += [clarabel.PowerConeT(float(a)) for a in cone.exponents]
        else:
            assert isinstance(cone, OfEigenvalues)
            named.append(clarabel.PSDTriangleConeT(cone.order))
            order[start : start + cone.size] = start + np.lexsort(np.triu_indices(cone.order))
        start += cone.size
    return order, named
