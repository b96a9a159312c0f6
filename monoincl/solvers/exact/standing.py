"""The best candidate so far, and whether it can be trusted."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.gauge import Candidate, Gauge, backward

# Newton's last steps are cheap, and buy the digits that ill-conditioning takes from the answer.
POLISH = 1e-3
_ROUNDING = 1e-15


class Standing:
    """A small residual may hide a large error, so a candidate must also look settled."""

    def __init__(self, gauge: Gauge, tol: float) -> None:
        self.gauge, self.model, self.tol = gauge, gauge.model, tol
        self.best = self.stepped(gauge.center)
        gauge.judge(self.best)

    @property
    def within_tol(self) -> bool:
        return self.best.residual <= self.tol and self.tol > 0

    @property
    def is_exact(self) -> bool:
        return self.best.residual <= _ROUNDING and not self.best.excess

    def stepped(self, point: Array) -> Candidate:
        """The image of a forward-backward step, made short enough to stay where V is finite."""
        value, units = self.model.V(point), self.gauge.units
        for shrink in (1.0, 1e-2, 1e-4, 1e-8):
            candidate = backward(self.model, point - shrink * units**2 * value, shrink * units**2)
            change = np.linalg.norm(shrink * (candidate.value - value) * units)
            if change <= 4 * np.linalg.norm((candidate.point - point) / units):
                break
        return candidate

    def offer(self, candidate: Candidate) -> float:
        residual = self.gauge.judge(candidate)
        if self.rank(candidate) < self.rank(self.best):
            self.best = candidate
        return residual

    def rank(self, candidate: Candidate) -> float:
        """Beside very large entries, only the excess shows that a small one is off."""
        return candidate.residual + POLISH * self.tol * candidate.excess

    def confirmed(self) -> Candidate:
        """The best candidate, judged by the model's derivative at that very point."""
        varies = not self.model.affine or self.gauge.jacobian is None
        if varies and self.best.point is not self.gauge.center and self.best.residual < np.inf:
            self.recenter(self.best.point)
        return self.best

    def recenter(self, point: Array) -> None:
        self.gauge = Gauge(self.model, point, self.gauge)
        self.gauge.judge(self.best)

    def newton_has_settled(self, previous: Array, candidate: Candidate, polish: float) -> bool:
        if candidate.residual > max(polish * self.tol, _ROUNDING):
            return False
        if candidate.excess > max(self.tol * min(polish / POLISH, 100), 1e-12):
            return False
        move = np.abs(candidate.point - previous) / self.gauge.reach(candidate.point)
        small = move[~self.model.is_dual].max() <= np.sqrt(self.tol)
        return bool(small or candidate.residual <= _ROUNDING)

    def secant_has_settled(self, previous: Candidate, latest: Candidate) -> bool:
        """Whether the last move, carried on to where the residual would vanish, is short."""
        units, primal = self.gauge.units, ~self.model.is_dual
        now, before = ((c.value + c.element) * units for c in (latest, previous))
        moved = np.linalg.norm(((latest.point - previous.point) / units)[primal])
        scale = np.linalg.norm((self.gauge.reach(latest.point) / units)[primal])
        return bool(
            moved * np.linalg.norm(now) <= 100 * self.tol * scale * np.linalg.norm(now - before)
        )

    @property
    def is_doubtful(self) -> bool:
        """Whether large entries may be hiding a conflict among small data."""
        misses = np.abs(self.best.value + self.best.element) * self.gauge.units
        return (
            self.best.excess > np.sqrt(self.tol) or misses.max() > self.gauge.scaling.smallest / 10
        )
