"""A second-stage ``cp.Problem`` as a program in the numbers that it takes from outside."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import cones, curvature, trees
from monoincl.bridge.extensions import Expectation, OptimalValue, RandomLeaf, TailMean
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.numerics import matrices as mx
from monoincl.program.second_stage import ParametricProgram, SecondStage


def optimal_value(
    cost: Expression, constraints: list[Any], own: Sequence[cp.Variable], smoothing: float | None
) -> Expression:
    nodes = trees.bottom_up([cost, *constraints])
    for node in nodes:
        if isinstance(node, Expectation | TailMean | OptimalValue):
            raise ModelError(f"A second stage sees one draw, so it cannot hold `{Label(node)}`.")
    curvature.require_convex(cost, "The second stage's cost")
    for constraint in constraints:
        curvature.require_convex_constraint(constraint)
    own_ids = {variable.id for variable in own}
    if smoothing:
        cost, constraints = _smoothed(cost, constraints, own_ids, smoothing)

    inputs: dict[int, tuple[Expression, cp.Parameter]] = {}

    def slot(node: Expression) -> Expression:
        if any(variable.id in own_ids for variable in node.variables()):
            return None
        if not node.variables() and not node.parameters():
            return node
        if type(node).__name__ == "Promote":
            return cp.promote(slot(node.args[0]), node.shape)
        if id(node) not in inputs:
            sign = {"nonneg": node.is_nonneg(), "nonpos": node.is_nonpos() and not node.is_nonneg()}
            inputs[id(node)] = node, cp.Parameter(node.shape, **sign)
        return inputs[id(node)][1]

    def with_slots(root: Any) -> Any:
        def rule(node: Any, args: list[Any]) -> Any:
            if not isinstance(node, cp.Constraint) and not own_ids & {
                v.id for v in node.variables()
            }:
                return node
            pairs = zip(node.args, args, strict=True)
            return trees.copy_with(
                node, [new if (s := slot(old)) is None else s for old, new in pairs]
            )

        return trees.rebuild(root, rule)

    outside = slot(cost)
    objective = cp.Minimize(with_slots(cost) if outside is None else outside)
    problem = cp.Problem(objective, [with_slots(constraint) for constraint in constraints])
    if not inputs:
        raise ModelError("The second stage depends on no draw and on no first-stage variable.")
    if not problem.is_dpp():
        raise ModelError(
            "In the second stage, data multiplies an expression that already holds data. Multiply "
            "the data together first, as in `(a * b) * y`, or give the inner part a variable."
        )
    args, slots = (list(side) for side in zip(*inputs.values(), strict=True))
    program = _parametric(problem, slots, args)
    return OptimalValue(*args, problem, slots, partial(SecondStage, program))


def _smoothed(
    cost: Expression, constraints: list[Any], own_ids: set[int], smoothing: float
) -> tuple[Expression, list[Any]]:
    """A slack s at the price ``s²/(2ε)`` takes ``ε π²/2`` off the dual, in the linking rows."""
    relaxed = []
    for constraint in constraints:
        kind = type(constraint).__name__
        if {variable.id for variable in constraint.variables()} - own_ids:
            if kind not in ("Equality", "Inequality"):
                raise ModelError(
                    f"Smoothing needs `{Label(constraint)}` written with <=, >= or ==."
                )
            slack = cp.Variable(constraint.expr.shape)
            own_ids.add(slack.id)
            cost = cost + cp.sum_squares(slack) / (2 * smoothing)
            constraint = (
                constraint.expr == slack if kind == "Equality" else constraint.expr <= slack
            )
        relaxed.append(constraint)
    return cost, relaxed


def _parametric(
    problem: cp.Problem, slots: list[cp.Parameter], args: list[Expression]
) -> ParametricProgram:
    """The data is affine in the slots, so moving one entry at a time reveals it."""
    signs = np.concatenate([np.full(s.size, -1.0 if s.is_nonpos() else 1.0) for s in slots])
    ends = np.cumsum([slot.size for slot in slots])[:-1]

    def data_at(theta: mx.Array, quadratic: bool) -> dict[str, Any]:
        for slot, value in zip(slots, np.split(theta, ends), strict=True):
            slot.value = value.reshape(slot.shape)
        data, constant = cones.canonical(problem, quadratic=quadratic)
        size = data["c"].size
        return {**data, "d": constant, "P": sp.csr_array(data.get("P", (size, size)))}

    zeros, generic = np.zeros(signs.size), signs * np.linspace(1, 2, signs.size)
    quadratic = not (data_at(zeros, True)["P"] != data_at(generic, True)["P"]).nnz
    base = data_at(zeros, quadratic)
    moved = [data_at(unit, quadratic) for unit in np.diag(signs)]

    def affine(key: str) -> mx.Array:
        slopes = [(data[key] - base[key]) * sign for data, sign in zip(moved, signs, strict=True)]
        return np.stack([*slopes, base[key]], axis=-1)

    changes = {j: mx.sparse((data["A"] - base["A"]) * signs[j]) for j, data in enumerate(moved)}
    changes = {j: change for j, change in changes.items() if change.count_nonzero()}
    matrix, regions = mx.sparse(base["A"]), cones.cones_of(base["dims"])
    names = [(str(Label(arg)), arg.size) for arg in args]
    drawn = [any(isinstance(leaf, RandomLeaf) for leaf in arg.parameters()) for arg in args]
    random = bool(np.repeat(drawn, [arg.size for arg in args])[list(changes)].any())
    return ParametricProgram(
        base["P"], affine("c"), matrix, changes, affine("b"), affine("d"), regions, names, random
    )
