"""Cone programs, and the resolvent of any convex term as one call of Clarabel."""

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

    @cached_property
    def _solver(self) -> Any:
        order, cones = clarabel_cones(self.program.cones)
        size = self.program.cost.size
        settings = clarabel_settings(1e-11)
        squares = sp.csc_array(sp.diags_array((np.arange(size) < self.width).astype(float)))
        rows = sp.csc_array(-self.program.matrix[order])
        offset = self.program.offset[order]
        return clarabel.DefaultSolver(squares, np.zeros(size), rows, offset, cones, settings)

    def __call__(self, point: Array, step: Array) -> Array:
        if not np.isfinite(point).all():
            return point
        cost = step[0] * self.program.cost
        cost[: self.width] -= point
        self._solver.update(q=cost)
        solution = self._solver.solve()
        if "PrimalInfeasible" in str(solution.status):
            raise ModelError('A set given with via="cvxpy" is empty. Check its constraints.')
        if "Solved" not in str(solution.status) and not _is_close(solution):
            # A point that is not the resolvent's would make the residual lie.
            return np.full(self.width, np.nan)
        return np.array(solution.x[: self.width])


def _is_close(solution: Any) -> bool:
    """Clarabel may stall a few digits short of the tolerance that we ask for."""
    gap = abs(solution.obj_val - solution.obj_val_dual) / max(1.0, abs(solution.obj_val))
    return bool(max(gap, solution.r_prim, solution.r_dual) < 1e-7)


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
