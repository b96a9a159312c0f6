"""The optimal value of a second stage, as a kernel of the numbers θ that it depends on."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import cached_property

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from monoincl.errors import SecondStageFailure
from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Kernel
from monoincl.graph.products import multiply
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.pivoting import Tableau
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.box import Box
from monoincl.resolvents.conic import clarabel_cones, clarabel_settings

# Beyond this many rows and variables, dense pivots cost more than a sparse solver's whole solve.
_LARGEST_TABLEAU = 1200


@dataclass(frozen=True, eq=False)
class ParametricProgram:
    """Minimize ``y' hessian y / 2 + c'y + d`` with ``b - A y`` in the cones.

    With ``u = (θ, 1)``: c is ``costs u``, b is ``sides u``, d is ``constant'u``, and A is
    ``matrix`` plus ``θ[j] matrix_changes[j]`` for each j.
    """

    hessian: Matrix
    costs: Array
    matrix: Matrix
    matrix_changes: dict[int, Matrix]
    sides: Array
    constant: Array
    cones: list[Resolvent]
    names: list[tuple[str, int]]  # the pieces of θ, with their sizes
    has_random_matrix: bool  # and not one that only Parameters change

    @property
    def width(self) -> int:
        return self.constant.size - 1

    @property
    def is_polyhedral(self) -> bool:
        return all(isinstance(cone, Box) for cone in self.cones)

    def matrix_at(self, theta: Array) -> Matrix:
        return sum((theta[j] * change for j, change in self.matrix_changes.items()), self.matrix)

    def solve(self, theta: Array) -> Array:
        """The value and then the gradient in θ, for one θ, by Clarabel."""
        u = np.append(theta, 1.0)
        order, cones = clarabel_cones(self.cones)
        upper = self._upper_hessian
        data = upper, self.costs @ u, self._ordered_matrix_at(theta), (self.sides @ u)[order]
        solver = clarabel.DefaultSolver(*data, cones, clarabel_settings(1e-9))
        found = solver.solve()
        if "Solved" not in str(found.status):
            raise self._failure(str(found.status), theta)
        gradient = self.constant + found.x @ self.costs - found.z @ self.sides[order]
        return np.append(found.obj_val + self.constant @ u, gradient[:-1])

    @cached_property
    def _upper_hessian(self) -> Matrix:
        return sp.triu(self.hessian, format="csc")

    @cached_property
    def _pattern(self) -> tuple[Matrix, Array]:
        """The matrix's pattern in Clarabel's order, and its entries as a function of u."""
        order = clarabel_cones(self.cones)[0]
        parts = {j: part[order] for j, part in {**self.matrix_changes, -1: self.matrix}.items()}
        pattern = sp.csc_array(sum(abs(part) for part in parts.values()))
        at = pattern.tocoo()
        entries = np.zeros((at.nnz, self.width + 1))
        for j, part in parts.items():
            entries[:, j] = np.ravel(part[at.row, at.col]) if at.nnz else 0.0
        return pattern, entries

    def _ordered_matrix_at(self, theta: Array) -> Matrix:
        # Sparse arithmetic for each draw would cost more than Clarabel's solve.
        pattern, entries = self._pattern
        matrix = copy.copy(pattern)
        matrix.data = entries @ np.append(theta, 1.0)
        return matrix

    def _failure(self, status: str, theta: Array) -> SecondStageFailure:
        values = np.split(theta, np.cumsum([size for _, size in self.names])[:-1])
        draw = ", ".join(
            f"`{name}` = {np.array2string(value, precision=6, threshold=20)}"
            for (name, _), value in zip(self.names, values, strict=True)
        )
        what, fix = f"could not be solved ({status})", "Rescale its data"
        if "PrimalInfeasible" in status:
            what, fix = "is infeasible", "Add a penalized slack, or constrain the first stage"
        elif "DualInfeasible" in status:
            what, fix = "is unbounded", "Bound its variables"
        return SecondStageFailure(f"The second stage {what} for the draw with {draw}. {fix}.")


@dataclass(frozen=True, eq=False)
class SecondStage(Kernel):
    name = "recourse"
    curvature = 1
    smooth = False
    program: ParametricProgram
    _tableaus: dict[bytes, list[Tableau]] = field(default_factory=dict)
    _latest: list[Array] = field(default_factory=list)

    def size(self, sizes: list[int]) -> int:
        return sizes[0] // self.program.width

    def value(self, *args: Array) -> Array:
        return self.solve(args[0])[..., 0]

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        slopes = algebra.apply(SecondStageSlopes(self), atom.args[0])
        return multiply(algebra.repeat(adjoint, self.program.width), slopes)

    def solve(self, values: Array) -> Array:
        """Value and gradient along a new last axis. The two are asked for one after the other."""
        thetas = np.ascontiguousarray(values.reshape(-1, self.program.width))
        latest = list(self._latest)
        if not (latest and np.array_equal(latest[0], thetas)):
            self._latest[:] = latest = [thetas.copy(), self._solve_all(thetas)]
        return latest[1].reshape(*values.shape[:-1], -1, self.program.width + 1)

    def _solve_all(self, thetas: Array) -> Array:
        results = np.zeros((len(thetas), thetas.shape[1] + 1))
        if not np.isfinite(thetas).all():
            return results * np.nan
        unsolved = np.ones(len(thetas), dtype=bool)
        if blocks := [] if self.program.has_random_matrix else self._blocks_at(thetas[0]):
            constant = self.program.constant
            results[:, 0], results[:, 1:] = thetas @ constant[:-1] + constant[-1], constant[:-1]
            unsolved = np.any([block.add_to(results, thetas) for block in blocks], axis=0)
        for index in np.flatnonzero(unsolved):
            results[index] = self.program.solve(thetas[index])
        return results

    @property
    def cost(self) -> float:
        """The work of one solve, counted in numbers read."""
        blocks = (
            [] if self.program.has_random_matrix else self._blocks_at(np.ones(self.program.width))
        )
        if not blocks:
            return 3e5 + 3e3 * self.program.matrix.nnz
        return sum(block.table.size * (1 + len(block.table) / 30) for block in blocks)

    def _blocks_at(self, theta: Array) -> list[Tableau]:
        key = theta[list(self.program.matrix_changes)].tobytes()
        if (blocks := self._tableaus.get(key)) is None:
            blocks = self._split(self.program.matrix_at(theta))
            self._tableaus.clear()
            self._tableaus[key] = blocks
        return blocks

    def _split(self, matrix: Matrix) -> list[Tableau]:
        """Parts that share no variable are far cheaper apart. Empty where pivoting cannot serve."""
        program = self.program
        if not program.is_polyhedral:
            return []
        pattern = abs(matrix)
        count, labels = connected_components(pattern.T @ pattern + abs(program.hessian))
        row_labels = labels[np.ravel(pattern.argmax(axis=1)) if pattern.shape[0] else []]
        if np.bincount(np.append(labels, row_labels)).max() > _LARGEST_TABLEAU:
            return []
        equal = np.concatenate([np.zeros(0), *(cone.domain()[1] for cone in program.cones)]) == 0
        blocks = []
        for label in range(count):
            rows, columns = np.flatnonzero(row_labels == label), np.flatnonzero(labels == label)
            blocks.append(
                Tableau(
                    program.hessian[columns][:, columns].toarray(),
                    program.costs[columns],
                    matrix[rows][:, columns].toarray(),
                    program.sides[rows],
                    equal[rows],
                )
            )
        return blocks


@dataclass(frozen=True)
class SecondStageSlopes(Kernel):
    name = "recourse multipliers"
    smooth = False
    jumps = True
    stage: SecondStage

    def value(self, *args: Array) -> Array:
        return self.stage.solve(args[0])[..., 1:].reshape(args[0].shape)
