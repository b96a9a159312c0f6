"""``M`` is the Jacobian of a costly ``V``: Josephy's Newton method, for a start near the answer."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings.implicit import Implicit
from monoincl.solvers.stopping.residual import Candidate, Exact

# A Jacobian is kept for as long as each step shrinks the residual by this factor.
_FAST = 0.03
_INNER_STEPS = 60


class Linearized:
    affine = True

    def __init__(self, model: Exact, at: Candidate, slope: Matrix) -> None:
        self.size, self.is_dual, self.T = model.size, model.is_dual, model.T
        self.slope, self.offset = slope, at.value - slope @ at.point

    def V(self, point: Array, /) -> Array:
        return self.slope @ point + self.offset

    def jacobian(self, point: Array) -> Matrix:
        return self.slope

    def magnitude(self, point: Array) -> Array:
        return np.abs(self.offset)

    def evaluation_cost(self) -> float:
        return mx.stored(self.slope)


class JosephyNewton(Implicit):
    """It ends with the first step that does not help."""

    # Each step solves its model outright, so a short one bounds the error with no more digits.
    patience, polish = 3, 0.5

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self._solve, self._slope = situation.solve_inner, self.judge.local.jacobian
        self._current = self.judge.best

    def advance(self, z: Array) -> Array | None:
        model, current = self.judge.model, self._current
        linear = Linearized(model, current, self._slope)
        found = self._solve(linear, z, current.residual / 100, max_iters=_INNER_STEPS).best
        self._current = following = Candidate(found.point, found.element, model.V(found.point))
        self.offer(following, self.judge.costs.newton)
        self.done |= not following.residual < current.residual
        if following.residual > _FAST * current.residual and not self.done:
            self._slope = mx.finite_part(model.jacobian(following.point))
        return following.point
