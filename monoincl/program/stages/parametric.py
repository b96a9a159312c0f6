"""A cone program whose data is affine in a vector θ."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from monoincl.errors import ModelError, SecondStageFailure
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.box import Box
from monoincl.resolvents.conic import nonnegative

# The graph holds finite numbers only, so this stands for an infinite limit in θ.
INFINITE = 1e200


@dataclass(frozen=True, eq=False)
class ParametricProgram:
    """Minimize ``y' hessian y / 2 + c'y + d`` with ``b - A y`` in the cones.

    With ``u = (θ, 1)``: c is ``costs u``, b is ``sides u``, d is ``constant'u``, and A is
    ``matrix`` plus ``θ[j] matrix_changes[j]`` for each j.
    """

    hessian: Matrix
    costs: Matrix
    matrix: Matrix
    matrix_changes: dict[int, Matrix]
    sides: Matrix
    constant: Array
    cones: list[Resolvent]
    names: list[tuple[str, int]]  # the pieces of θ, with their sizes
    has_random_matrix: bool  # and not one that only Parameters change

    def __post_init__(self) -> None:
        for name in ("hessian", "costs", "matrix", "sides"):
            object.__setattr__(self, name, mx.sparse(getattr(self, name)))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({field.name: state[field.name] for field in fields(self)})
        self.__post_init__()

    @property
    def width(self) -> int:
        return self.constant.size - 1

    @property
    def is_polyhedral(self) -> bool:
        return all(isinstance(cone, Box) for cone in self.cones)

    @property
    def is_linear(self) -> bool:
        return self.is_polyhedral and not self.hessian.nnz

    @cached_property
    def has_fixed_duals(self) -> bool:
        """Whether multipliers that are feasible for one θ are so for all."""
        return not self.has_random_matrix and not self.costs[:, :-1].nnz

    @cached_property
    def equalities(self) -> Array:
        return self._rows_where(lambda cone: cone.upper == 0)

    @cached_property
    def inequalities(self) -> Array:
        return self._rows_where(lambda cone: cone.upper > 0)

    def _rows_where(self, test: Any) -> Array:
        masks = [test(c) if isinstance(c, Box) else np.zeros(c.size, bool) for c in self.cones]
        return np.concatenate([np.zeros(0, dtype=bool), *masks])

    @cached_property
    def moving_entries(self) -> tuple[Array, Array, Matrix]:
        """The rows and columns of the entries of A that θ changes, and their values from u."""
        height, size = self.matrix.shape
        parts = {j: mx.entries(change) for j, change in self.matrix_changes.items()}
        flat = {j: rows.astype(np.int64) * size + cols for j, (rows, cols, _) in parts.items()}
        places = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *flat.values()]))
        rows, columns = np.unravel_index(places, (height, size))
        found = [
            (np.searchsorted(places, at), np.full(at.size, j), parts[j][2])
            for j, at in flat.items()
        ]
        if places.size:
            base = np.ravel(self.matrix[rows, columns])
            found.append((np.arange(places.size), np.full(places.size, self.width), base))
        return rows, columns, mx.sparse(mx.from_entries(found, (places.size, self.width + 1)))

    def matrix_at(self, theta: Array) -> Matrix:
        if not self.matrix_changes:
            return self.matrix
        rows, columns, values = self.moving_entries
        change = values @ np.append(theta, 0.0)
        return self.matrix + sp.csr_array((change, (rows, columns)), shape=self.matrix.shape)

    def slopes(self, y: Array, z: Array) -> Array:
        """The optimal value's gradient in θ, for each row of solutions y and multipliers z."""
        slopes = self.constant + y @ self.costs - z @ self.sides
        if self.matrix_changes:
            rows, columns, values = self.moving_entries
            slopes += (z[:, rows] * y[:, columns]) @ values
        return slopes[:, :-1]

    def without_infinite_limits(self, theta: Array) -> ParametricProgram:
        """A row whose side is infinite becomes ``0 <= 0``, so the others keep their places."""
        infinite = np.flatnonzero(np.abs(theta) >= INFINITE)
        signs = np.zeros(self.width + 1)
        signs[infinite] = np.sign(theta[infinite])
        limits = np.nan_to_num(self.sides[:, [-1]].toarray().ravel(), nan=-np.inf, posinf=np.inf)
        pushes = self.sides[:, :-1] @ signs[:-1] + np.sign(limits) * (np.abs(limits) >= INFINITE)
        if not infinite.size and not pushes.any():
            return self
        elsewhere = self.costs[:, infinite].nnz or self.matrix_changes.keys() & set(infinite)
        if elsewhere or (pushes < 0).any() or pushes[~self.inequalities].any():
            raise ModelError(
                "The second stage holds an infinite number that is not an upper limit of inf or a "
                "lower limit of -inf. Replace it."
            )
        kept = np.flatnonzero(pushes == 0)
        keep = sp.csr_array((np.ones(kept.size), (kept, kept)), shape=(pushes.size,) * 2)
        changes = {j: keep @ change for j, change in self.matrix_changes.items()}
        return replace(
            self, matrix=keep @ self.matrix, sides=keep @ self.sides, matrix_changes=changes
        )

    @cached_property
    def shiftable(self) -> Array:
        """The entries of θ that stand in the right-hand sides."""
        return np.flatnonzero(abs(self.sides[:, :-1]).sum(axis=0))

    def elastic(self, units: Array) -> ParametricProgram:
        """The least shift of the sides' θ that makes this feasible, in the max norm of `units`.

        That norm gives cuts with few terms. The last variables are the shifts, and their bound.
        """
        shifts, size = self.sides[:, self.shiftable], self.matrix.shape[1]
        count, reach = shifts.shape[1], np.tile(units[self.shiftable], 2)
        eye = sp.eye_array(count)
        limits = sp.block_array(
            [[sp.vstack([eye, -eye]), sp.csr_array(-reach[:, None])], [None, -sp.eye_array(1)]]
        )
        moves = sp.hstack([-shifts, sp.csr_array((shifts.shape[0], 1))])
        matrix, size = sp.block_array([[self.matrix, moves], [None, limits]]), size + count + 1
        costs = sp.csr_array(([1.0], ([size - 1], [self.width])), shape=(size, self.width + 1))

        def padded(part: Matrix, shape: tuple[int, int]) -> Matrix:
            rows, columns, values = mx.entries(part)
            return sp.csr_array((values, (rows, columns)), shape=shape)

        return replace(
            self,
            hessian=sp.csr_array((size, size)),
            costs=costs,
            matrix=matrix,
            matrix_changes={j: padded(m, matrix.shape) for j, m in self.matrix_changes.items()},
            sides=padded(self.sides, (matrix.shape[0], self.width + 1)),
            constant=np.zeros(self.width + 1),
            cones=[*self.cones, nonnegative(2 * count + 1)],
        )

    def failure(self, what: str, theta: Array, fix: str) -> SecondStageFailure:
        values = np.split(theta, np.cumsum([size for _, size in self.names])[:-1])
        draw = ", ".join(
            f"`{name}` = {np.array2string(value, precision=6, threshold=20)}"
            for (name, _), value in zip(self.names, values, strict=True)
        )
        return SecondStageFailure(f"The second stage {what} for the draw with {draw}. {fix}.")


def with_ones(thetas: Array) -> Array:
    return np.hstack([thetas, np.ones((len(thetas), 1))])
