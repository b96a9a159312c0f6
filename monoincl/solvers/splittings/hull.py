"""``M = V``, and a set in ``T`` is modelled by the hull of the points found so far.

Each step solves the model over those points, and asks the minimizer for more at the cost there. Its
gap ε puts that cost in the ε-enlargement of the normal cone, so this is the inexact proximal point
method of Solodov and Svaiter (1999). Only multipliers of rows that read a hull need the proximal
term: it keeps the step solvable while the known points cannot meet those rows.
"""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.resolvents.hull import PATIENCE, hulls_in
from monoincl.solvers import settings
from monoincl.solvers.backward.hull_steps import start_over_hulls
from monoincl.solvers.backward.restricted import hull_coordinates
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.risfbf import Splitting, Step
from monoincl.solvers.rules.penalty import natural_penalty
from monoincl.solvers.situation import Situation
from monoincl.solvers.stopping.existence import Evidence, Refuted
from monoincl.solvers.stopping.hull_gap import GapJudge
from monoincl.solvers.stopping.residual import Candidate, LocalScale

# Multipliers move on once the gap is below this share of their squared move, in the metric.
_RELATIVE_ERROR = 0.5
# The step grows by this factor whenever the rows' misses shrink by less.
_GROWTH = 5.0
# Multipliers that must be this many times their natural size show that there are none.
_OUT_OF_REACH = 1e7
_INVOLVED = 1e-5  # of the largest miss


class OverHulls(Splitting):
    """Subclasses solve the model over the known points."""

    pieces = ("newton",)
    patience = PATIENCE

    def __init__(self, situation: Situation) -> None:
        self.run, self.model = situation.run, situation.model
        self.hulls = hulls_in(self.model.T)
        self.inside, self.outside = hull_coordinates(self.model)
        self.start = self.point = start_over_hulls(self.model.V, self.model, situation.start)
        self.known = [hull.at(self.point[at]) for at, hull in self.hulls]
        self.gap, self._miss = np.inf, np.inf
        self._penalty = natural_penalty(self.model, self.point)
        self.judge = GapJudge(self.model, self.run, situation.program, self._penalty.costless)
        if situation.program is not None and self.model.affine and not situation.taken:
            Inspector(situation.program).inspect(LocalScale(self.model, self.point))

    @property
    def metric(self) -> Array:
        """``P / λ``."""
        return self._penalty.metric / self.length

    def advance(self, z: Array) -> Candidate | None:
        """Y over the points `known`, whose weights it sets. None ends the leg."""
        raise NotImplementedError

    def step(self, z: Array) -> Step | None:
        if (found := self.advance(z)) is None:
            return None
        self.point, cost = found.point, found.value
        if not np.isfinite(cost).all():
            cost = np.nan_to_num(cost, posinf=1e100, neginf=-1e100)
        pairs = zip(self.hulls, self.known, strict=True)
        priced = [hull.priced(known, cost[at], self.patience) for (at, hull), known in pairs]
        self.known, self.gap = [known for known, _ in priced], sum(gap for _, gap in priced)
        answer = self.judge(found, self.gap)
        if answer.point is found.point:
            for (_, hull), known in zip(self.hulls, self.known, strict=True):
                hull.found = known
        return Step(found.point, self._center(z, found.point), answer)

    def _center(self, z: Array, y: Array) -> Array:
        """Y, but its multipliers stay at Z until the backward step is accurate enough."""
        held = self._penalty.metric > 0
        misses = self.metric * (y - z)
        if not misses.any():
            return y
        if self.gap > _RELATIVE_ERROR * misses @ (y - z):
            return np.where(held, z, y)
        relative = np.abs(misses[held]) / self._penalty.terms[held]
        miss = float(np.linalg.norm(relative))
        # By monotonicity, every solution has ⟨misses, y*⟩ >= ⟨misses, Y⟩ - gap.
        needed = (misses @ y - self.gap) / miss / _OUT_OF_REACH
        suspect = miss > settings.ZERO_VALUE and needed > self._penalty.work
        if suspect and needed > natural_penalty(self.model, y).work:
            self._refute(np.flatnonzero(held)[relative > _INVOLVED * relative.max()])
        if _GROWTH * miss > self._miss and miss > settings.POLISH * max(self.run.tol, 1e-10):
            self.length *= _GROWTH
        self._miss = miss
        return y

    def _refute(self, rows: Array) -> None:
        involved = np.zeros(self.model.size, dtype=bool)
        involved[rows] = involved[self.inside] = True
        reason = "no point that the minimizer can return, nor any mixture of them, meets them"
        raise Refuted(Evidence(involved, True, reason, ray=False))
