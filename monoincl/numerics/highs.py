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
    highspy.HighsModelStatus.kTimeLimit,
}
# A run takes about one pivot for each row and column. Far more than that is a cycle.
_PIVOTS_PER_LINE, _SPARE_PIVOTS = 4, 1000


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
    pivots = _PIVOTS_PER_LINE * (solver.getNumRow() + solver.getNumCol()) + _SPARE_PIVOTS
    solver.setOptionValue("simplex_iteration_limit", pivots)


def run(solver: Any, seconds: float | None = None) -> Any:
    """The model's status. A start that leads into a cycle or into numerical trouble is given up,
    and then the simplex method itself."""
    if seconds is not None:
        # HiGHS counts the time of all runs together.
        solver.setOptionValue("time_limit", solver.getRunTime() + max(seconds, 0.0))
    solver.run()
    for method in ("simplex", "ipm"):
        if solver.getModelStatus() in _SETTLED:
            break
        solver.clearSolver()
        solver.setOptionValue("solver", method)
        solver.run()
        solver.setOptionValue("solver", "simplex")
    return solver.getModelStatus()
