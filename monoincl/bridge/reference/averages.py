"""Expectations and CVaRs written out over the rows of tables, or over fresh draws."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.extensions import Expectation, OptimalValue, RandomLeaf, TailMean
from monoincl.bridge.linearity import tables_apart
from monoincl.bridge.reference.batches import Batch, Batcher
from monoincl.bridge.reference.implicit import Tails
from monoincl.bridge.trees import Expression
from monoincl.graph.laws import Law, TableLaw
from monoincl.numerics.matrices import Array

# Independent tables with more combinations of rows than this are sampled.
_MOST_COMBINATIONS = 200_000


class Averager:
    """All expressions see the same `count` draws. `work` is what one more draw would cost."""

    _keeps_parameters, _most_combinations = False, _MOST_COMBINATIONS

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self.count, self.rng, self.work = count, rng, 0
        self._draws: dict[Law, list[Array]] = {}
        self._estimates: dict[int, Expression] = {}

    @property
    def sampled(self) -> bool:
        return bool(self._draws)

    def is_estimate(self, written: Expression) -> bool:
        """Whether an expression that was written out here depends on the draws."""
        return any(id(node) in self._estimates for node in trees.bottom_up([written]))

    def __call__(self, root: Expression) -> Expression:
        return trees.rebuild(tables_apart(root), self._written_out)

    def _written_out(self, node: Expression, args: list[Expression]) -> Expression | None:
        if isinstance(node, OptimalValue) and not _random_leaves(args):
            return self._batcher(1)(trees.copy_with(node, args), {})[0]
        if not isinstance(node, Expectation | TailMean):
            return None
        data, weights, drawn = self._outcomes(args[0])
        if not data:
            return args[0]
        batcher = self._batcher(weights.size)
        rows = cp.reshape(batcher(args[0], data), (weights.size, node.size), order="C")
        mean = weights @ rows if isinstance(node, Expectation) else Tails(rows, weights, node.level)
        if drawn:
            self.work += batcher.work
            self._estimates[id(mean)] = mean
        return cp.reshape(mean, node.shape, order="C")

    def _batcher(self, count: int) -> Batcher:
        return Batcher(count, keeps_parameters=self._keeps_parameters)

    def _outcomes(self, expr: Expression) -> tuple[dict[int, Batch], Array, bool]:
        return self._outcomes_of(_random_leaves([expr]))

    def _outcomes_of(self, leaves: list[RandomLeaf]) -> tuple[dict[int, Batch], Array, bool]:
        """Each leaf's values by its `id`, their probabilities, and whether they are draws."""
        if not leaves:
            return {}, np.ones(1), False
        tables, weights = self._scenarios(list(dict.fromkeys(leaf.draw.law for leaf in leaves)))
        data = {id(leaf): Batch(tables[leaf.draw.law][leaf.draw.position]) for leaf in leaves}
        return data, weights, tables is self._draws

    def _scenarios(self, laws: list[Law]) -> tuple[dict[Law, list[Any]], Array]:
        listed = [law for law in laws if isinstance(law, TableLaw)]
        lengths = [law.weights.size for law in listed]
        if len(listed) == len(laws) and math.prod(lengths) <= max(
            self._most_combinations, *lengths
        ):
            picks = list(zip(listed, np.indices(lengths).reshape(len(laws), -1), strict=True))
            weights = np.prod([law.weights[rows] for law, rows in picks], axis=0)
            return {law: [table[rows] for table in law.tables] for law, rows in picks}, weights
        for law in laws:
            if law not in self._draws:
                # Copies, because a sampler may fill the same arrays every time.
                self._draws[law] = [array.copy() for array in law.draw(self.rng, self.count)]
        return self._draws, np.full(self.count, 1 / self.count)


def _random_leaves(roots: list[Expression]) -> list[RandomLeaf]:
    return [node for node in trees.bottom_up(roots) if isinstance(node, RandomLeaf)]
