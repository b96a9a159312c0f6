"""A user's function of a variable's value, as the solvers call it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.errors import ModelError
from monoincl.numerics.matrices import Array


@dataclass(frozen=True, eq=False)
class Callback:
    """It takes and gives flat arrays. The function gets a copy, and its results are checked."""

    function: Callable[..., Any]
    shape: tuple[int, ...]
    subject: str
    weight: float = 1.0

    def __call__(self, value: Array, *rest: Any) -> Array:
        result = self._numbers(self.function(value.reshape(self.shape).copy(), *rest))
        if result.shape != self.shape and (result.size, value.size) != (1, 1):
            by_draw = len(rest) == 2 and result.shape == (rest[1], *self.shape)
            raise ModelError(
                f"{self.subject} returned shape {result.shape}, but its variable has shape "
                f"{self.shape}. Return "
                + ("the mean over the draws." if by_draw else "an array of that shape.")
            )
        # The product is a new array, so the function may fill the same one every time.
        return self.weight * result.ravel()

    def _numbers(self, result: Any) -> Array:
        if isinstance(result, np.ndarray) and result.dtype == float:
            return np.asarray(result)
        if result is None:
            found = "None"
        elif isinstance(result, cp.Expression):
            found = "a CVXPY expression"
        else:
            try:
                if not np.iscomplexobj(result):
                    return np.asarray(result, dtype=float)
                found = "complex numbers"
            except (TypeError, ValueError):
                found = f"a {type(result).__name__} that is not an array of numbers"
        raise ModelError(
            f"{self.subject} returned {found}. Return a real NumPy array of shape {self.shape}."
        )
