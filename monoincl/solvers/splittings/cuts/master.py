"""The master problem: the certain part, with a level above the cuts of each group and function."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.program.program import Program
from monoincl.program.stages.decomposition import Decomposition

# A cut that has not been binding in this many solves is dropped.
_PATIENCE = 20


@dataclass(frozen=True)
class Planes:
    """``intercepts + slopes x <= level``, for the entries x that are read.

    Function j of group g has the level ``g * functions + j``. A feasibility cut has the level -1,
    which stands for zero.
    """

    levels: Array
    slopes: Array
    intercepts: Array

    @staticmethod
    def none(width: int) -> Planes:
        return Planes(np.zeros(0, dtype=np.int64), np.zeros((0, width)), np.zeros(0))

    def __add__(self, other: Planes) -> Planes:
        pairs = ([getattr(each, f.name) for each in (self, other)] for f in fields(self))
        return Planes(*map(np.concatenate, pairs))

    def __getitem__(self, rows: Array) -> Planes:
        return Planes(self.levels[rows], self.slopes[rows], self.intercepts[rows])


@dataclass(frozen=True)
class Units:
    """Of each entry of the point, and of each function."""

    entries: Array
    functions: Array


class Minimum(NamedTuple):
    """`point` holds the multipliers too. `value` is that of the model, and so a lower bound over
    the whole domain, unless the box is `binding`."""

    point: Array
    element: Array
    value: float
    binding: bool


class Unsolved(NamedTuple):
    """`involved` marks the cuts that make it infeasible. Otherwise it has no known minimum."""

    infeasible: bool
    involved: Array | None = None


class Master:
    """`weights` are the groups' probabilities. Without any, only feasibility is modelled."""

    def __init__(
        self, program: Program, parts: Decomposition, units: Units, weights: Array
    ) -> None:
        self.program, self.parts, self.units, self.weights = program, parts, units, weights
        self.functions = 1 + parts.duals.size
        self.cuts, self._idle = Planes.none(parts.reads.size), np.zeros(0, dtype=np.int64)

    def add(self, cuts: Planes) -> None:
        self.cuts, self._idle = self.cuts + cuts, np.pad(self._idle, (0, cuts.levels.size))

    def heights(self, point: Array) -> Array:
        """The model's levels at a point, by group and function."""
        cuts, heights = self.cuts, np.full(self.weights.size * self.functions + 1, -np.inf)
        np.maximum.at(heights, cuts.levels, cuts.intercepts + cuts.slopes @ point[self.parts.reads])
        return heights[:-1].reshape(-1, self.functions)

    def minimum(self, center: Array, radius: float) -> Minimum | Unsolved:
        """Over the entries that lie within `radius` units of the center."""
        raise NotImplementedError

    def prune(self) -> Array:
        """Returns the cuts that were dropped."""
        dropped = (self._idle > _PATIENCE) & (self.cuts.levels >= 0)
        self.cuts, self._idle = self.cuts[~dropped], self._idle[~dropped]
        return np.flatnonzero(dropped)

    def _found(self, point: Array, prices: Array, basic: Array, binding: bool) -> Minimum:
        """`prices` are the cuts' multipliers, and `basic` marks those that have slack."""
        parts, program = self.parts, self.program
        self._idle = (self._idle + 1) * basic
        means, force = self.weights @ self.heights(point), program.certain.V(point).copy()
        force[parts.reads] += prices @ self.cuts.slopes
        force[parts.duals] -= parts.signs * means[1:]
        assert program.objective is not None
        return Minimum(point, -force, program.objective(point) + means[0], binding)
