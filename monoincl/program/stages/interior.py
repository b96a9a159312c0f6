"""Quadratic and conic second stages, by one Clarabel solver whose data is updated."""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.stages.parametric import ParametricProgram, with_ones
from monoincl.program.stages.solutions import Solutions, Status
from monoincl.resolvents.conic import clarabel_cones, clarabel_settings

_ASKED = 1e-9
# Clarabel may stall short of what is asked. Its own "almost solved" goes up to 1e-4.
_ACCEPTED = 1e-7


class InteriorPoint:
    def __init__(self, program: ParametricProgram) -> None:
        self.program, self.order = program, clarabel_cones(program.cones)[0]
        self.hessian = sp.triu(program.hessian, format="csc")
        rows, columns, self.moving = program.moving_entries
        fixed_rows, fixed_columns, values = mx.entries(program.matrix)
        position = np.argsort(self.order)
        places = position[np.r_[fixed_rows, rows]], np.r_[fixed_columns, columns]
        # The entries that move are stored even where they are zero.
        values = np.r_[values, np.zeros(rows.size)]
        self.matrix = sp.csc_array((values, places), shape=program.matrix.shape)
        stored, height = self.matrix.tocoo(), np.int64(self.order.size)
        self.places = np.searchsorted(
            stored.col * height + stored.row, columns * height + position[rows]
        )

    def solve(self, thetas: Array, starts: Array, whole: bool) -> Solutions:
        program, us = self.program, with_ones(thetas)
        sides, costs = (us @ program.sides.T)[:, self.order], us @ program.costs.T
        entries, matrix = us @ self.moving.T, self.matrix.copy()
        found = Solutions.blank(len(us), program.width, matrix.shape)
        cones, solver = clarabel_cones(program.cones)[1], None
        for index, (cost, side) in enumerate(zip(costs, sides, strict=True)):
            matrix.data[self.places] = entries[index]
            if solver is None:
                settings = clarabel_settings(_ASKED)
                solver = clarabel.DefaultSolver(self.hessian, cost, matrix, side, cones, settings)
            elif self.places.size:
                solver.update(q=cost, b=side, A=matrix.data)
            else:
                solver.update(q=cost, b=side)
            solution = solver.solve()
            found.status[index] = status = _status(solution)
            if status == Status.SOLVED:
                found.values[index], found.y[index] = solution.obj_val, solution.x
                found.z[index, self.order] = solution.z
        return found


def _status(solution: Any) -> Status:
    told = str(solution.status)
    if told in ("PrimalInfeasible", "DualInfeasible"):
        return Status.INFEASIBLE if told == "PrimalInfeasible" else Status.UNBOUNDED
    gap = abs(solution.obj_val - solution.obj_val_dual) / max(1.0, abs(solution.obj_val))
    close = all(error <= _ACCEPTED for error in (gap, solution.r_prim, solution.r_dual))
    return Status.SOLVED if close else Status.FAILED
