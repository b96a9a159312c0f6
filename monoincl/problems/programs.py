"""Convex programs."""

from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.atoms.operators import as_cost
from monoincl.atoms.pieces import Function, Region
from monoincl.bridge import constraints as bridge_constraints
from monoincl.bridge import curvature, statuses
from monoincl.errors import CrossedBounds, ModelError
from monoincl.problems.inclusion import Inclusion


def minimize(f: Any, constraints: Any = ()) -> Inclusion:
    """Minimize a convex expression. It and the constraints may hold expectations."""
    return _program(f, constraints, 1)


def maximize(f: Any, constraints: Any = ()) -> Inclusion:
    """Maximize a concave expression."""
    return _program(f, constraints, -1)


def from_cvxpy(problem: cp.Problem) -> Inclusion:
    """Any continuous DCP problem."""
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"mi.from_cvxpy takes a cp.Problem, not a {type(problem).__name__}.")
    sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
    return _program(problem.objective.expr, problem.constraints, sense)


def _program(f: Any, constraints: Any, sense: int) -> Inclusion:
    if isinstance(f, cp.Minimize | cp.Maximize):
        raise ModelError("Pass the expression itself, without cp.Minimize or cp.Maximize.")
    f = as_cost(f, "The objective")
    curvature.require_convex(f, "The objective", "convex" if sense > 0 else "concave")
    pieces = [Function(f if sense > 0 else -f), Region(bridge_constraints.flatten(constraints))]
    return Inclusion(Model("program", pieces, sense))  # type: ignore[arg-type]


def _solve_for_cvxpy(problem: cp.Problem, *args: Any, **options: Any) -> float | None:
    """``problem.solve(method="monoincl", ...)``. `algorithm` stands in for our `method`."""
    inclusion = vars(problem).get("_monoincl") or from_cvxpy(problem)
    vars(problem)["_monoincl"] = inclusion
    try:
        result = inclusion.solve(options.pop("algorithm", "auto"), *args, **options)
    except CrossedBounds:
        statuses.save(problem, "no_solution", inclusion._model.sense * np.inf)
    else:
        statuses.save(problem, result.status, result.value)
    return problem.value


cp.Problem.register_solve("monoincl", _solve_for_cvxpy)
