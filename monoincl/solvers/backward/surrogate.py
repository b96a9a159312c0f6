"""Exact models that stand in for a sampled one."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.stopping.residual import Exact


class StandIn:
    def __init__(self, certain: Exact) -> None:
        self.certain, self.T = certain, certain.T
        self.size, self.is_dual = certain.size, certain.is_dual

    def evaluation_cost(self) -> float:
        return self.certain.evaluation_cost() + 10_000


class Surrogate(StandIn):
    """The random part is replaced by ``value + slope (x - center)``."""

    def __init__(self, certain: Exact, center: Array, value: Array, slope: Matrix) -> None:
        super().__init__(certain)
        self.affine, self.center, self.value, self.slope = certain.affine, center, value, slope

    def V(self, point: Array, /) -> Array:
        return self.certain.V(point) + self.value + self.slope @ (point - self.center)

    def jacobian(self, point: Array) -> Matrix:
        return mx.add([self.certain.jacobian(point), self.slope])

    def magnitude(self, point: Array) -> Array:
        return self.certain.magnitude(point) + self._constant

    @cached_property
    def _constant(self) -> Array:
        """What is left by rounding alone would pass for a tiny datum, and upset the scaling."""
        constant = np.abs(self.value - self.slope @ self.center)
        return constant * (constant > 1e-9 * (abs(self.slope) @ np.abs(self.center)))


class FixedSample(StandIn):
    """The random part is replaced by its mean over draws that stay the same."""

    affine = False

    def __init__(self, certain: Exact, mean: Callable[[Array], Array], forces: Array) -> None:
        super().__init__(certain)
        self.mean, self.forces = mean, forces

    def V(self, point: Array, /) -> Array:
        return self.certain.V(point) + self.mean(point)

    def jacobian(self, point: Array) -> Matrix:
        raise mx.TooDense

    def magnitude(self, point: Array) -> Array:
        return self.certain.magnitude(point) + self.forces
