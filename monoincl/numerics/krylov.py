"""Systems that are too large to factorize, by Krylov steps with Jacobi's preconditioner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from monoincl.numerics.factorization import Solve
from monoincl.numerics.matrices import Array, Matrix

_ACCURACY, _STEPS = 1e-3, 200
_ASYMMETRY = 1e-8
_LEAST_PIVOT = 1e-6  # of the median one. A multiplier has none.


@dataclass(frozen=True)
class AppliedSystem:
    """`rest` plus, in its leading block, `core` scaled by `units` on both sides.

    The core is as large as a buffer of draws, so it is neither copied nor transposed.
    """

    core: Matrix
    units: Array
    rest: Matrix

    def times(self, vector: Array, *, transposed: bool = False) -> Array:
        leading = self.units * vector[: self.units.size]
        image = vector @ self.rest if transposed else self.rest @ vector
        image[: leading.size] += self.units * (
            leading @ self.core if transposed else self.core @ leading
        )
        return image

    def diagonal(self) -> Array:
        diagonal = self.rest.diagonal().copy()
        diagonal[: self.units.size] += self.units**2 * self.core.diagonal()
        return diagonal

    def solver(self, *, transposed: bool = False) -> Solve:
        diagonal, shape = np.abs(self.diagonal()), self.rest.shape
        diagonal = np.where(diagonal > _LEAST_PIVOT * np.median(diagonal), diagonal, 1.0)
        operator = LinearOperator(
            shape, lambda vector: self.times(vector, transposed=transposed), dtype=float
        )
        jacobi = LinearOperator(shape, lambda right: right / diagonal, dtype=float)
        probe = np.random.default_rng(0).standard_normal(diagonal.size)
        image, mirrored = self.times(probe), self.times(probe, transposed=True)
        if np.linalg.norm(image - mirrored) <= _ASYMMETRY * np.linalg.norm(image):
            return lambda right: cg(operator, right, rtol=_ACCURACY, maxiter=_STEPS, M=jacobi)[0]
        return lambda right: gmres(
            operator, right, rtol=_ACCURACY, restart=_STEPS // 4, maxiter=4, M=jacobi
        )[0]
