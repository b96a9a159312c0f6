"""Atoms over a batch of draws that are defined by a minimization: CVaR and recourse."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge.extensions import _Extension
from monoincl.bridge.reference.values import NoReference, solve
from monoincl.bridge.trees import Expression
from monoincl.numerics.matrices import Array

# An expression in new variables, and the constraints on them.
Lifted = tuple[Expression, list[Any]]


class Implicit(_Extension):
    """A convex atom. Its value is the least that `lifted` can take."""

    def lifted(self, args: list[Expression]) -> Lifted:
        raise NotImplementedError

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False


class Tails(Implicit):
    """The CVaR of each column of `losses`, whose rows have the probabilities `weights`."""

    def __init__(self, losses: Expression, weights: Array, level: float) -> None:
        self.weights, self.level = weights, level
        super().__init__(losses)

    def get_data(self) -> list[Any]:
        return [self.weights, self.level]

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape[1:]

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def is_incr(self, idx: int) -> bool:
        return True

    def _worst_case(self, losses: Array) -> Array:
        order, shares = np.argsort(-losses, axis=0), np.empty(losses.shape)
        filled = np.minimum(np.cumsum(self.weights[order], axis=0) / (1 - self.level), 1.0)
        np.put_along_axis(shares, order, np.diff(filled, axis=0, prepend=0.0), axis=0)
        return shares

    def numeric(self, values: list[Any]) -> Any:
        return (self._worst_case(values[0]) * values[0]).sum(axis=0)

    def _grad(self, values: list[Any]) -> list[Any]:
        return [sp.block_diag([column[:, None] for column in self._worst_case(values[0]).T])]

    def lifted(self, args: list[Expression]) -> Lifted:
        threshold = cp.Variable((1, self.size))
        excess = cp.pos(args[0] - np.ones((self.weights.size, 1)) @ threshold)
        tails = threshold[0] + self.weights @ excess / (1 - self.level)
        return cp.pos(tails) if self.is_nonneg() else tails, []


class SecondStages(Implicit):
    """The optimal value of each of `count` second stages, which `build` writes out."""

    def __init__(self, *args: Any) -> None:
        *inputs, self.build, self.count = args
        super().__init__(*inputs)

    build: Callable[[list[Expression]], Lifted]

    def get_data(self) -> list[Any]:
        return [self.build, self.count]

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.count,)

    def is_convex(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Any]) -> Any:
        costs, constraints = self.build([cp.Constant(value) for value in values])
        status = solve(cp.Problem(cp.Minimize(cp.sum(costs) / self.count), constraints))
        return costs.value if status.startswith(cp.OPTIMAL) else np.full(self.count, np.nan)

    def _grad(self, values: list[Any]) -> list[Any]:
        raise NoReference("a second stage stands where its value is not minimized")

    def slope(self, values: list[Any], position: int, weights: Array) -> Array:
        """The gradient of ``⟨weights, self⟩`` in one argument, from the second stages' duals."""
        if weights.min() < 0 < weights.max():
            self._grad(values)
        free = [cp.Variable(arg.shape) for arg in self.args]
        ties = [copy == value for copy, value in zip(free, values, strict=True)]
        costs, constraints = self.build(free)
        total = np.abs(weights).sum() or 1.0
        status = solve(cp.Problem(cp.Minimize(np.abs(weights) @ costs / total), constraints + ties))
        if not status.startswith(cp.OPTIMAL):
            raise NoReference("a second stage has no solution")
        return -np.sum(weights) * np.reshape(ties[position].dual_value, free[position].shape)

    def lifted(self, args: list[Expression]) -> Lifted:
        return self.build(args)
