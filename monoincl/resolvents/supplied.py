"""A resolvent that the user supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.resolvents.base import Resolvent


@dataclass(frozen=True)
class Supplied(Resolvent):
    joins: ClassVar[bool] = False
    function: Callable[[Array, float], Array]
    width: int
    weight: float
    strong_monotonicity: float = 0.0

    @property
    def name(self) -> str:
        return "supplied resolvent"

    @property
    def groups(self) -> Array:
        return np.array([self.width])

    def __call__(self, point: Array, step: Array) -> Array:
        return self.function(point, self.weight * float(step[0]))
