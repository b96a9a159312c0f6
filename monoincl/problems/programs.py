"""Convex programs."""

import inspect
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.atoms.operators import as_cost
from monoincl.atoms.pieces import Function, Region
from monoincl.bridge import constraints as bridge_constraints
from monoincl.bridge import curvature, statuses
from monoincl.errors import CrossedBounds, ModelError
from monoincl.problems.inclusion import Inclusion

# So that solving a cp.Problem again reuses its compilation. No value refers to its key.
_inclusions: WeakKeyDictionary[cp.Problem, Inclusion] = WeakKeyDictionary()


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
    f = as_cost(f, "The objective")
    curvature.require_convex(f, "The objective", "convex" if sense > 0 else "concave")
    pieces = [Function(f if sense > 0 else -f), Region(bridge_constraints.flatten(constraints))]
    return Inclusion(Model("program", pieces, sense))


def _solve_for_cvxpy(problem: cp.Problem, **options: Any) -> float | None:
    """``problem.solve(method="monoincl", ...)``. `algorithm` stands in for our `method`."""
    known = [*list(inspect.signature(Inclusion.solve).parameters)[2:], "algorithm", "warm_start"]
    for name in sorted(options.keys() - known):
        raise ModelError(f'method="monoincl" has no option `{name}`. It takes: {", ".join(known)}.')
    if not options.pop("warm_start", True) or problem not in _inclusions:
        _inclusions[problem] = from_cvxpy(problem)
    inclusion = _inclusions[problem]
    try:
        result = inclusion.solve(options.pop("algorithm", "auto"), **options)
    except CrossedBounds:
        # To CVXPY, crossed bounds are one more way to be infeasible.
        inclusion._clear_values()
        statuses.save(problem, "no_solution", inclusion._model.sense * np.inf)
    else:
        statuses.save(problem, result.status, result.value)
    return problem.value


cp.Problem.register_solve("monoincl", _solve_for_cvxpy)
