"""The value of a user's expression, given the values of its variables."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import trees
from monoincl.bridge.extensions import Expectation, TailMean
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.graph.expansion import Expansion
from monoincl.graph.laws import TableLaw
from monoincl.graph.tape import Draws, Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array

# By the id of each variable.
Values = Mapping[int, Array]


def value_of(expr: Expression, values: Values) -> Any:
    if isinstance(expr, cp.Variable):
        return lookup(expr, values).copy()[()]
    with np.errstate(all="ignore"):
        operand = Lowering([]).operand(trees.rebuild(_fixed(expr, values), _tail_mean_of_table))
        if operand.is_constant:
            # Unlike a model's data, a value may be infinite, as log(x) is at zero.
            value = operand.value.toarray() if sp.issparse(operand.value) else operand.value
            return np.array(value, dtype=float).reshape(expr.shape)[()]
        lowered = Expansion()(operand.affine)
    if lowered.terms:
        raise ModelError(f"`{Label(expr)}` needs draws. Use result.evaluate(expr, n) for it.")
    return lowered.offset.reshape(expr.shape)[()]


def draws_of(expr: Expression, values: Values, count: int, rng: np.random.Generator) -> Array:
    drawn: Draws = {}

    def sample(node: Expression) -> Array:
        tape = Tape.of(Lowering([])(node), Layout([]))
        drawn.update({law: law.draw(rng, count) for law in tape.laws if law not in drawn})
        outcomes = np.broadcast_to(tape(np.zeros(0), drawn), (count, node.size))
        return outcomes.reshape(count, *node.shape)

    def estimate(node: Any, args: list[Any]) -> Expression | None:
        if isinstance(node, Expectation):
            return cp.Constant(sample(args[0]).mean(axis=0))
        if isinstance(node, TailMean):
            return cp.Constant(_tail_mean(sample(args[0]), np.full(count, 1 / count), node.level))
        return None

    with np.errstate(all="ignore"):
        return sample(trees.rebuild(_fixed(expr, values), estimate)).copy()


def lookup(variable: cp.Variable, values: Values) -> Array:
    if variable.id not in values:
        raise ModelError(f"`{variable.name()}` is not a variable of this model.")
    return values[variable.id]


def variables_in(expr: Any) -> list[cp.Variable]:
    if not isinstance(expr, cp.Expression):
        raise ModelError(f"Expected a CVXPY variable or expression, but got {expr!r}.")
    return trees.variables([expr])


def _fixed(expr: Any, values: Values) -> Expression:
    constants = {id(v): cp.Constant(lookup(v, values)) for v in variables_in(expr)}
    return trees.substitute(expr, constants)


def _tail_mean_of_table(node: Any, args: list[Any]) -> Expression | None:
    if not isinstance(node, TailMean):
        return None
    loss = Lowering([])(args[0])
    if not loss.laws or not all(isinstance(law, TableLaw) for law in loss.laws):
        return None
    expansion = Expansion()
    scenarios = expansion.scenarios(loss.laws)
    outcomes = mx.dense(scenarios.copies(expansion(loss)).offset).reshape(-1, *node.shape)
    return cp.Constant(_tail_mean(outcomes, scenarios.weights, node.level))


def _tail_mean(outcomes: Array, weights: Array, level: float) -> Array:
    order = np.argsort(-outcomes, axis=0)
    inside = np.minimum(np.cumsum(weights[order], axis=0), 1 - level)
    shares = np.diff(inside, axis=0, prepend=0.0) / (1 - level)
    return (shares * np.take_along_axis(outcomes, order, axis=0)).sum(axis=0)
