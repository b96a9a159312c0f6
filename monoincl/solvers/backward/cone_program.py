"""An affine model as Clarabel's cone program, where it is the optimality condition of one.

In its box form the model then reads ``V(x, y) = (P x + q + K'y, -(K x + k))``, with P symmetric.
Each block of ``T`` is a function of x, or the conjugate of a function of ``K x + k``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.terms import zero
from monoincl.resolvents import calculus
from monoincl.resolvents.ball import Balls
from monoincl.resolvents.base import Resolvent, labels_of, starts_of
from monoincl.resolvents.box import Box
from monoincl.resolvents.conic import clarabel_cones, clarabel_settings, nonnegative
from monoincl.resolvents.exponential_cone import ExponentialCones
from monoincl.resolvents.power_cone import PowerCones
from monoincl.resolvents.second_order import SecondOrderCones
from monoincl.resolvents.spectral import OfEigenvalues
from monoincl.solvers.backward.box_form import BoxForm

_ASYMMETRY = 1e-11  # of the largest entry: what rounding leaves
_TIGHTEST, _LOOSEST = 1e-11, 1e-8  # of Clarabel's tolerances


@dataclass(frozen=True)
class _Rows:
    """``factors u[reads] + offset`` lies in `cone`, where u is x in the primal rows of the box form
    and ``K x + k`` in the dual ones. The rows `lifted` gain a variable each, at these `prices`."""

    cone: Resolvent
    reads: Array
    factors: Array
    offset: Array
    lifted: Array | None = None
    prices: Array | None = None


class Certificate(NamedTuple):
    """Weights on the model's coordinates, under which the constraints sum to a contradiction.

    Any feasible point lies beyond `distance` times the data. `margin` is the share of its terms by
    which the sum fails.
    """

    weights: Array
    distance: float
    margin: float


class Outcome(NamedTuple):
    point: Array | None
    iterations: int
    certificate: Certificate | None = None


class ConeForm:
    """Make one with `of`."""

    def __init__(self, form: BoxForm, matrix: Matrix, is_dual: Array, curved: list[_Rows]) -> None:
        self._form, self._matrix, self._is_dual = form, matrix, is_dual
        self.semidefinite = any(isinstance(rows.cone, OfEigenvalues) for rows in curved)
        self._curved = curved

    @staticmethod
    def of(form: BoxForm, jacobian: Matrix) -> ConeForm | None:
        model, curved = form.model, []
        # Clarabel needs the products multiplied out, and a polyhedron has a route that does not.
        if isinstance(jacobian, Factored) and (model.T.polyhedron or not jacobian.can_be_formed):
            return None
        for at, part in model.T.others:
            if form.curved[at[0]]:
                if (rows := _curved_rows(form, at, part)) is None:
                    return None
                curved.append(rows)
        # The multiplier of a row that binds multipliers is a variable.
        is_dual = np.append(model.is_dual, abs(form.rows) @ model.is_dual == 0)
        matrix = mx.sparse(form.bordered(jacobian))
        signed = mx.scale_rows(matrix, np.where(is_dual, -1.0, 1.0))
        asymmetry = np.abs((signed - signed.T).data).max(initial=0.0)
        if asymmetry > _ASYMMETRY * np.abs(matrix.data).max(initial=0.0) or is_dual.all():
            return None
        if (abs(matrix) @ is_dual)[is_dual].any():
            return None
        return ConeForm(form, matrix, is_dual, curved)

    def solve(self, tolerance: float, regularization: float, seconds: float) -> Outcome:
        form, is_dual, primal = self._form, self._is_dual, np.flatnonzero(~self._is_dual)
        constant, columns = form.value(np.zeros(is_dual.size)), self._matrix[:, primal]
        spread = mx.sparse(mx.transpose(mx.selection(primal, is_dual.size)))
        u_slope, u_offset = spread - mx.scale_rows(columns, 1.0 * is_dual), -constant * is_dual
        base, parts, hinges = self._linear_rows()
        parts = [rows for rows in [*parts, *self._curved] if rows.cone.size]
        reads, factors, offset = (
            np.concatenate([np.zeros(0, dtype=kind), *(getattr(rows, name) for rows in parts)])
            for name, kind in (("reads", int), ("factors", float), ("offset", float))
        )
        picking = mx.sparse(mx.selection(reads, is_dual.size, factors))
        lifts, prices = _lifts(parts, hinges)
        order, cones = clarabel_cones([rows.cone for rows in parts])
        A = -sp.hstack([picking @ u_slope, lifts], format="csr")[order].tocsc()
        b = (picking @ u_offset + offset)[order]
        P = sp.triu(columns[primal], format="csc")
        P.resize((A.shape[1], A.shape[1]))
        q = np.append(constant[primal] + base @ u_slope, prices)
        options = clarabel_settings(float(np.clip(tolerance, _TIGHTEST, _LOOSEST)))
        options.time_limit, options.max_threads = max(seconds, 0.0), 1
        options.static_regularization_constant = regularization
        found = clarabel.DefaultSolver(P, q, A, b, cones, options).solve()
        z, multipliers = np.array(found.z), np.zeros(b.size)
        multipliers[order] = z
        state = -multipliers @ picking
        if "PrimalInfeasible" in str(found.status):
            distance = -(b @ z) / (np.abs(z @ A).sum() * max(np.abs(b).max(), 1.0) + 1e-300)
            margin = -(b @ z) / (np.abs(b) @ np.abs(z))
            return Outcome(
                None, found.iterations, Certificate(state[: form.model.size], distance, margin)
            )
        state += base
        state[primal] = found.x[: primal.size]
        usable = "Infeasible" not in str(found.status) and np.isfinite(state).all()
        return Outcome(form.point(state) if usable else None, found.iterations)

    def _linear_rows(self) -> tuple[Array, list[_Rows], int]:
        """The part of each multiplier that is a plain cost, the rows, and the count of hinges.

        A multiplier in ``[low, high]`` charges ``max(low u, high u)``.
        """
        lower, upper = self._form.lower, self._form.upper
        flat = ~np.append(self._form.curved, np.zeros(self._form.offset.size, dtype=bool))
        primal, dual = flat & ~self._is_dual, flat & self._is_dual
        low, high, fixed = np.isfinite(lower), np.isfinite(upper), lower == upper

        def rows(mask: Array, sign: float, offset: Array | float = 0.0) -> _Rows:
            at = np.flatnonzero(mask)
            offsets = np.broadcast_to(offset, mask.shape)[at]
            return _Rows(nonnegative(at.size), at, np.full(at.size, sign), offsets)

        equal = rows(primal & fixed | dual & ~low & ~high, 1.0, np.where(primal, -lower, 0.0))
        hinge = rows(dual & low & high & ~fixed, -1.0)
        count = hinge.reads.size
        parts = [
            replace(hinge, lifted=np.arange(count), prices=(upper - lower)[hinge.reads]),
            replace(hinge, factors=np.zeros(count)),
            replace(equal, cone=zero(equal.reads.size)),
            rows(primal & low & ~fixed | dual & high & ~low, 1.0, np.where(primal, -lower, 0.0)),
            rows(primal & high & ~fixed | dual & low & ~high, -1.0, np.where(primal, upper, 0.0)),
        ]
        return dual * mx.finite_part(np.where(low, lower, upper)), parts, count


def _lifts(parts: list[_Rows], hinges: int) -> tuple[Matrix, Array]:
    """The columns of the added variables, and their prices. A hinge's is also held above zero."""
    starts = np.cumsum([0, *(rows.cone.size for rows in parts)])
    lifted = [
        (start, rows) for start, rows in zip(starts, parts, strict=False) if rows.prices is not None
    ]
    at = np.concatenate([np.zeros(0, dtype=int), *(start + rows.lifted for start, rows in lifted)])
    entries = (
        np.append(at, hinges + np.arange(hinges)),
        np.append(np.arange(at.size), np.arange(hinges)),
    )
    matrix = sp.csr_array((np.ones(at.size + hinges), entries), shape=(starts[-1], at.size))
    return matrix, np.concatenate([np.zeros(0), *(np.asarray(rows.prices) for _, rows in lifted)])


def _curved_rows(form: BoxForm, at: Array, part: Resolvent) -> _Rows | None:
    """For a cone, a ball or a norm. None for any other function."""
    units, on_duals = form.units[at], form.model.is_dual[at[0]]
    if (form.model.is_dual[at] != on_duals).any():
        return None
    function = calculus.conjugate(part) if on_duals else part
    scale, shift = form.typical * (1 / units if on_duals else units), np.zeros(at.size)
    if isinstance(function, calculus.Shifted):
        scale, shift, function = scale * function.scale, function.shift, function.inner
    sizes, starts = function.groups, starts_of(function.groups)
    largest = np.maximum.reduceat(np.abs(scale), starts)
    scale, shift = (each / largest[labels_of(sizes)] for each in (scale, shift))
    if _is_cone(function):
        return _Rows(function, at, scale, shift)
    balls = function.inner if isinstance(function, calculus.Conjugate) else function
    if not isinstance(balls, Balls):
        return None
    heights = balls.radii / largest if balls is function else 0.0
    columns = (
        np.insert(at, starts, 0),
        np.insert(scale, starts, 0),
        np.insert(shift, starts, heights),
    )
    if balls is function:
        return _Rows(SecondOrderCones(sizes + 1), *columns)
    prices = balls.radii * largest / form.typical**2
    return _Rows(SecondOrderCones(sizes + 1), *columns, starts_of(sizes + 1), prices)


def _is_cone(function: Resolvent) -> bool:
    if isinstance(function, OfEigenvalues) and isinstance(function.spectrum, Box):
        lower, upper = function.spectrum.domain()
        return function.groups.size == 1 and not lower.any() and bool(np.isinf(upper).all())
    return isinstance(function, SecondOrderCones | ExponentialCones | PowerCones)
