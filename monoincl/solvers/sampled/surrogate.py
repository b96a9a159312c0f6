"""Exact models that stand in for a sampled one."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factorization import Factorizer
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.backward.semismooth import normal_system
from monoincl.solvers.driver import Run
from monoincl.solvers.pieces import Auto
from monoincl.solvers.situation import Solved
from monoincl.solvers.stopping.residual import Exact, LocalScale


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

    def solve(self, run: Run, start: Array, pieces: Auto, enough: float = 0.0) -> Solved:
        """Stops at the first step whose residual is below `enough`."""
        # A second stage may be feasible only where the first stage's constraints hold exactly.
        exacting = run.program.random is not None and run.program.random.second_stages
        tol = 1e-9 if exacting else min(1e-5, 0.01 * run.tol or 1e-7)
        from monoincl.solvers.auto import solve_inner

        return solve_inner(run, self, start, tol if exacting else max(tol, enough))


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


def answer_errors(local: LocalScale, point: Array, element: Array, noises: Array) -> Array:
    """How the solution moves, to first order, when each row of `noises` is added to ``V``."""
    units = local.units
    try:
        jacobian = local.model.jacobian(point)
        system, slopes = normal_system(
            local.model.T, jacobian, point + units**2 * element, 1e-12, units
        )
    except mx.TooDense:
        return noises * np.nan
    solve = Factorizer(system)(system)
    return np.array([-units * (slopes @ solve(units * noise)) for noise in noises])
