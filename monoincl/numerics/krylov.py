"""Systems that are too large to factorize, by Krylov steps with Jacobi's preconditioner."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from monoincl.numerics.factorization import Solve
from monoincl.numerics.matrices import Array, Matrix

_ACCURACY, _STEPS = 1e-3, 200
_ASYMMETRY = 1e-8
_LEAST_PIVOT = 1e-6  # of the median one. A multiplier has none.


def krylov_solver(matrix: Matrix) -> Solve:
    diagonal = np.abs(matrix.diagonal())
    diagonal = np.where(diagonal > _LEAST_PIVOT * np.median(diagonal), diagonal, 1.0)
    operator = LinearOperator(matrix.shape, matrix.dot, dtype=float)
    jacobi = LinearOperator(matrix.shape, lambda right: right / diagonal, dtype=float)
    probe = np.random.default_rng(0).standard_normal(diagonal.size)
    image = matrix @ probe
    symmetric = np.linalg.norm(image - probe @ matrix) <= _ASYMMETRY * np.linalg.norm(image)

    def solve(right: Array) -> Array:
        if symmetric:
            return cg(operator, right, rtol=_ACCURACY, maxiter=_STEPS, M=jacobi)[0]
        return gmres(operator, right, rtol=_ACCURACY, restart=_STEPS // 4, maxiter=4, M=jacobi)[0]

    return solve
