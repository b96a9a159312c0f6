"""Scalar functions of matrices and vectors, with their gradients, for a whole stack at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from monoincl.numerics.matrices import Array

# The values, and the gradients in each argument. Every array has the batch axis in front.
Evaluation = tuple[Array, list[Array]]


@dataclass(frozen=True)
class MatrixFunction:
    evaluate: Callable[..., Evaluation]
    kinked: bool


def _of_eigenvalues(
    matrices: Array, values_and_slopes: Callable[[Array], Evaluation]
) -> Evaluation:
    spectrum, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    values, (slopes,) = values_and_slopes(spectrum)
    return values, [(vectors * slopes[:, None]) @ vectors.mT]


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


def _log_det(matrices: Array) -> Evaluation:
    return _of_eigenvalues(matrices, lambda s: (np.log(s).sum(axis=1), [1 / _positive(s)]))


def _trace_of_inverse(matrices: Array) -> Evaluation:
    return _of_eigenvalues(matrices, lambda s: ((1 / _positive(s)).sum(1), [-(_positive(s) ** -2)]))


def _largest_eigenvalue(matrices: Array) -> Evaluation:
    return _of_eigenvalues(matrices, lambda s: (s[:, -1], [np.eye(s.shape[1])[-1:]]))


def _nuclear_norm(matrices: Array) -> Evaluation:
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    return values.sum(axis=1), [left @ right]


def _spectral_norm(matrices: Array) -> Evaluation:
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    return values[:, 0], [left[:, :, :1] @ right[:, :1]]


def _matrix_fraction(columns: Array, matrices: Array) -> Evaluation:
    columns = columns.reshape(*matrices.shape[:2], -1)
    _, (inverses,) = _log_det(matrices)
    solved = inverses @ columns
    return (columns * solved).sum(axis=(1, 2)), [2 * solved, -solved @ solved.mT]


def _geometric_mean(weights: Array, vectors: Array) -> Evaluation:
    vectors = vectors.reshape(len(vectors), -1)
    values = np.exp(np.log(vectors) @ weights)
    return values, [values[:, None] * weights / vectors]


def geometric_mean(weights: Array) -> MatrixFunction:
    return MatrixFunction(partial(_geometric_mean, weights), kinked=False)


FUNCTIONS = {
    "log_det": MatrixFunction(_log_det, kinked=False),
    "tr_inv": MatrixFunction(_trace_of_inverse, kinked=False),
    "matrix_frac": MatrixFunction(_matrix_fraction, kinked=False),
    "lambda_max": MatrixFunction(_largest_eigenvalue, kinked=True),
    "normNuc": MatrixFunction(_nuclear_norm, kinked=True),
    "sigma_max": MatrixFunction(_spectral_norm, kinked=True),
}
