"""The value of a user's expression at a point of a compiled program."""

from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.extensions import Expectation, TailMean
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.trees import Expression, Label
from monoincl.compiler.compiled import CompiledProgram
from monoincl.errors import ModelError
from monoincl.graph.expansion import Expansion
from monoincl.graph.laws import TableLaw
from monoincl.graph.tape import Draws, Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array


def value_at(compiled: CompiledProgram, expr: Expression, point: Array) -> Any:
    if isinstance(expr, cp.Variable):
        return _variable(compiled, expr, point)[()]
    fixed = _fixed(compiled, expr, point)
    lowering = Lowering([])
    with np.errstate(all="ignore"):
        lowered = Expansion()(lowering(trees.rebuild(fixed, _tail_mean_of_table)))
    if lowered.terms:
        raise ModelError(f"`{Label(expr)}` needs draws. Use result.evaluate(expr, n) for it.")
    return lowered.offset.reshape(expr.shape)[()]


def draws_at(
    compiled: CompiledProgram, expr: Expression, point: Array, count: int, seed: Any
) -> Array:
    rng, drawn = np.random.default_rng(seed), {}

    def sample(node: Expression) -> Array:
        tape = Tape.of(Lowering([])(node), Layout([]))
        drawn.update({law: law.draw(rng, count) for law in tape.laws if law not in drawn})
        draws: Draws = drawn
        return np.broadcast_to(tape(np.zeros(0), draws), (count, node.size)).reshape(
            count, *node.shape
        )

    def estimate(node: Any, args: list[Any]) -> Expression | None:
        if isinstance(node, Expectation):
            return cp.Constant(sample(args[0]).mean(axis=0))
        if isinstance(node, TailMean):
            return cp.Constant(_tail_mean(sample(args[0]), np.full(count, 1 / count), node.level))
        return None

    with np.errstate(all="ignore"):
        return sample(trees.rebuild(_fixed(compiled, expr, point), estimate)).copy()


def _variable(compiled: CompiledProgram, variable: cp.Variable, point: Array) -> Array:
    if variable.id not in compiled._lowering.images:
        raise ModelError(f"`{variable.name()}` is not a variable of this model.")
    return compiled._read(variable, point)


def _fixed(compiled: CompiledProgram, expr: Any, point: Array) -> Expression:
    if not isinstance(expr, cp.Expression):
        raise ModelError(f"Index a result by a CVXPY variable or expression, not by {expr!r}.")
    values = {id(v): cp.Constant(_variable(compiled, v, point)) for v in trees.variables([expr])}
    return trees.substitute(expr, values)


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
