"""What a solver of second stages gives back."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from monoincl.numerics.matrices import Array


class Status(IntEnum):
    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    FAILED = 3
    UNTRIED = 4  # since enough earlier draws had no solution


@dataclass(frozen=True)
class Solutions:
    """One row for each θ. The solutions `y` and multipliers `z` are empty unless wanted."""

    status: Array
    values: Array
    slopes: Array
    bases: Array  # of objects: where the simplex method ended, or None
    y: Array
    z: Array

    @staticmethod
    def blank(count: int, width: int, shape: tuple[int, int] = (0, 0)) -> Solutions:
        """`shape` is that of the program's matrix."""
        status, bases = np.zeros(count, dtype=np.int8), np.empty(count, dtype=object)
        y, z = np.zeros((count, shape[1])), np.zeros((count, shape[0]))
        return Solutions(status, np.zeros(count), np.zeros((count, width)), bases, y, z)

    def put(self, rows: Any, found: Solutions) -> None:
        for name, array in vars(self).items():
            array[rows] = getattr(found, name)
