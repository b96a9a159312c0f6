"""Responses to a plan, as models of their own: each player's best one, and the second stage's."""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.atoms.model import Model
from monoincl.atoms.pieces import Function, Piece, Region
from monoincl.bridge import trees
from monoincl.bridge.reference import copies
from monoincl.bridge.reference.values import entries_named
from monoincl.bridge.trees import Expression
from monoincl.errors import ModelError
from monoincl.numerics.matrices import Array
from monoincl.problems.aside import solved_aside

Values = dict[int, Array]


class Deviation(NamedTuple):
    """One player's cost and constraints in new variables, with all else held at the plan."""

    cost: Expression
    pieces: list[Piece]


def deviation(model: Model, player: Function, plan: Values, misses: dict[Any, Any]) -> Deviation:
    """A constraint is relaxed by what the plan `misses`, so that standing still is allowed."""
    images: dict[int, Expression] = {}
    limits: list[Any] = []
    for variable, places in entries_named(player.owned or []).items():
        images[variable.id], own_limits = _stand_in(variable, places, plan[variable.id])
        limits += own_limits
    own = trees.variables(images.values())

    def rule(node: Any, args: list[Any]) -> Expression | None:
        if not isinstance(node, cp.Variable):
            return None
        return images[node.id] if node.id in images else cp.Constant(plan[node.id])

    for region in model.pieces:
        if isinstance(region, Region) and (region.owned is None or region.owned is player.owned):
            for constraint in region.constraints:
                if any(variable.id in images for variable in trees.variables([constraint])):
                    limits.append(_relaxed(trees.rebuild(constraint, rule), misses[constraint]))
    cost = trees.rebuild(player.cost, rule)
    return Deviation(cost, [Function(cost, own), Region(limits)])


def _stand_in(variable: cp.Variable, places: Array, held: Array) -> tuple[Expression, list[Any]]:
    if places.size == variable.size or variable.is_symmetric():
        copy, limits = copies.mirror(variable)
        others = np.setdiff1d(np.arange(variable.size), places)
        fixed = [cp.vec(copy, order="C")[others] == held.ravel()[others]] if others.size else []
        return copy, limits + fixed
    lower, upper = (side.ravel()[places] for side in copies.bounds(variable))
    moved = cp.Variable(places.size, bounds=[lower, upper], nonneg=bool((lower >= 0).all()))
    ones = np.ones(places.size), (places, np.arange(places.size))
    rest = held.ravel().copy()
    rest[places] = 0.0
    flat = sp.csr_array(ones, shape=(variable.size, places.size)) @ moved + rest
    return cp.reshape(flat, variable.shape, order="C"), []


def _relaxed(constraint: Any, miss: Array) -> Any:
    """For an equation, the miss has a sign."""
    kind = type(constraint).__name__
    if kind == "Inequality":
        return constraint.args[0] <= constraint.args[1] + miss if miss.any() else constraint
    return constraint.expr == miss if kind == "Equality" else constraint


def best_responses(problem_of: Any, deviations: list[Deviation], seed: Any) -> list[Any]:
    """A result for each player.

    They share no variable, so one solve finds them all, unless one of them has no solution.
    """
    pieces = [piece for each in deviations for piece in each.pieces]
    result = solved_aside(problem_of(Model("game", pieces)), seed=seed)
    if result.status == "solved":
        return [result] * len(deviations)
    if len(deviations) == 1:
        return [result]
    return [best_responses(problem_of, [each], seed)[0] for each in deviations]


def after_the_plan(problem_of: Any, model: Model, plan: Values, seed: Any) -> Any:
    """The result of a model with adaptive variables, whose other variables are held at the plan."""
    later = {variable.id for variable in model.adaptive}

    def adapts(constraint: Any) -> bool:
        return any(variable.id in later for variable in trees.variables([constraint]))

    pieces = [
        replace(p, constraints=list(filter(adapts, p.constraints))) if isinstance(p, Region) else p
        for p in model.pieces
    ]
    held = Region([variable == plan[variable.id] for variable in model.variables])
    result = solved_aside(problem_of(Model(model.kind, [*pieces, held], model.sense)), seed=seed)
    if result.status != "solved":
        raise ModelError(
            f"With the plan held fixed, the solve for the adaptive variables ended as "
            f'"{result.status}". Check that the plan keeps its bounds and leaves them a solution.'
        )
    return result
