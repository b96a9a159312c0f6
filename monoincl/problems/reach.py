"""Evidence for a limit that is out of reach: which one, and the best value that it can take."""

import time
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.atoms.pieces import Function, Region
from monoincl.bridge import trees
from monoincl.bridge.extensions import Expectation, TailMean
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.problems.aside import solved_aside

# Evidence is a courtesy, so it takes no longer than this, and tries no more limits.
_MOST_SECONDS, _MOST_LIMITS = 20.0, 6
# Of the value: a gap that an exact solve's own error cannot explain.
_MARGIN = 1e-4
_CONFIDENCE = 0.999

# A solve for evidence may have no solution either, and needs no evidence of its own.
_searching = ContextVar("searching", default=False)


def out_of_reach(problem: Any, told: str, seconds: float, seed: Any) -> str:
    """A sentence to follow the evidence `told`, or else "". It is found within `seconds`.

    Each limit on a curved function or on an expectation is minimized under the other constraints.
    """
    model: Model = problem._model
    limits = list(filter(_is_a_limit, model.constraints))
    if _searching.get() or not limits or "infeasible" not in told:
        return ""
    limits = sorted(limits, key=lambda limit: f"`{Label(limit)}`" not in told)[:_MOST_LIMITS]
    stated = [*model.constraints, *model.later]
    tries = [
        (c, [each for each in stated if each is not c], "the other constraints") for c in limits
    ]
    if len(limits) > 1:
        # Where several are out of reach, the others of each have no solution.
        plain = [each for each in stated if not _is_a_limit(each)]
        tries += [
            (limit, plain, "the other constraints, even without their limits") for limit in limits
        ]
    deadline, token = time.monotonic() + min(seconds, _MOST_SECONDS), _searching.set(True)
    try:
        for index, (limit, others, under) in enumerate(tries):
            share = (deadline - time.monotonic()) / min(len(tries) - index, 2)
            if share > 0 and (found := _best_value(type(problem), limit, others, share, seed)):
                return f" `{Label(limit)}` is out of reach: under {under}, {found}."
    finally:
        _searching.reset(token)
    return ""


def _is_a_limit(constraint: Any) -> bool:
    if trees.kinds(constraint)[0] not in ("Inequality", "NonPos", "NonNeg"):
        return False
    averaged = any(isinstance(n, Expectation | TailMean) for n in trees.bottom_up([constraint]))
    return averaged or not constraint.expr.is_affine()


def _best_value(problem_of: Any, limit: Any, others: list[Any], seconds: float, seed: Any) -> str:
    subject, expr, sense, bound = _sides(limit)
    model = Model("program", [Function(expr if sense > 0 else -expr), Region(others)], sense)
    try:
        if not expr.is_dcp():
            return ""
        result = solved_aside(problem_of(model), seed=seed, time_limit=seconds)
    except ModelError:
        return ""  # as when a player's constraint is convex in that player's variables only
    if result.status == "no_solution" or result.value is None:
        return ""
    # The interval covers the optimum at any status, so a solve that was cut short may still tell.
    low, high = result.value_interval(_CONFIDENCE)
    nearest = low if sense > 0 else high
    if not (result.samples or result.status == "solved"):
        return ""
    if not sense * (nearest - bound) > _MARGIN * abs(nearest):
        return ""
    low, high = result.value_interval()
    error = f" ± {(high - low) / 2:.2g}" if result.samples else ""
    best = f"{'least' if sense > 0 else 'greatest'} value that {subject} can take"
    return (
        f"the {best} is {result.value:.{4 if error else 6}g}{error}, and its limit is {bound:.6g}"
    )


def _sides(limit: Any) -> tuple[str, Expression, int, float]:
    """In words and as a scalar, what the limit holds down (+1) or up (-1), and the limit."""
    kind = trees.kinds(limit)[0]
    if kind == "Inequality" and limit.size == 1:
        for sense, (side, bound) in (1, limit.args), (-1, limit.args[::-1]):
            if not bound.variables() and bound.is_constant() and bound.value is not None:
                return f"`{Label(side)}`", cp.sum(side), sense, float(np.sum(bound.value))
    excess = -limit.expr if kind == "NonNeg" else limit.expr
    if limit.size == 1:
        return f"`{Label(excess)}`", cp.sum(excess), 1, 0.0
    return f"the largest entry of `{Label(excess)}`", cp.max(excess), 1, 0.0
