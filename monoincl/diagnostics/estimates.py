"""Expressions that hold expectations and CVaRs, estimated on common draws with standard errors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.extensions import Expectation, OptimalValue, RandomLeaf, TailMean
from monoincl.bridge.linearity import tables_apart
from monoincl.bridge.reference.values import Point
from monoincl.bridge.trees import Expression
from monoincl.diagnostics import evaluation
from monoincl.diagnostics.evaluation import Values
from monoincl.graph.laws import TableLaw
from monoincl.numerics.matrices import Array

# The spread of this many parts of the draws gives a standard error to within a tenth.
_SECTIONS = 64
# By default, this many draws, unless they would hold more numbers than this or need a solve each.
_DRAWS, _ENTRIES, _FEWEST_DRAWS, _SOLVED_DRAWS = 100_000, 20_000_000, 1000, 5000
# Independent tables with more combinations of rows than this are sampled.
_MOST_COMBINATIONS = 100_000


class Estimate(NamedTuple):
    """`sections` holds the value on each part of the draws. An exact value has one."""

    value: Array
    sections: Array

    @property
    def stderr(self) -> Array:
        count = len(self.sections)
        if count == 1:
            return np.zeros(self.value.shape)
        return np.std(self.sections, axis=0, ddof=1) / np.sqrt(count)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.sections - other.sections)


def default_draws(nodes: Sequence[Any], solved: bool) -> int:
    """For a model's nodes. `solved` says that each draw takes a solve."""
    if solved or any(isinstance(node, OptimalValue) for node in nodes):
        return _SOLVED_DRAWS
    entries = sum(n.size for n in nodes if isinstance(n, RandomLeaf | Expectation | TailMean))
    return int(np.clip(_ENTRIES // max(entries, 1), _FEWEST_DRAWS, _DRAWS))


def estimates(
    exprs: list[Expression],
    values: Values,
    count: int,
    stream: np.random.SeedSequence,
    serials: Sequence[int],
) -> list[Estimate]:
    """With one `stream`, the laws with these `serials` draw the same in every call."""
    exprs = [tables_apart(expr) for expr in exprs]
    parts = _outermost(exprs)
    sampled = [part for part in parts if _is_sampled(part)]
    found = {id(part): _exact(part, values) for part in parts if not _is_sampled(part)}
    if sampled:
        drawn = evaluation.draws_of(
            [part.args[0] for part in sampled], values, count, stream, serials
        )
        found |= {
            id(part): _averaged(part, rows) for part, rows in zip(sampled, drawn, strict=True)
        }
    stand_ins = {id(part): cp.Variable(part.shape) for part in parts}
    outer = trees.rebuild_all(exprs, lambda node, args: stand_ins.get(id(node)))
    known = {stand_ins[key].id: estimate for key, estimate in found.items()}
    return [_combined(outer[id(expr)], values, known) for expr in exprs]


def _outermost(exprs: list[Expression]) -> list[Expression]:
    found: dict[int, Expression] = {}
    seen, pending = set(), list(exprs)
    while pending:
        node = pending.pop()
        if isinstance(node, Expectation | TailMean | OptimalValue):
            found[id(node)] = node
        elif id(node) not in seen and not trees.is_sealed(node):
            seen.add(id(node))
            pending += node.args
    return list(found.values())


def _is_sampled(part: Expression) -> bool:
    laws = {node.draw.law for node in trees.bottom_up([part]) if isinstance(node, RandomLeaf)}
    rows = [law.weights.size for law in laws if isinstance(law, TableLaw)]
    return len(rows) < len(laws) or math.prod(rows) > max([_MOST_COMBINATIONS, *rows])


def _exact(part: Expression, values: Values) -> Estimate:
    value = np.asarray(evaluation.value_of(part, values))
    return Estimate(value, value[None])


def _averaged(part: Expression, outcomes: Array) -> Estimate:
    if isinstance(part, TailMean):
        # Rockafellar and Uryasev's formula makes it a mean, whose error is the CVaR's.
        threshold = np.quantile(outcomes, part.level, axis=0, method="inverted_cdf")
        outcomes = threshold + np.maximum(outcomes - threshold, 0) / (1 - part.level)
    sections = np.array_split(outcomes, min(_SECTIONS, len(outcomes)))
    return Estimate(outcomes.mean(axis=0), np.array([rows.mean(axis=0) for rows in sections]))


def _combined(outer: Expression, values: Values, known: dict[int, Estimate]) -> Estimate:
    """A section moves the value to first order, as the delta method has it."""
    read = {v.id: known[v.id] for v in trees.variables([outer]) if v.id in known}
    center = {**values, **{key: estimate.value for key, estimate in read.items()}}
    value, count = Point(center)(outer), max([len(e.sections) for e in read.values()], default=1)
    if count == 1:
        return Estimate(value, value[None])
    errors = {key: (e.sections - e.value) / count for key, e in read.items() if len(e.sections) > 1}
    moved = [center | {k: center[k] + e[i] for k, e in errors.items()} for i in range(count)]
    return Estimate(value, np.array([value + count * (Point(at)(outer) - value) for at in moved]))
