"""Adaptive variables written out over some draws, in plain CVXPY."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import adaptive, trees
from monoincl.bridge.extensions import Adaptive, Expectation, RandomLeaf, TailMean
from monoincl.bridge.linearity import tables_apart
from monoincl.bridge.reference.averages import Averager
from monoincl.bridge.reference.batches import Batch, Batcher
from monoincl.bridge.reference.implicit import Tails
from monoincl.bridge.reference.values import NoReference
from monoincl.bridge.trees import Expression, Label
from monoincl.graph.laws import TableLaw
from monoincl.numerics.matrices import Array


class Scenarios:
    """`copies` holds a flat variable for each adaptive one, draw by draw, by the latter's id.

    `fixed` replaces nodes by their `id`. With `neutral`, each CVaR is taken for a mean.
    """

    def __init__(
        self,
        variables: Sequence[Adaptive],
        draws: Mapping[RandomLeaf, Array],
        weights: Array,
        fixed: Mapping[int, Expression],
        *,
        neutral: bool,
    ) -> None:
        self._variables, self.weights, self._fixed = variables, weights, fixed
        self._neutral = neutral
        self.copies = {
            v.id: cp.Variable(weights.size * v.size, nonneg=v.is_nonneg(), name=v.name())
            for v in variables
        }
        self._leaves = {id(leaf): Batch(rows) for leaf, rows in draws.items()}
        self._leaves |= {id(v): Batch(self.copies[v.id]) for v in variables}

    def averaged(self, root: Expression) -> Expression:
        """With each mean and CVaR over these draws written out."""

        def rule(node: Any, args: list[Any]) -> Expression | None:
            if not isinstance(node, Expectation | TailMean):
                return self._fixed.get(id(node))
            leaves = [n for n in trees.bottom_up(args) if isinstance(n, RandomLeaf | Adaptive)]
            if not leaves or not all(id(leaf) in self._leaves for leaf in leaves):
                return None
            if all(isinstance(n, RandomLeaf) and isinstance(n.draw.law, TableLaw) for n in leaves):
                # Nothing adapts here, so every row counts, also one that these draws miss.
                summed = Averager(1, np.random.default_rng(0))
                written = summed(Expectation(args[0]) if self._neutral else node.copy(args))
                if not summed.sampled:
                    return written
            rows = cp.reshape(self._flat(args[0]), (self.weights.size, node.size), order="C")
            is_mean = self._neutral or isinstance(node, Expectation)
            mean = self.weights @ rows if is_mean else Tails(rows, self.weights, node.level)
            return cp.reshape(mean, node.shape, order="C")

        return trees.rebuild(tables_apart(root), rule)

    def each(self, root: Expression) -> Expression:
        """Its entries in every draw, flat."""
        return self._flat(self.averaged(root))

    def _flat(self, root: Expression) -> Expression:
        return Batcher(self.weights.size)(root, self._leaves)

    def each_constraint(self, constraint: Any) -> Any:
        if type(constraint).__name__ not in ("Equality", "Inequality"):
            raise NoReference(f"`{Label(constraint)}` cannot be written out draw by draw")
        zeros = np.zeros(constraint.expr.shape)
        sides = [arg if arg.shape == zeros.shape else arg + zeros for arg in constraint.args]
        return type(constraint)(*map(self.each, sides))

    def attributes(self) -> list[Any]:
        found = []
        for variable in self._variables:
            used = {key for key, on in variable.attributes.items() if on}
            if used - {"nonneg", "nonpos", "pos", "neg", "bounds"}:
                raise NoReference(f"the attributes of `{variable.name()}` cannot be written out")
            found += [variable <= 0] if variable.is_nonpos() else []
            sides = variable.attributes.get("bounds") or (None, None)
            for sign, side in zip((-1, 1), sides, strict=True):
                if side is not None and (adaptive.limits(variable) or np.isfinite(side).any()):
                    found.append(sign * variable <= sign * side)
        return [self.each_constraint(constraint) for constraint in found]
