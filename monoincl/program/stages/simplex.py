"""Linear second stages, by HiGHS's dual simplex method from an earlier basis."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from monoincl.numerics import highs
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.stages.parametric import ParametricProgram, with_ones
from monoincl.program.stages.solutions import Solutions, Status

_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}
_KINDS = {int(kind): kind for kind in highspy.HighsBasisStatus.__members__.values()}


class Basis:
    """HiGHS's basis. It travels as bytes, which only the process that solves from it converts."""

    __slots__ = ("_held",)

    def __init__(self, held: Any) -> None:
        self._held = held

    def __reduce__(self) -> tuple[Any, ...]:
        held = self._held
        if not isinstance(held, tuple):
            held = tuple(bytes(map(int, part)) for part in (held.col_status, held.row_status))
        return Basis, (held,)

    def for_highs(self) -> Any:
        if not isinstance(self._held, tuple):
            return self._held
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = ([_KINDS[k] for k in part] for part in self._held)
        basis.valid, basis.alien = True, False
        return basis


class Simplex:
    """An inequality on a single variable becomes its bound, which keeps the basis small."""

    def __init__(self, program: ParametricProgram) -> None:
        self.program, matrix = program, program.matrix
        single = program.inequalities & (np.diff(matrix.indptr) == 1)
        single[program.moving_entries[0]] = False
        rows = np.flatnonzero(single)
        columns, factors = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
        # One bound of each side for a variable. Any others stay rows.
        first = np.unique(2 * columns + (factors > 0), return_index=True)[1]
        first = first[factors[first] != 0]
        self.bounds, self.bounded, self.factors = rows[first], columns[first], factors[first]
        self.rows = np.setdiff1d(np.arange(matrix.shape[0]), self.bounds)

        moves = np.diff(program.sides[:, :-1].indptr) > 0
        self.moving_rows = np.flatnonzero(moves[self.rows]).astype(np.int32)
        self.moving_bounds = np.unique(self.bounded[moves[self.bounds]]).astype(np.int32)
        self.moving_costs = np.flatnonzero(np.diff(program.costs[:, :-1].indptr)).astype(np.int32)

    def solve(self, thetas: Array, starts: Array, whole: bool) -> Solutions:
        """A draw without a start goes on from the one before. `whole` asks for all of y and z."""
        program, us = self.program, with_ones(thetas)
        sides, costs = us @ program.sides.T, us @ program.costs.T
        upper = sides[:, self.rows]
        lower = np.where(program.equalities[self.rows], upper, -np.inf)
        limits = np.full((2, *costs.shape), np.inf) * [[[-1]], [[1]]]
        side = (self.factors > 0).astype(int)
        limits[side, :, self.bounded] = (sides[:, self.bounds] / self.factors).T
        matrix = mx.sparse(program.matrix_at(thetas[0])[self.rows])
        solver = highs.linear_program(costs[0], matrix, (lower[0], upper[0]), limits[:, 0])

        changes = [
            (change, at, [np.ascontiguousarray(part[:, at]) for part in parts])
            for change, at, parts in (
                (solver.changeRowsBounds, self.moving_rows, (lower, upper)),
                (solver.changeColsBounds, self.moving_bounds, limits),
                (solver.changeColsCost, self.moving_costs, (costs,)),
            )
            if at.size
        ]
        rows, columns, values = program.moving_entries
        places = list(zip(np.searchsorted(self.rows, rows).tolist(), columns.tolist(), strict=True))
        entries = us @ values.T

        found = Solutions.blank(len(us), program.width, program.matrix.shape)
        prices, reduced = np.zeros_like(upper), np.zeros_like(costs)
        for index, start in enumerate(starts):
            for change, at, parts in changes:
                change(at.size, at, *(part[index] for part in parts))
            for place, entry in zip(places, entries[index], strict=True):
                solver.changeCoeff(*place, entry)
            if start is not None:
                solver.setBasis(start.for_highs())
            found.status[index] = status = _STATUSES.get(highs.run(solver), Status.FAILED)
            if status != Status.SOLVED:
                continue
            solution = solver.getSolution()
            found.values[index], prices[index] = solver.getObjectiveValue(), solution.row_dual
            found.bases[index] = Basis(solver.getBasis())
            # Each of HiGHS's vectors costs about as much to read as a few pivots.
            if whole or self.moving_bounds.size:
                reduced[index] = solution.col_dual
            if whole or self.moving_costs.size or places:
                found.y[index] = solution.col_value
        found.z[:, self.rows] = -prices
        found.z[:, self.bounds] = np.maximum(-reduced[:, self.bounded] / self.factors, 0.0)
        return found
