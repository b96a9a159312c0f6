"""The value of a user's expression, given the values of its variables and parameters."""

import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import trees
from monoincl.bridge.extensions import Expectation, RandomLeaf, TailMean
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.graph.expansion import Expansion, is_finite_sum
from monoincl.graph.laws import Law
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array

# By the id of each variable, and of each parameter whose present value is not to be used.
Values = Mapping[int, Array]

_FLOATS_PER_CHUNK = 250_000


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


def draws_of(
    exprs: list[Expression], values: Values, count: int, stream: np.random.SeedSequence
) -> list[Array]:
    """Each pass replays the stream in chunks, so that only the outcomes are ever held."""
    exprs = [_fixed(expr, values) for expr in exprs]
    laws = sorted(_laws(exprs), key=lambda law: law.serial)
    floats = sum(math.prod(shape) for law in laws for shape in law.shapes)
    chunk = max(_FLOATS_PER_CHUNK // max(floats, 1), 1)

    def sample(nodes: list[Expression]) -> list[Array]:
        tapes = [Tape.of(Lowering([])(node), Layout([])) for node in nodes]
        rng, outcomes = np.random.default_rng(stream), [np.empty((count, t.size)) for t in tapes]
        for start in range(0, count, chunk):
            draws = {law: law.draw(rng, min(chunk, count - start)) for law in laws}
            for tape, rows in zip(tapes, outcomes, strict=True):
                rows[start : start + chunk] = tape(np.zeros(0), draws)
        return [rows.reshape(count, *n.shape) for rows, n in zip(outcomes, nodes, strict=True)]

    def estimate(node: Any, args: list[Any]) -> Expression | None:
        if not isinstance(node, Expectation | TailMean):
            return None
        if is_finite_sum(_laws(args)):
            return cp.Constant(value_of(trees.copy_with(node, args), {}))
        (outcomes,) = sample(args)
        if isinstance(node, Expectation):
            return cp.Constant(outcomes.mean(axis=0))
        return cp.Constant(_tail_mean(outcomes, np.full(count, 1 / count), node.level))

    with np.errstate(all="ignore"):
        return sample([trees.rebuild(expr, estimate) for expr in exprs])


def _laws(exprs: list[Expression]) -> set[Law]:
    return {node.draw.law for node in trees.bottom_up(exprs) if isinstance(node, RandomLeaf)}


def lookup(variable: cp.Variable, values: Values) -> Array:
    if variable.id not in values:
        raise ModelError(f"`{variable.name()}` is not a variable of this model.")
    return values[variable.id]


def resolved(key: Any, variables: list[cp.Variable]) -> Any:
    """A variable's name stands for the variable."""
    if not isinstance(key, str):
        return key
    named = [variable for variable in variables if variable.name() == key]
    if len(named) != 1:
        names = ", ".join(variable.name() for variable in variables[:20])
        raise ModelError(f"{len(named)} variables are named `{key}`. The model has: {names}.")
    return named[0]


def variables_in(expr: Any) -> list[cp.Variable]:
    if not isinstance(expr, cp.Expression):
        shown = f"the constraint `{Label(expr)}`" if isinstance(expr, cp.Constraint) else repr(expr)
        raise ModelError(f"Expected a CVXPY variable or expression, but got {shown}.")
    return trees.variables([expr])


def _fixed(expr: Any, values: Values) -> Expression:
    constants = {id(v): cp.Constant(lookup(v, values)) for v in variables_in(expr)}
    for node in trees.bottom_up([expr]):
        if trees.is_sealed(node):
            raise ModelError(
                f"Only CVXPY can evaluate `{Label(node)}`. Read its `.value` after the solve."
            )
        if isinstance(node, cp.Parameter) and node.id in values:
            constants[id(node)] = cp.Constant(values[node.id])
    return trees.substitute(expr, constants)


def _tail_mean_of_table(node: Any, args: list[Any]) -> Expression | None:
    if not isinstance(node, TailMean):
        return None
    loss = Lowering([])(args[0])
    if not loss.laws or not is_finite_sum(loss.laws):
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
