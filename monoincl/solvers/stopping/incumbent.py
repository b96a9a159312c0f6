"""The best candidate of an exact model so far, and whether it can be trusted."""

from collections.abc import Callable

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.costs import Costs
from monoincl.solvers.driver import Stop
from monoincl.solvers.settings import POLISH, ROUNDING
from monoincl.solvers.stopping.existence import Evidence, Existence, Refuted
from monoincl.solvers.stopping.regret import exact_regret
from monoincl.solvers.stopping.residual import Candidate, LocalScale, backward

# Past this multiple of the data, a residual is zero only because it has underflowed.
_OVERFLOW = 1e50
# A residual that no ray could have.
_NO_RAY = 1e-9
# An excess keeps a solve going within `tol`, up to this much work.
_WORK_ON_EXCESS = 30 * settings.CHEAP


class Incumbent:
    """Judges candidates by their residual. Evidence against a solution raises `Refuted`.

    `linear` marks the rows of ``V`` that are known to be affine. `work` counts what all legs spent.
    """

    def __init__(
        self,
        local: LocalScale,
        tol: float,
        costs: Costs,
        linear: Array,
        objective: Callable[[Array], float] | None,
        *,
        with_regret: bool,
    ) -> None:
        self.local, self.model, self.tol, self.costs = local, local.model, tol, costs
        self.best = self.latest = self.stepped(local.center)
        local.judge(self.best)
        self.existence, self.work = Existence(local, linear), 0.0
        self._objective, self._with_regret = objective, with_regret

    @property
    def start(self) -> Candidate:
        return self.best if self.best.residual < settings.NEAR else self.latest

    @property
    def is_exact(self) -> bool:
        return self.best.residual <= ROUNDING and not self.best.excess

    @property
    def within_tol(self) -> bool:
        """While it is cheap to go on, a small entry that is off counts against it too."""
        clean = self.best.excess <= max(100 * self.tol, 1e-10) or self.work > _WORK_ON_EXCESS
        return clean and self.best.residual <= self.tol and self.tol > 0

    @property
    def allowance(self) -> float:
        return settings.SIDE_CHECK + self.work

    def stepped(self, point: Array, length: float = 1.0) -> Candidate:
        """The image of a forward-backward step, made short enough to stay where V is finite."""
        value, units = self.model.V(point), self.local.units
        for shrink in length * np.array([1.0, 1e-2, 1e-4, 1e-8]):
            candidate = backward(self.model, point - shrink * units**2 * value, shrink * units**2)
            change = np.linalg.norm(shrink * (candidate.value - value) * units)
            if change <= 4 * np.linalg.norm((candidate.point - point) / units):
                break
        return candidate

    def offer(self, candidate: Candidate) -> Answer:
        residual = self.local.judge(candidate)
        if self.rank(candidate) < self.rank(self.best):
            self.best = candidate
        if residual > _NO_RAY:
            self.refute(self.existence.by_ray(candidate, self.allowance))
        return Answer(self.best.point, self.best.element, self.best.residual, settled=False)

    def rank(self, candidate: Candidate) -> float:
        """Beside very large entries, only the excess shows that a small one is off."""
        return candidate.residual + POLISH * self.tol * candidate.excess

    def refute(self, evidence: Evidence | None) -> None:
        if evidence is not None:
            raise Refuted(evidence)

    def seek_contradiction(self) -> None:
        self.refute(self.existence.by_contradiction(self.allowance))

    def rescaled(self) -> bool:
        """Take the units at the latest point. Whether they differ much from the last ones."""
        if self.model.affine:
            return False
        old = self.local.units
        self._recenter(self.latest.point)
        return bool(np.ptp(np.log(self.local.units / old)) > 1.5)

    def conclusion(self, *, settled: bool, quick: bool = False) -> Answer:
        """The best candidate with its regret, judged by the model's derivative at that very point.

        `settled` says that the leg has seen the point stop moving.
        """
        varies = not self.model.affine or self.local.jacobian is None
        if varies and self.within_tol and self.best.point is not self.local.center:
            self._recenter(self.best.point)
        best, regret, size = self.best, np.nan, np.nan
        if self.within_tol and not quick:
            self._check_extremes()
        if self._with_regret and best.residual < settings.NEAR:
            # A point that has not settled is polished next, and its regret is then taken anew.
            newton = (settled or quick) and self.within_tol and self.costs.newton < self.allowance
            regret, size = exact_regret(self.local, best, self._objective, newton=newton)
        settled &= self.within_tol
        figures = {"regret": regret, "value_size": size}
        return Answer(best.point, best.element, best.residual, settled=settled, **figures)  # type: ignore[arg-type]

    def newton_has_settled(self, previous: Array, candidate: Candidate, polish: float) -> bool:
        if candidate.residual > max(polish * self.tol, ROUNDING):
            return False
        if candidate.excess > max(self.tol * min(polish / POLISH, 100), 1e-12):
            return False
        move = np.abs(candidate.point - previous) / self.local.reach(candidate.point)
        small = move[~self.model.is_dual].max() <= np.sqrt(self.tol)
        return bool(small or candidate.residual <= ROUNDING)

    def secant_has_settled(self, previous: Candidate, latest: Candidate) -> bool:
        """Whether the last move, carried on to where the residual would vanish, is short."""
        units, primal = self.local.units, ~self.model.is_dual
        now, before = ((c.value + c.element) * units for c in (latest, previous))
        moved = np.linalg.norm(((latest.point - previous.point) / units)[primal])
        scale = np.linalg.norm((self.local.reach(latest.point) / units)[primal])
        return bool(
            moved * np.linalg.norm(now) <= 100 * self.tol * scale * np.linalg.norm(now - before)
        )

    def _recenter(self, point: Array) -> None:
        self.local = LocalScale(self.model, point, self.local)
        self.local.judge(self.best)

    def _check_extremes(self) -> None:
        """Large entries may hide a conflict among small data, or have overflowed."""
        best, first = self.best, self.existence.local
        misses = np.abs(best.value + best.element) * self.local.units
        if best.excess > np.sqrt(self.tol) or misses.max() > self.local.scaling.smallest / 10:
            self.refute(self.existence.by_contradiction(settings.CHEAP + self.work / 2, self.tol))
        if np.abs(best.point / first.units).max() > _OVERFLOW * first.scaling.largest:
            raise Stop("diverged")
