"""``M = V`` with ever longer steps in the multipliers alone: the quadratic penalty method.

Where curved constraints cannot be met, this leads to the point that misses them least, with
multipliers so large that they are evidence of it.
"""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.backward.surrogate import Surrogate
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings.implicit import Implicit
from monoincl.solvers.stopping.residual import Candidate

_GROWTH, _LONGEST = 1e3, 1e16
_INNER_TOL, _SOLVED, _INNER_STEPS = 1e-9, 1e-7, 150
# Multipliers that grow by less than this, as the step grows, are on their way to a limit.
_STILL_GROWING = 100.0


class Penalty(Implicit):
    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        first = self.judge.existence.local
        self._solve, self._units, self.length = situation.solve_inner, first.units, 1.0
        self.start = first.center

    def advance(self, z: Array) -> Array | None:
        model, is_dual = self.judge.model, self.judge.model.is_dual
        self.length *= _GROWTH
        pull = mx.diagonal(is_dual / self._units**2 / self.length)
        guess = np.where(is_dual, _GROWTH * z, z)
        penalized = Surrogate(model, 0 * z, 0 * z, pull)
        found = self._solve(
            penalized, guess, _INNER_TOL, warm=bool(z.any()), max_iters=_INNER_STEPS
        ).best
        self.offer(
            Candidate(found.point, found.element, model.V(found.point)), self.judge.costs.newton
        )
        if found.residual <= _SOLVED:
            self.judge.refute(self.judge.existence.by_penalty(found.point))
        before, after = (np.abs(each / self._units)[is_dual].max() for each in (z, found.point))
        self.done |= after <= _STILL_GROWING * before or self.length > _LONGEST
        return found.point
