"""From random expressions to certain ones: expectation, CVaR and recourse."""

from typing import Any

import cvxpy as cp

from monoincl.bridge import trees, two_stage
from monoincl.bridge.extensions import Expectation, TailMean
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError, checked_number


def expectation(expr: Any) -> Expression:
    """The mean over all random quantities in `expr`, with its shape, sign and curvature."""
    return Expectation(trees.as_expression(expr, "The argument of mi.expectation"))


def cvar(loss: Any, level: float) -> Expression:
    """The mean of the worst ``1 - level`` of the outcomes of `loss`, entry by entry. Convex."""
    loss, level = trees.as_expression(loss, "`loss`"), checked_number("level", level, 0, 1)
    return TailMean(loss, level) if level else Expectation(loss)


def recourse(problem: cp.Problem, variables: Any, *, smoothing: float | None = None) -> Expression:
    """The optimal value of `problem` over `variables`, given the other variables and the draw.

    It is random, so it goes inside `expectation` or `cvar`. `smoothing` is the ε of the term
    ``-ε‖π‖²/2`` added to the dual, for the multipliers π of rows with first-stage variables.
    """
    if not isinstance(problem, cp.Problem):
        raise ModelError("The first argument of mi.recourse must be a cp.Problem.")
    own = list(variables) if isinstance(variables, list | tuple) else [variables]
    present = {variable.id for variable in problem.variables()}
    for variable in own or [None]:
        if not isinstance(variable, cp.Variable) or variable.id not in present:
            shown = Label(variable) if isinstance(variable, cp.Expression) else variable
            raise ModelError(
                f"`{shown}` is not a variable of the second stage. List whole variables."
            )
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ModelError(f"`{variable.name()}` is an integer variable. Relax it to bounds.")
    if smoothing is not None:
        smoothing = checked_number("smoothing", smoothing, strict=True)
    if isinstance(problem.objective, cp.Maximize):
        return -two_stage.optimal_value(
            -problem.objective.expr, problem.constraints, own, smoothing
        )
    return two_stage.optimal_value(problem.objective.expr, problem.constraints, own, smoothing)
