"""A result's status and value, written to a ``cp.Problem``."""

import cvxpy as cp


def save(problem: cp.Problem, status: str, value: float | None) -> None:
    translated = cp.OPTIMAL if status == "solved" else cp.USER_LIMIT
    if status == "diverged":
        translated = cp.SOLVER_ERROR
    elif status == "no_solution":
        assert value is not None
        worst = (value > 0) == isinstance(problem.objective, cp.Minimize)
        translated = cp.INFEASIBLE if worst else cp.UNBOUNDED
    # `unpack` would evaluate the objective, which a random one does not allow.
    problem._status, problem._value = translated, value
