"""The residual and the regret of a point of hulls, from their minimizers' gap.

The gap is the most that another point of the hulls would save at the present cost. It is set
against ``|cost| · |x|``, as in traffic assignment. A constant in the cost or in the set can make
that as large as one likes, so the range of costs over the set takes its place where that is less.
"""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Program
from monoincl.resolvents.hull import ROUNDING, hulls_in
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.backward.hull_boxes import Boxed
from monoincl.solvers.backward.restricted import hull_coordinates
from monoincl.solvers.driver import Run
from monoincl.solvers.rules.penalty import slopes_of_kinks
from monoincl.solvers.stopping.regret import exact_regret
from monoincl.solvers.stopping.residual import Candidate, Exact, LocalScale

# Inside the set the cost vanishes. Then this share of its change across the set stands in for it.
_VANISHING = 0.01
_SECANT = 1e-3  # of the way across the set
# The gap is of second order in the distance to the solution along a curved boundary or a flat
# cost. So a point within `tol` must also stand still, or have been there for this many steps.
_GRACE = 10


class GapJudge:
    """Gives the best answer so far. `program` is None inside a backward step.

    In a `costless` model any feasible point will do, and its multipliers have no units.
    """

    def __init__(self, model: Exact, run: Run, program: Program | None, costless: bool) -> None:
        self._model, self._run, self._least_scale = model, run, float(costless)
        self._objective = None if program is None else program.objective
        self._inside, self._outside = hull_coordinates(model)
        self._ends = np.hstack([hull.ends for _, hull in hulls_in(model.T)])
        self._prices = slopes_of_kinks(model)
        self._previous, self._within = np.full(self._inside.size, np.inf), 0
        self.best: Answer | None = None

    def __call__(self, found: Candidate, gap: float) -> Answer:
        point, tol = found.point, self._run.tol
        x, cost = point[self._inside], found.value[self._inside]
        terms = float(np.abs(cost) @ np.abs(x))
        residual, scale = self._relative_gap(found, max(gap - ROUNDING * terms, 0.0), terms)
        regret, work = gap, scale
        found.element[self._inside] = -cost
        if not self._others_rest(found):
            local = LocalScale(Boxed(self._model, point, pinned=True, curved=True), point)
            residual = max(residual, local.judge(found))
            regret += exact_regret(local, found, None, newton=False)[0]
            of_cost, whole = local.work(point, found.element)
            work += whole if self._objective is None else of_cost
        if not np.isfinite(found.value).all():
            residual = np.inf

        self._within = self._within + 1 if residual <= tol else 0
        still = np.abs(x - self._previous).max() <= np.sqrt(tol) / 10 * np.abs(x).max()
        settled = bool(still or residual <= settings.POLISH * tol or self._within > _GRACE)
        self._previous = x
        if self.best is None or residual <= max(self.best.residual, tol):
            size = self._value_size(point, regret, work) if residual <= tol else np.nan
            regret = regret if self._run.has_regret else np.nan
            self.best = Answer(
                point, found.element, residual, regret=regret, value_size=size, settled=settled
            )
        return self.best

    def _relative_gap(self, found: Candidate, gap: float, terms: float) -> tuple[float, float]:
        inside, spread, curvature = self._inside, gap, 0.0
        for end in self._ends:
            move, near = end - found.point[inside], found.point.copy()
            near[inside] += _SECANT * move
            change = mx.finite_part(self._model.V(near) - found.value) / _SECANT
            spread += abs(found.value[inside] @ move)
            curvature += abs(change[inside] @ move) + self._prices @ np.abs(change)
        if found.point[self._model.is_dual].any():
            # A multiplier may cancel the cost, which is then no measure of its own terms.
            bare = self._model.V(found.point * ~self._model.is_dual)[inside] - found.value[inside]
            pull = mx.finite_part(np.abs(bare))
            terms += pull @ np.abs(found.point[inside])
            spread += pull @ np.abs(self._ends - found.point[inside]).sum(axis=0)
        scale = float(min(max(terms, _VANISHING * curvature, gap), spread + curvature))
        scale = max(scale, self._least_scale)
        return gap / scale if gap else 0.0, scale

    def _others_rest(self, found: Candidate) -> bool:
        """Whether all other rows hold exactly, as those of slack constraints do."""
        return not (found.value + found.element)[self._outside].any()

    def _value_size(self, point: Array, regret: float, work: float) -> float:
        size = work if self._objective is None else abs(self._objective(point))
        size = max(size, settings.ZERO_VALUE * work)
        return max(size - regret, size / 2)
