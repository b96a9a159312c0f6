"""Linear programs for HiGHS's simplex method, to be changed and solved again."""

from typing import Any

import highspy
import numpy as np

from monoincl.numerics.matrices import Array, Matrix

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    # It would gain nothing from a basis, and cannot tell infeasible from unbounded.
    "presolve": "off",
    # The data is scaled to about one.
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,
    # Devex pricing. Exact weights cost a solve for each row, whenever the basis is replaced.
    "simplex_dual_edge_weight_strategy": 1,
}
_SETTLED = {
    highspy.HighsModelStatus.kOptimal,
    highspy.HighsModelStatus.kInfeasible,
    highspy.HighsModelStatus.kUnbounded,
}


def linear_program(cost: Array, matrix: Matrix, sides: Any, bounds: Any) -> Any:
    """Minimize ``cost'x``. `sides` of ``matrix x`` and `bounds` of x are pairs: lower, upper."""
    solver: Any = highspy.Highs()
    for name, value in _OPTIONS.items():
        solver.setOptionValue(name, value)
    none = np.zeros(0, dtype=np.int32)
    solver.addCols(cost.size, cost, *bounds, 0, none, none, np.zeros(0))
    add_rows(solver, matrix, *sides)
    return solver


def add_rows(solver: Any, matrix: Matrix, lower: Array, upper: Array) -> None:
    """`matrix` is in compressed rows."""
    starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    solver.addRows(lower.size, lower, upper, matrix.nnz, starts, columns, matrix.data)


def run(solver: Any) -> Any:
    """The model's status. A start that leads into numerical trouble is given up."""
    solver.run()
    if solver.getModelStatus() not in _SETTLED:
        solver.clearSolver()
        solver.run()
    return solver.getModelStatus()
