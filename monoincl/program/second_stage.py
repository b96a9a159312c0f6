"""The optimal value of a second stage, as a kernel of the numbers θ that it depends on."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Kernel
from monoincl.graph.products import multiply
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.stages.batches import StageSolver
from monoincl.program.stages.parametric import INFINITE, ParametricProgram
from monoincl.program.stages.solutions import Solutions, Status

_FAILURES = {
    Status.INFEASIBLE: ("is infeasible", "Add a penalized slack, or constrain the first stage"),
    Status.UNBOUNDED: ("is unbounded", "Bound its variables"),
    Status.FAILED: ("could not be solved", "Rescale its data"),
}


@dataclass(frozen=True, eq=False)
class SecondStage(Kernel):
    """Unless it is `jointly_convex`, its `curvature` holds only for θ that moves the sides."""

    name = "recourse"
    curvature = 1
    smooth = False
    program: ParametricProgram
    jointly_convex: bool = True
    _solvers: dict[bytes, StageSolver] = field(default_factory=dict)
    _latest: list[Array] = field(default_factory=list)

    def size(self, sizes: list[int]) -> int:
        return sizes[0] // self.program.width

    def value(self, *args: Array) -> Array:
        return self.solve(args[0])[..., 0]

    def pullback(self, atom: Atom, position: int, adjoint: Affine) -> Affine:
        slopes = algebra.apply(SecondStageSlopes(self), atom.args[0])
        return multiply(algebra.repeat(adjoint, self.program.width), slopes)

    def solve(self, values: Array) -> Array:
        """Value and gradient along a new last axis. The two are asked for one after the other."""
        thetas = np.ascontiguousarray(values.reshape(-1, self.program.width))
        latest = list(self._latest)
        if not (latest and np.array_equal(latest[0], thetas)):
            results = np.full((len(thetas), self.program.width + 1), np.nan)
            if np.isfinite(thetas).all():
                found = self.solutions(thetas)
                results[:, 0], results[:, 1:] = found.values, found.slopes
            self._latest[:] = latest = [thetas.copy(), results]
        return latest[1].reshape(*values.shape[:-1], -1, self.program.width + 1)

    def solutions(self, thetas: Array, *, whole: bool = False) -> Solutions:
        """Raises `SecondStageFailure` unless every θ has a solution."""
        found = self.solver(thetas[0]).solve(thetas, whole=whole)
        self.require_solved(found.status, thetas)
        return found

    def require_solved(self, status: Array, thetas: Array) -> None:
        for row in np.flatnonzero(status)[:1]:
            what, fix = _FAILURES[status[row]]
            raise self.program.failure(what, thetas[row], fix)

    def solver(self, theta: Array) -> StageSolver:
        """For the values that the Parameters have in this θ."""
        fixed = np.where(np.abs(theta) >= INFINITE, theta, 0.0)
        if not self.program.has_random_matrix:
            at = list(self.program.matrix_changes)
            fixed[at] = theta[at]
        if (solver := self._solvers.get(key := fixed.tobytes())) is None:
            self._solvers.clear()
            solver = self._solvers[key] = StageSolver(self.program, fixed)
        return solver

    @property
    def cost(self) -> float:
        """The work of one solve, counted in numbers read."""
        known = list(self._solvers.values())
        return (known[0] if known else self.solver(np.ones(self.program.width))).cost


@dataclass(frozen=True)
class SecondStageSlopes(Kernel):
    name = "recourse multipliers"
    smooth = False
    jumps = True
    stage: SecondStage

    def value(self, *args: Array) -> Array:
        return self.stage.solve(args[0])[..., 1:].reshape(args[0].shape)


@dataclass(frozen=True, eq=False)
class SecondStageReading(Kernel):
    """A linear function of a second stage's solution and multipliers, side by side."""

    name = "recourse solution"
    smooth = False
    jumps = True
    stage: SecondStage
    reading: Matrix

    def size(self, sizes: list[int]) -> int:
        return self.stage.size(sizes) * self.reading.shape[0]

    def value(self, *args: Array) -> Array:
        # Draws from a table repeat.
        thetas = args[0].reshape(-1, self.stage.program.width)
        thetas, copies = np.unique(thetas, axis=0, return_inverse=True)
        found = self.stage.solutions(thetas, whole=True)
        read = np.hstack([found.y, found.z]) @ self.reading.T
        return read[copies.ravel()].reshape(*args[0].shape[:-1], -1)
