"""A convex quadratic form."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.resolvents.base import Resolvent


@dataclass(frozen=True)
class Quadratic(Resolvent):
    """``x' hessian x / 2``. One eigendecomposition serves every step."""

    joins: ClassVar[bool] = False
    hessian: Array

    def __post_init__(self) -> None:
        vars(self).update(strong_monotonicity=max(0.0, float(self._spectrum[0][0])))

    @property
    def name(self) -> str:
        return "quadratic"

    @property
    def groups(self) -> Array:
        return np.array([len(self.hessian)])

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.hessian)

    def __call__(self, point: Array, step: Array) -> Array:
        values, vectors = self._spectrum
        return vectors @ (point @ vectors / (1 + step[0] * values))

    def jacobian(self, point: Array, step: Array) -> Array:
        values, vectors = self._spectrum
        return vectors / (1 + step[0] * values) @ vectors.T
