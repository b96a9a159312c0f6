"""Functions of a matrix's spectrum: apply a resolvent to the eigenvalues or singular values.

This gives the PSD cone, ``-log_det``, and the nuclear and spectral norms and their balls.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import LARGEST_JACOBIAN, Resolvent


@dataclass(frozen=True)
class OfEigenvalues(Resolvent):
    """On symmetric matrices of one order, packed as in `symmetric_packing`."""

    title: str
    order: int
    spectrum: Resolvent

    @property
    def name(self) -> str:
        return self.title

    @cached_property
    def groups(self) -> Array:
        return np.full(self.spectrum.size // self.order, self.order * (self.order + 1) // 2)

    @cached_property
    def _packing(self) -> Matrix:
        return mx.symmetric_packing(self.order)

    def __call__(self, point: Array, step: Array) -> Array:
        if not np.isfinite(point).all():
            return point
        values, vectors = self._decomposed(point)
        moved = self.spectrum(values.ravel(), self._steps(step)).reshape(len(values), 1, -1)
        rebuilt = (vectors * moved) @ vectors.transpose(0, 2, 1)
        return (self._packing @ rebuilt.reshape(len(values), -1).T).T.ravel()

    def jacobian(self, point: Array, step: Array) -> Matrix:
        """In the eigenbasis: divided differences off the diagonal, the spectrum's own on it."""
        groups, order = self.groups, self.order
        if groups @ groups > LARGEST_JACOBIAN or not np.isfinite(point).all():
            raise mx.TooDense
        (values, vectors), steps = self._decomposed(point), self._steps(step)
        moved = self.spectrum(values.ravel(), steps).reshape(values.shape)
        inner = np.zeros((len(values), order, order))
        rows, columns, slopes = mx.entries(self.spectrum.jacobian(values.ravel(), steps))
        inner[rows // order, rows % order, columns % order] = slopes

        i, j = np.triu_indices(order)
        gaps = values[:, i] - values[:, j]
        apart = np.abs(gaps) > 1e-9 * np.abs(values).max(axis=1, keepdims=True)
        ratios = (moved[:, i] - moved[:, j]) / np.where(apart, gaps, 1.0)
        ratios = np.where(apart, ratios, inner[:, i, i] - inner[:, i, j])
        lengths = np.where(i == j, np.sqrt(0.5), 1.0)
        left, right = vectors[:, i], vectors[:, j]
        basis = left[..., i] * right[..., j] + left[..., j] * right[..., i]
        basis *= lengths[:, None] * lengths
        images = basis * ratios[:, None]
        images[..., i == j] = basis[..., i == j] @ inner
        blocks = images @ basis.transpose(0, 2, 1)
        return blocks[0] if len(blocks) == 1 else mx.tidy(mx.sparse(sp.block_diag(blocks)))

    @cached_property
    def _unpacking(self) -> Matrix:
        return mx.transpose(self._packing)

    def _decomposed(self, point: Array) -> tuple[Array, Array]:
        flat = self._unpacking @ point.reshape(self.groups.size, -1).T
        return np.linalg.eigh(flat.T.reshape(-1, self.order, self.order))

    def _steps(self, step: Array) -> Array:
        return np.repeat(step[:: self.groups[0]], self.order)


@dataclass(frozen=True)
class OfSingularValues(Resolvent):
    joins: ClassVar[bool] = False
    title: str
    shape: tuple[int, int]
    spectrum: Resolvent

    @property
    def name(self) -> str:
        return self.title

    @property
    def groups(self) -> Array:
        return np.array([self.shape[0] * self.shape[1]])

    def __call__(self, point: Array, step: Array) -> Array:
        if not np.isfinite(point).all():
            return point
        left, values, right = np.linalg.svd(point.reshape(self.shape), full_matrices=False)
        return ((left * self.spectrum(values, step[: values.size].copy())) @ right).ravel()
