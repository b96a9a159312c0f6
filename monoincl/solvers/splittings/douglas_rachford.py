"""Douglas-Rachford on an affine ``V``, whose resolvent is one factorization.

It is the proximal point method on the splitting operator of Eckstein and Bertsekas (1992). So the
iteration runs on ``x + step t`` with no forward step, and any relaxation below 2 converges.
"""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.rules.restarts import Restarts
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings.first_order import FirstOrder
from monoincl.solvers.stopping.residual import Candidate


class DouglasRachford(FirstOrder):
    length, relaxation = 4.0, 1.6

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        method, units = situation.method, self.local.units
        switches = "factorization", "scaling", "primal_dual_weight", "restarts", "anderson"
        self.pieces, self._offset = method._on(*switches), self.model.V(np.zeros(units.size))
        metric = units**2 if method.scaling else np.full(units.size, units.min() ** 2)
        self.set_metric(metric)
        self.start = self.state_of(self.first)
        self._restarts = Restarts(self, metric, self.first, method)

    def set_metric(self, metric: Array) -> None:
        plan, self.steps = self._judge.costs.douglas_rachford, self.length * metric
        assert plan is not None
        self._roots = np.sqrt(self.steps)
        scaled = mx.scale_both(self.local.jacobian, self._roots, self._roots)
        self._solve = plan(mx.add_diagonal(scaled, np.ones(metric.size)))

    def grow(self, below: float) -> None:
        """Every step converges, so there is nothing to adapt."""

    def advance(self, z: Array) -> Array:
        self._state, self._point = z, self.model.T(z, self.steps)
        reflected = 2 * self._point - z - self.steps * self._offset
        return z + self._roots * self._solve(reflected / self._roots) - self._point

    def accelerated(self, x: Array) -> Array:
        return self._restarts(x)

    def state_of(self, candidate: Candidate) -> Array:
        return candidate.point + self.steps * candidate.element

    def admissible(self, state: Array) -> Array:
        return state

    def candidate(self) -> Candidate:
        element = (self._state - self._point) / self.steps
        return Candidate(self._point, element, self.model.V(self._point))
