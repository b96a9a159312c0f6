"""Functions of a matrix's spectrum: apply a resolvent to the eigenvalues or singular values.

This gives the PSD cone, ``-log_det``, and the nuclear and spectral norms and their balls.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Resolvent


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
        count, order = self.groups.size, self.order
        matrices = (point.reshape(count, -1) @ self._packing).reshape(count, order, order)
        values, vectors = np.linalg.eigh(matrices)
        steps = np.repeat(step[:: self.groups[0]], order)
        moved = self.spectrum(values.ravel(), steps).reshape(count, 1, order)
        rebuilt = (vectors * moved) @ vectors.transpose(0, 2, 1)
        return (rebuilt.reshape(count, -1) @ self._packing.T).ravel()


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
