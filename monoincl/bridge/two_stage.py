"""A second-stage ``cp.Problem`` as a program in the numbers that it takes from outside."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import cvxpy as cp

from monoincl.bridge import curvature, parametric, trees
from monoincl.bridge.extensions import Expectation, OptimalValue, TailMean
from monoincl.bridge.hulls import refuse_hulls
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.program.second_stage import SecondStage


class Recourse(OptimalValue):
    """That of a problem that is convex in its own variables only, as when a rival sets a price."""

    def is_convex(self) -> bool:
        return bool(self.is_constant())

    def is_atom_convex(self) -> bool:
        return False


def optimal_value(
    cost: Expression, constraints: list[Any], own: Sequence[cp.Variable], smoothing: float | None
) -> Expression:
    for node in trees.bottom_up([cost, *constraints]):
        if isinstance(node, Expectation | TailMean | OptimalValue):
            raise ModelError(
                f"A second stage sees one draw, so it cannot hold `{Label(node)}`. For a third "
                "stage, use a decision rule: write its decisions as an affine function of the "
                "draws seen by then, whose coefficients are first-stage variables."
            )
    refuse_hulls(constraints, "a second stage cannot hold it. Use mi.Adaptive over a table")
    jointly_convex = cost.is_convex() and all(constraint.is_dcp() for constraint in constraints)
    own_ids = {variable.id for variable in own}
    if smoothing:
        cost, constraints = _smoothed(cost, constraints, own_ids, smoothing)

    slots = _Slots(own_ids)
    cost, *constraints = map(slots.inside, [cost, *constraints])
    constraints += slots.bounds
    curvature.require_convex(cost, "The second stage's cost")
    for constraint in constraints:
        curvature.require_convex_constraint(constraint)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    if not slots.inputs:
        raise ModelError("The second stage depends on no draw and on no first-stage variable.")
    if not problem.is_dpp():
        raise ModelError(
            "In the second stage, data multiplies an expression that already holds data. Multiply "
            "the data together first, as in `(a * b) * y`, or give the inner part a variable."
        )
    args, parameters = (list(side) for side in zip(*slots.inputs.values(), strict=True))
    program = parametric.program_of(problem, parameters, args)
    kernel = partial(SecondStage, program, bool(jointly_convex))
    kind = OptimalValue if jointly_convex else Recourse
    return kind(*args, problem, parameters, kernel)


class _Slots:
    """Puts a Parameter in the place of each largest part that the second stage takes as given.

    That includes what CVXPY keeps outside `args`: a variable's bounds, and huber's threshold.
    """

    def __init__(self, own_ids: set[int]) -> None:
        self.inputs: dict[int, tuple[Expression, cp.Parameter]] = {}
        self.bounds: list[Any] = []
        self._own_ids, self._variables = own_ids, dict[int, cp.Variable]()
        self._chosen: set[int] = set()  # the nodes that hold a second-stage variable

    def inside(self, root: Any) -> Any:
        rebuilt = trees.rebuild(root, self._rule)
        given = id(root) not in self._chosen and not isinstance(root, cp.Constraint)
        return self._slot(root) if given else rebuilt

    def _rule(self, node: Any, args: list[Any]) -> Any:
        if isinstance(node, cp.Variable):
            if node.id not in self._own_ids:
                return node
            self._chosen.add(id(node))
            return self._unbounded(node)
        chosen = [self._is_chosen(arg) for arg in node.args]
        if not any(chosen) and not isinstance(node, cp.Constraint):
            return node
        self._chosen.add(id(node))
        if type(node).__name__ != "huber" and any(s.parameters() for s in trees.settings(node)):
            raise ModelError(
                f"In a second stage, the exponent or setting of `{Label(node)}` must be a number, "
                "and not a Parameter."
            )
        parts = zip(node.args, args, chosen, strict=True)
        args = [new if kept else self._slot(old) for old, new, kept in parts]
        if type(node).__name__ == "huber":
            return cp.huber(args[0], self._slot(node.M))
        return trees.copy_with(node, args)

    def _is_chosen(self, node: Expression) -> bool:
        if trees.is_sealed(node) and any(v.id in self._own_ids for v in node.variables()):
            self._chosen.add(id(node))
        return id(node) in self._chosen

    def _slot(self, node: Expression) -> Expression:
        if not node.variables() and not node.parameters():
            return node
        if type(node).__name__ == "Promote":
            return cp.promote(self._slot(node.args[0]), node.shape)
        if id(node) not in self.inputs:
            sign = {"nonneg": node.is_nonneg(), "nonpos": node.is_nonpos() and not node.is_nonneg()}
            self.inputs[id(node)] = node, cp.Parameter(node.shape, str(Label(node)), **sign)
        return self.inputs[id(node)][1]

    def _unbounded(self, variable: cp.Variable) -> cp.Variable:
        """A twin with the same id, whose bounds are constraints if they are expressions."""
        lower, upper = variable.attributes.get("bounds") or (None, None)
        if not isinstance(lower, cp.Expression) and not isinstance(upper, cp.Expression):
            return variable
        if variable.id not in self._variables:
            signs = {"nonneg": variable.is_nonneg(), "nonpos": variable.is_nonpos()}
            kept = {key: on for key, on in variable.attributes.items() if on and key != "bounds"}
            kept = kept or {key: True for key, on in signs.items() if on}
            twin = cp.Variable(variable.shape, variable.name(), variable.id, **kept)
            lower, upper = (self._slot(cp.Expression.cast_to_const(b)) for b in (lower, upper))
            self._variables[variable.id] = twin
            self.bounds += [twin >= lower, twin <= upper]
        return self._variables[variable.id]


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
            constraint = constraint.copy([constraint.expr, slack])
        relaxed.append(constraint)
    return cost, relaxed
