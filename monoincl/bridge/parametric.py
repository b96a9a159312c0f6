"""CVXPY's cone program for a DPP problem, as an affine function of its Parameters, and back."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import cones
from monoincl.bridge.extensions import RandomLeaf
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.stages.parametric import ParametricProgram


def is_moved(arg: Expression) -> bool:
    """Whether it changes within one solve."""
    return bool(arg.variables()) or any(isinstance(leaf, RandomLeaf) for leaf in arg.parameters())


def program_of(
    problem: cp.Problem, slots: list[cp.Parameter], args: list[Expression]
) -> ParametricProgram:
    """θ holds the entries of `slots`, row by row. Each slot stands for one of `args`."""
    data = _canonical(problem, slots)[0]
    tensors, (height, size) = data["param_prob"], data["A"].shape
    starts = tensors.param_id_to_col
    # A tensor has a row for each entry of the data, column by column, and ends with the constant.
    order = [starts[s.id] + np.arange(s.size).reshape(s.shape, order="F").ravel() for s in slots]
    columns = np.concatenate([*order, [tensors.total_param_size]])
    costs = sp.csr_array(sp.csc_array(tensors.q)[:, columns])
    stacked = sp.coo_array(sp.csc_array(tensors.A)[:, columns])
    stacked.eliminate_zeros()
    variable, row = np.divmod(stacked.row, max(height, 1))

    def gathered(kept: Array, across: Array, width: int) -> Matrix:
        return sp.csr_array((stacked.data[kept], (row[kept], across[kept])), shape=(height, width))

    inner, width = variable < size, columns.size - 1
    changes = {
        int(j): -gathered(inner & (stacked.col == j), variable, size)
        for j in np.union1d(stacked.col[inner], [width])
    }
    matrix = changes.pop(width)
    moved = np.repeat([is_moved(arg) for arg in args], [arg.size for arg in args])
    program = ParametricProgram(
        sp.csr_array(data.get("P", (size, size))),
        costs[:-1],
        matrix,
        changes,
        gathered(~inner, stacked.col, width + 1),
        costs[[-1]].toarray().ravel(),
        cones.cones_of(data["dims"]),
        [(str(Label(arg)), arg.size) for arg in args],
        bool(moved[list(changes)].any()),
    )
    parts = [program.hessian, program.costs, matrix, *changes.values()]
    if not np.isfinite(np.concatenate([program.constant, *(part.data for part in parts)])).all():
        raise ModelError("A coefficient of the second stage is NaN or infinite. Replace it.")
    return program.without_infinite_limits(np.zeros(width))


def readings(problem: cp.Problem, slots: list[cp.Parameter]) -> dict[int, Matrix]:
    """By the id of each variable and constraint, the map from (y, z) to its value or multiplier.

    On CVXPY's way back each entry is a multiple of one entry, so two probes reveal both.
    """
    # A copy of a problem has new ids, but keeps a compilation with the old ones.
    data, chain, inverses = _canonical(cp.Problem(problem.objective, problem.constraints), slots)
    size = data["c"].size
    width = size + data["b"].size

    def read(probe: Array) -> dict[int, Array]:
        info = dict.fromkeys(("solve_time", "setup_time", "iter", "pobj"), 0) | {"status_val": 1}
        found = chain.invert({"x": probe[:size], "y": probe[size:], "info": info}, inverses)
        values = {**found.primal_vars, **found.dual_vars}
        return {key: np.ravel(v.toarray() if sp.issparse(v) else v) for key, v in values.items()}

    maps, numbered = {}, read(np.arange(width, dtype=float))
    for key, factors in read(np.ones(width)).items():
        sources = np.rint(numbered[key] / np.where(factors == 0, 1.0, factors)).astype(np.int64)
        maps[key] = mx.selection(sources, width, factors)
    return maps


def _canonical(problem: cp.Problem, slots: list[cp.Parameter]) -> tuple[Any, Any, Any]:
    """With a quadratic cost as a matrix, unless Parameters change that matrix."""
    for slot in slots:
        slot.value = np.full(slot.shape, -1.0 if slot.is_nonpos() else 1.0)
    for quadratic in (True, False):
        try:
            found = problem.get_problem_data(cp.SCS, solver_opts={"use_quad_obj": quadratic})
        except (cp.SolverError, ValueError) as error:
            raise ModelError(f"CVXPY cannot reduce the second stage to cones: {error}") from error
        hessian = found[0]["param_prob"].P
        if hessian is None or not sp.csc_array(hessian)[:, :-1].count_nonzero():
            break
    return found
