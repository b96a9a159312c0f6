"""Small polyhedral second stages, as one dense tableau for each part that stands alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from monoincl.numerics.matrices import Array
from monoincl.program.pivoting import Tableau
from monoincl.program.stages.parametric import ParametricProgram
from monoincl.program.stages.solutions import Solutions

# Beyond this many rows and variables in one part, HiGHS and Clarabel measure faster.
_LARGEST_LINEAR, _LARGEST_QUADRATIC = 160, 220


@dataclass(frozen=True)
class Tableaus:
    constant: Array
    blocks: list[Tableau]

    @staticmethod
    def of(program: ParametricProgram, theta: Array) -> Tableaus | None:
        """None where pivoting cannot serve, or would be slower."""
        if not program.is_polyhedral or program.has_random_matrix:
            return None
        matrix = program.matrix_at(theta)
        pattern = abs(matrix)
        count, labels = connected_components(pattern.T @ pattern + abs(program.hessian))
        row_labels = labels[np.ravel(pattern.argmax(axis=1)) if pattern.shape[0] else []]
        largest = _LARGEST_LINEAR if program.is_linear else _LARGEST_QUADRATIC
        if np.bincount(np.append(labels, row_labels)).max() > largest:
            return None
        blocks = []
        for label in range(count):
            rows, columns = np.flatnonzero(row_labels == label), np.flatnonzero(labels == label)
            blocks.append(
                Tableau(
                    program.hessian[columns][:, columns].toarray(),
                    program.costs[columns].toarray(),
                    matrix[rows][:, columns].toarray(),
                    program.sides[rows].toarray(),
                    program.equalities[rows],
                )
            )
        return Tableaus(program.constant, blocks)

    @property
    def cost(self) -> float:
        return sum(block.table.size * (2 + len(block.table) / 12) for block in self.blocks)

    def solve(self, thetas: Array, found: Solutions) -> Array:
        """Fill in values and slopes. Returns the draws that are left unsolved."""
        results = np.empty((len(thetas), self.constant.size))
        results[:, 0] = thetas @ self.constant[:-1] + self.constant[-1]
        results[:, 1:] = self.constant[:-1]
        unsolved = np.any([block.add_to(results, thetas) for block in self.blocks], axis=0)
        found.values[:], found.slopes[:] = results[:, 0], results[:, 1:]
        return np.flatnonzero(unsolved)
