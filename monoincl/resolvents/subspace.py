"""An affine subspace."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Polyhedron, Resolvent, whole_space


@dataclass(frozen=True)
class Subspace(Resolvent):
    """``rows x = levels``, which must be consistent. Rows may repeat."""

    joins: ClassVar[bool] = False
    rows: Array
    levels: Array
    _cache: list[tuple[Array, Array]] = field(default_factory=list)

    @property
    def name(self) -> str:
        return "affine subspace"

    @property
    def groups(self) -> Array:
        return np.array([self.rows.shape[1]])

    @property
    def one_step_per_group(self) -> bool:
        return False

    def __call__(self, point: Array, step: Array) -> Array:
        inverse = self.right_inverse(step)
        nearest = point - inverse @ (self.rows @ point - self.levels)
        return nearest - inverse @ (self.rows @ nearest - self.levels)

    def polyhedron(self) -> Polyhedron:
        free = whole_space(self.size), whole_space(self.levels.size)
        return Polyhedron(free[0], self.rows, self.levels, free[1])

    def jacobian(self, point: Array, step: Array) -> Matrix:
        return np.eye(point.size) - self.right_inverse(step) @ self.rows

    def right_inverse(self, step: Array) -> Array:
        """The least-norm one in the steps' metric. It depends only on their proportions."""
        shape = np.sqrt(step / step.max())
        for known, inverse in self._cache:
            if np.abs(known / shape - 1).max() < 1e-13:
                return inverse
        scaled = self.rows * shape
        lengths = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
        inverse = shape[:, None] * np.linalg.pinv(scaled / lengths[:, None], rcond=1e-13) / lengths
        self._cache[:] = [(shape, inverse), *self._cache[:2]]
        return inverse
