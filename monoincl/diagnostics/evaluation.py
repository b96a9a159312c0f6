"""The value of a user's expression, given the values of its variables and parameters."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import readings, trees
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

_FLOATS_PER_BLOCK, _LONGEST_BLOCK = 250_000, 4096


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
    exprs: list[Expression],
    values: Values,
    count: int,
    stream: np.random.SeedSequence,
    known: Sequence[int] = (),
) -> list[Array]:
    """Each pass replays the stream in chunks, so that only the outcomes are ever held.

    The laws whose serials are `known` draw the same, whatever else is evaluated.
    """
    exprs = [_fixed(expr, values) for expr in exprs]
    laws = sorted(_laws(exprs), key=lambda law: law.serial)
    ranks = [*known, *(law.serial for law in laws)]
    chunk = min(map(_block, laws), default=_LONGEST_BLOCK)

    def sample(nodes: list[Expression]) -> list[Array]:
        tapes = [Tape.of(Lowering([])(node), Layout([])) for node in nodes]
        outcomes = [np.empty((count, tape.size)) for tape in tapes]
        sources = {law: _chunks(law, count, chunk, stream, ranks.index(law.serial)) for law in laws}
        for start in range(0, count, chunk):
            draws = {law: next(source) for law, source in sources.items()}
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


def _block(law: Law) -> int:
    """How many draws the law makes at once: a power of two, so that any smaller one divides it."""
    floats = sum(map(math.prod, law.shapes))
    return min(1 << max((_FLOATS_PER_BLOCK // floats).bit_length() - 1, 0), _LONGEST_BLOCK)


def _chunks(
    law: Law, count: int, chunk: int, stream: np.random.SeedSequence, rank: int
) -> Iterator[list[Array]]:
    own = np.random.SeedSequence(stream.entropy, spawn_key=(*stream.spawn_key, rank))
    rng, block = np.random.default_rng(own), _block(law)
    for done in range(0, count, block):
        arrays = law.draw(rng, min(block, count - done))
        for start in range(0, len(arrays[0]), chunk):
            yield [array[start : start + chunk] for array in arrays]


def serials(nodes: Sequence[Any]) -> list[int]:
    """Those of the laws among a model's nodes."""
    return sorted({node.draw.law.serial for node in nodes if isinstance(node, RandomLeaf)})


def multiplier(constraint: Any, nodes: Sequence[Any]) -> Expression:
    """That of a constraint that applies draw by draw, as a random expression."""
    if not isinstance(constraint, cp.Constraint):
        raise ModelError(f"Expected a constraint, but got {constraint!r}.")
    found = readings.multiplier(constraint, nodes)
    if found is None:
        raise ModelError(
            f"`{Label(constraint)}` is not a constraint that this result's model applies draw by "
            "draw. Read the multiplier of a first-stage constraint as result[constraint]."
        )
    return found


def _laws(exprs: list[Expression]) -> set[Law]:
    return {node.draw.law for node in trees.bottom_up(exprs) if isinstance(node, RandomLeaf)}


def lookup(variable: cp.Variable, values: Values) -> Array:
    if variable.id not in values:
        raise ModelError(f"`{variable.name()}` is not a variable of this model.")
    return values[variable.id]


def resolved(key: Any, variables: list[cp.Variable], nodes: Sequence[Any] = ()) -> Any:
    """A variable's name stands for the variable, and one of a second stage for its solution."""
    if not isinstance(key, str):
        first = {variable.id for variable in variables}
        if all(variable.id in first for variable in variables_in(key)):
            return key
        return readings.with_second_stages(key, nodes)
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
