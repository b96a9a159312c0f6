"""``M = V``: the whole exact model lies in the backward step, and the forward correction is zero.

This is the proximal point method with an inexact Y. With an infinite step, the backward step is
the problem itself, and each iteration refines its solution.
"""

from dataclasses import replace

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.backward.box_form import BoxForm
from monoincl.solvers.backward.cone_program import ConeForm
from monoincl.solvers.backward.interior_point import InteriorPoint
from monoincl.solvers.backward.semismooth import LARGEST_DAMPING, Semismooth
from monoincl.solvers.risfbf import Splitting, Step
from monoincl.solvers.situation import Situation
from monoincl.solvers.stopping.residual import Candidate

_PROGRESS = 0.7  # the factor by which a step must shrink the residual to count
_CLARABEL_MARGIN, _SHORT_STEP = 1e-4, 1e-4
_POLISHING_STEPS, _STEPS_PER_TURN = 12, 40


class Implicit(Splitting):
    """A leg ends after `patience` steps without progress, or within `tol` after `grace` of them.

    It has settled once the residual is below `polish` times `tol`, and the point stands still.
    """

    pieces = ("newton",)
    patience, grace, polish = 30, 1, settings.POLISH
    # Whether Newton steps could add nothing to a point within `tol` at the end of this leg.
    is_last_word = False

    def __init__(self, situation: Situation) -> None:
        self.judge, self.run = situation.incumbent, situation.run
        self.start = self._previous = self.judge.best.point
        self.done = self.settled = self.judge.is_exact and self.judge.within_tol
        self._least, self._idle = np.inf, 0
        self._answer: Answer | None = None

    def advance(self, z: Array) -> Array | None:
        """Y, after offering each candidate on the way. None if there is no further step."""
        raise NotImplementedError

    def step(self, z: Array) -> Step | None:
        try:
            point = None if self.done else self.advance(z)
        except mx.TooDense:
            return None
        return None if point is None else Step(point, point, self._answer)

    def offer(self, candidate: Candidate, cost: float) -> None:
        judge = self.judge
        judge.work += cost
        self._answer, rank = judge.offer(candidate), judge.rank(candidate)
        self._idle = 0 if rank < _PROGRESS * self._least else self._idle + 1
        self._least = self._least if self._idle else rank
        self.settled = judge.newton_has_settled(self._previous, candidate, self.polish)
        self.done = self.settled or self._idle > (self.grace if judge.within_tol else self.patience)
        self._previous = candidate.point

    def finish(self, interrupted: bool) -> Answer | None:
        judge = self.judge
        if not (interrupted or judge.within_tol):
            return None
        final = self.is_last_word or judge.costs.newton >= judge.allowance
        return judge.conclusion(settled=self.settled or final, quick=interrupted)


class ProximalNewton(Implicit):
    """Semismooth Newton steps. The proximal step grows as they succeed."""

    is_last_word = True

    def __init__(self, situation: Situation) -> None:
        judge, turns = situation.incumbent, situation.taken.count("semismooth Newton")
        if situation.taken and not judge.within_tol:
            judge.rescaled()
        super().__init__(situation)
        residual, self._left = judge.best.residual, _POLISHING_STEPS
        if situation.warm and not situation.taken:
            damping, self.patience = 1e-9, 3
        elif judge.within_tol:
            damping = settings.POLISH * residual
        else:
            damping, self._left = min(residual / 10, settings.NEAR), _STEPS_PER_TURN * (turns + 1)
        allowance = 10 * judge.costs.newton + settings.WARM_NEWTON
        self._newton = Semismooth(judge.local, judge.start, allowance, max(damping, 1e-14))
        self.start = judge.start.point

    def advance(self, z: Array) -> Array | None:
        newton = self._newton
        if newton.damping >= LARGEST_DAMPING or self._left <= 0:
            return None
        self.length = 1 / newton.damping
        for candidate in newton.toward(z):
            self.offer(candidate, max(newton.cost, self.judge.costs.newton))
            self._left -= 1
            if self.done or not self._left:
                return candidate.point
            self.run.check_time()
        return newton.reached


class ByInteriorPoint(Implicit):
    patience, grace = 25, 3

    def __init__(self, situation: Situation) -> None:
        judge = situation.incumbent
        if situation.taken:
            judge.rescaled()
        super().__init__(situation)
        if judge.costs.newton >= settings.CHEAP_NEWTON:
            self.polish = 0.1
        model, local = judge.model, judge.local
        self._after_clarabel = "cone program" in situation.taken
        margins = settings.MARGINS if model.affine else settings.MARGINS[:1] + settings.MARGINS[2:]
        margin = margins[situation.taken.count("interior point") % len(margins)]
        start = np.zeros(model.size) if model.affine else judge.latest.point
        form = BoxForm(model, local.units, local.scaling.typical)
        assert judge.costs.factorizer is not None
        self._points = iter(InteriorPoint(form, judge.costs.factorizer, start, margin))

    def advance(self, z: Array) -> Array | None:
        if (point := next(self._points, None)) is None:
            return None
        self.offer(candidate := self.judge.stepped(point), self.judge.costs.newton)
        return candidate.point

    def finish(self, interrupted: bool) -> Answer | None:
        # Clarabel would have raised the suspicion.
        if not (interrupted or self.judge.within_tol or self._after_clarabel):
            self.judge.seek_contradiction()
        return super().finish(interrupted)


class ByClarabel(Implicit):
    """One backward step of infinite length. Clarabel's point is judged like any other."""

    solver, polish = "Clarabel", 10 * settings.POLISH

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        model, self._form = self.judge.model, self.judge.costs.cone_form
        attempt = settings.CLARABEL_ATTEMPTS[situation.taken.count("cone program")]
        scaled, self._regularization = attempt
        if not scaled:
            unscaled = BoxForm(model, np.ones(model.size), 1.0)
            self._form = ConeForm.of(unscaled, self.judge.local.jacobian)

    def advance(self, z: Array) -> Array | None:
        judge = self.judge
        if self._form is None:
            return None
        found = self._form.solve(
            _CLARABEL_MARGIN * judge.tol, self._regularization, self.run.seconds_left
        )
        if found.point is None:
            judge.seek_contradiction()
            judge.refute(judge.existence.by_certificate(found.certificate))
            return None
        judge.work += found.iterations * judge.costs.clarabel
        # A long step lands on the active face, and a short one keeps more of Clarabel's digits.
        for length in (1.0, _SHORT_STEP):
            self._previous = found.point
            self.offer(judge.stepped(found.point, length), 0.0)
            if self.settled:
                break
        self.done = True
        return judge.best.point

    def finish(self, interrupted: bool) -> Answer | None:
        answer, judge = super().finish(interrupted), self.judge
        if answer is None or interrupted or judge.costs.newton >= settings.CHEAP:
            return answer
        # Beside a huge term, a residual that is rounding error can still hide a visible distance.
        objective, size = self.run.program.objective, answer.value_size
        if objective is not None and size > 0:
            size = min(size, abs(objective(answer.point)))
        is_rough = answer.regret > _CLARABEL_MARGIN * judge.tol * size
        return replace(answer, settled=False) if is_rough else answer
