"""What the first-order splittings of an exact model share: when to judge, and when to stop."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.driver import Stop
from monoincl.solvers.risfbf import Splitting, Step
from monoincl.solvers.rules.restarts import STRIDE
from monoincl.solvers.situation import Situation
from monoincl.solvers.stopping.residual import Candidate

# Judging costs several steps. It comes after this share of the work so far, within these strides.
_JUDGING_SHARE, _MOST_STRIDES = 1 / 12, 30
_LARGE, _FEWEST_STRIDES_IF_LARGE = 2000, 4
_OVERFLOW = 1e150


def head_start(situation: Situation) -> float:
    """The first-order work that is still due before anything is factorized."""
    judge = situation.incumbent
    if judge.work < judge.costs.planning:
        return judge.costs.planning - judge.work
    cost = min(judge.costs.newton, judge.costs.clarabel)
    if judge.model.T.polyhedron is not None:
        return cost * (cost > settings.CHEAP_NEWTON) - judge.work
    return settings.HEAD_START * cost * (cost > settings.CHEAP) - judge.work


class FirstOrder(Splitting):
    """A leg goes on until the point is within `tol`, or until another route's turn has come."""

    def __init__(self, situation: Situation) -> None:
        self._situation, self._judge = situation, situation.incumbent
        self._judge.rescaled() if situation.taken else None
        self.local, self.model, self.first = self._judge.local, self._judge.model, self._judge.start
        self.cost, self._turn_began = self._judge.costs.step, self._judge.latest
        self._turn_ends = self._judge.work + self._turn()
        self._steps_to_judging, self._done, self._settled = STRIDE, False, False
        self._patience, self._least_before = np.inf, self._judge.best.residual
        self._work_before = self._judge.work

    def advance(self, z: Array) -> Array:
        """Y and its forward correction. The result is not finite if no step could be found."""
        raise NotImplementedError

    def candidate(self) -> Candidate:
        """That of the latest step."""
        raise NotImplementedError

    def step(self, z: Array) -> Step | None:
        if self._done:
            return None
        judge, corrected = self._judge, self.advance(z)
        judge.work += self.cost
        self._steps_to_judging -= 1
        if self._steps_to_judging:
            # Y may cost a resolvent, so between judgings it is only made for a callback.
            is_watched = self._situation.run.is_watched
            return Step((self.candidate() if is_watched else judge.latest).point, corrected)
        if not np.abs(corrected).max() < _OVERFLOW:
            judge.seek_contradiction()
            raise Stop("diverged")
        fewest = 1 if self.model.size < _LARGE else _FEWEST_STRIDES_IF_LARGE
        strides = np.clip(_JUDGING_SHARE * judge.work / self.cost / STRIDE, fewest, _MOST_STRIDES)
        self._steps_to_judging = STRIDE * int(strides)
        previous, candidate = judge.latest, self.candidate()
        answer = judge.offer(candidate)
        judge.latest = candidate if candidate.residual < np.inf else previous
        if candidate.residual <= judge.tol and judge.within_tol:
            answer = self._within_tol(previous) or answer
        if judge.work >= self._turn_ends and not self._done:
            self._end_turn()
        return Step(judge.latest.point, corrected, answer)

    def finish(self, interrupted: bool) -> Answer | None:
        if not (interrupted or self._judge.within_tol):
            return None
        return self._judge.conclusion(settled=self._settled, quick=interrupted)

    def _turn(self) -> float:
        """Turns double, so that no route takes more than about half of the work."""
        due = head_start(self._situation)
        turn = max(self._judge.work, settings.SHORTEST_TURN * self._judge.costs.step)
        return min(due, turn) if due > 0 else turn

    def _within_tol(self, previous: Candidate) -> Answer | None:
        """A small residual may hide a large error. Newton steps settle that where they are cheap.
        Else the steps go on for a while if the error looks far larger than the residual."""
        judge, costs = self._judge, self._judge.costs
        polishes = self._situation.method.step is None and judge.work >= costs.planning
        cost = costs.newton if polishes else np.inf
        settled = judge.secant_has_settled(previous, judge.latest)
        self._patience = min(self._patience, 1.5 * judge.work + settings.SHORTEST_TURN * costs.step)
        cheap = settings.CHEAP_NEWTON + judge.work / 9 if settled else judge.allowance / 5
        self._done = cost < cheap
        self._settled = not self._done and (settled or judge.work > self._patience)
        return judge.conclusion(settled=True) if self._settled else None

    def _end_turn(self) -> None:
        judge, began, method = self._judge, self._turn_began, self._situation.method
        if judge.best.residual > max(judge.tol, began.residual / 10):
            judge.refute(judge.existence.by_drift(began, judge.latest, judge.allowance))
        due = head_start(self._situation)
        stalled = judge.best.residual > max(judge.tol, self._least_before / 2)
        if stalled and not 0 < due < np.inf:
            judge.seek_contradiction()
        to_go = self._work_to_tol()
        is_winning = due <= 0 and judge.work + to_go < settings.NEWTON_STEPS * judge.costs.newton
        if method.step is None:
            may_factorize = method.factorization and due == np.inf and not self._situation.taken
            waiting = due <= 0 or may_factorize and judge.costs.douglas_rachford is not None
            self._done = waiting and not is_winning or method.scaling and judge.rescaled()
        self._turn_began = judge.latest
        self._turn_ends = judge.work + (to_go if is_winning else self._turn())
        self._least_before, self._work_before = judge.best.residual, judge.work

    def _work_to_tol(self) -> float:
        """At the rate of the turn that has just ended."""
        judge = self._judge
        if not 0 < judge.tol < judge.best.residual < self._least_before < np.inf:
            return np.inf
        gained, left = np.log([self._least_before, judge.tol]) - np.log(judge.best.residual)
        return float((judge.work - self._work_before) * -left / gained)
