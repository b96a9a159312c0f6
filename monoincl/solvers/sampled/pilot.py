"""The sample average of a retained buffer of draws, solved by damped Newton steps."""

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.answer import Answer
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled import runaway
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler, require_finite
from monoincl.solvers.sampled.slopes import SlopeFinder, Slopes
from monoincl.solvers.sampled.surrogate import Surrogate
from monoincl.solvers.sampled.yardstick import RowSizes, Yardstick, probed_sizes
from monoincl.solvers.stopping.existence import Evidence
from monoincl.solvers.stopping.residual import Candidate, LocalScale

_STEPS, _SETBACKS, _SETBACKS_AT_KINKS = 60, 20, 10
_PUSHES, _FEW_ENTRIES, _FEW_CONSTRAINTS = 12, 12, 3
_LEAST_DAMPING = 1e-9


class Pilot:
    """After `fit`, `base` is the buffer's estimate at `point`, and `residual` is its residual."""

    def __init__(self, sampler: Sampler, start: Array, pieces: Auto) -> None:
        self.sampler, self.run, self.pieces = sampler, sampler.run, pieces
        self.random, self.certain = sampler.random, sampler.run.program.certain
        self.active = np.flatnonzero(self.random.inputs())
        self.finder = SlopeFinder(sampler, self.active) if self.active.size else None
        self.rough = self.finder is not None and self.finder.rough
        # A multiplier that runs off magnifies any shortcut, and so does a kink.
        self.delicate = self.rough or bool((self.certain.is_dual & self.random.touched).any())
        self.buffer: list[Part] = []
        self.units: Array = np.ones(start.size)
        self.locals_: list[LocalScale] = []  # the first and the latest
        self.restart(start)

    def restart(self, start: Array) -> None:
        self.start, size = start, self.certain.size
        nothing = mx.from_entries([], (size, size))
        self.point, self.element, self.slopes = self.start, np.zeros(size), Slopes(nothing, nothing)
        self.damping = _LEAST_DAMPING if self.random.affine else 1e-3
        self.brakes: list[Matrix] = []  # more damping, along the moves that failed
        self.evidence: Evidence | None = None
        self.locals_.clear()
        if self.finder is not None:
            self.finder.forget()

    @property
    def slope(self) -> Matrix:
        return self.slopes.matrix

    @property
    def local(self) -> LocalScale:
        return self.locals_[-1]

    def distance(self) -> float:
        return runaway.distance(self.locals_[0], self.point)

    def is_stuck(self) -> bool:
        return self.setbacks >= (_SETBACKS_AT_KINKS if self.sizes.jagged else _SETBACKS)

    def fit(self, *, final: bool) -> bool:
        """Whether the buffer's own residual could be brought down to about its noise."""
        self.base, self.setbacks, self.pushed = require_finite(self.on_buffer(self.point)), 0, 0
        # A smooth slope from the last buffer is good for a first step, and then worth renewing.
        fresh = self.rough or not self.locals_
        if fresh:
            self.linearize(self.base, self._natural_residual())
        self.residual, renewed = self._natural_residual(), fresh
        left = self._in_noise_units()
        aim = 0.5 if not final else 0.2 if self.rough or self.run.draws_left else 0.02
        # The mean of a discrete law keeps small kinks, at which no residual vanishes.
        tolerable = max(2.0, np.sqrt(self.base.count) / 50)
        for _ in range(_STEPS):
            if left < aim or self.is_stuck() or self.distance() > 1e30:
                break
            shrinkage = self._try_step(fresh)
            if shrinkage is not None:
                left, fresh = self._in_noise_units(), False
                self._report()
                if self._has_run_off():
                    return False
                if shrinkage < 0.4 and (renewed or not final) or left < aim:
                    continue
                if self.rough and left < 1:
                    break
            elif fresh:
                if left < 1 or left < tolerable and self.damping > 3 or self.damping > 1e9:
                    break
                continue
            self.linearize(self.base, self.residual)
            fresh = renewed = True
        if final and not (renewed and (fresh or self.random.affine or not self._has_moved())):
            self.linearize(self.base, self.residual)
        elif self.rough and not fresh:
            self._probe()
        self.damping, self.brakes = min(self.damping, 1e-6), []
        noise = max(self.yardstick.noise(self.base.count), 1e-2 * self.run.tol, 1e-10)
        self.left = self.yardstick.known(self.residual) / noise
        if self.sizes.jagged and self.suits_cutting_planes():
            return self.left <= max(1.0, self.run.tol / noise)
        return self.left <= tolerable

    def suits_cutting_planes(self) -> bool:
        duals = self.certain.is_dual & self.random.touched
        few = self.active.size <= _FEW_ENTRIES and duals.sum() <= _FEW_CONSTRAINTS
        return bool(
            few
            and self.random.kinked
            and not self.random.simulators
            and (self.certain.T.domain[0][duals] >= 0).all()
        )

    def on_buffer(self, point: Array) -> Estimate:
        return self.sampler.in_detail(self.buffer, point)

    def linearize(self, base: Estimate, residual: Array) -> None:
        """`base` is the buffer's estimate at the point."""
        point, sampler = self.point, self.sampler
        if self.finder is not None:
            floor = self.local.size(point) * self.local.units if self.locals_ else 1.0
            parts = self._for_slopes()
            base = base if len(parts) == len(self.buffer) else sampler.again(parts, [point])[0]
            self.slopes = self.finder(parts, point, base, np.abs(point) + floor, residual)
        local = LocalScale(Surrogate(self.certain, point, base.mean[:-1], self.slope), point)
        # Slopes beside kinks vary wildly, and damping needs a metric that holds still.
        most = np.inf if not self.locals_ else 3 if self.rough else 30
        self.units = np.clip(local.units, self.units / most, self.units * most)
        self.locals_[1:] = [local]
        self.sizes = RowSizes(self.local)
        if self.rough:
            self._probe()

    def _for_slopes(self) -> list[Part]:
        """A large smooth slope is dear, and needs far fewer draws than the mean does."""
        if self.random.simulators:
            return self.buffer[:16]
        wanted = (
            np.inf if self.delicate or self.active.size < 30 else max(4096, 60 * self.active.size)
        )
        counts = np.cumsum([part.count for part in self.buffer])
        return self.buffer[: 1 + int(np.searchsorted(counts, wanted))]

    def _probe(self) -> None:
        parts = self.buffer[: 4 if self.random.simulators else 1]
        self.sizes = probed_sizes(self.sampler, parts, self.point)

    def solve_model(self, center: Array, mean: Array, enough: float) -> tuple[Candidate, Array]:
        """The damped model's solution, and the force that the damping exerts there."""
        weights = self.damping / self.units**2
        if self.damping > _LEAST_DAMPING:
            weights *= ~self.certain.is_dual | self.random.touched
        brake = mx.add([mx.diagonal(weights), *self.brakes])
        model = Surrogate(self.certain, center, mean[:-1], mx.add([self.slope, brake]))
        found = model.solve(self.run, self.point, self.pieces, enough).best
        return found, brake @ (found.point - center)

    def _try_step(self, fresh: bool) -> float | None:
        """One damped Newton step. If it is taken, the factor by which the residual shrank."""
        base, units = self.base, self.units
        enough = 0.0 if self.delicate else min(0.01 * self.yardstick.size(self.residual), 1e-4)
        found, pull = self.solve_model(self.point, base.mean, enough)
        move = found.point - self.point
        try:
            reached = self.on_buffer(found.point)
        except SecondStageFailure:
            if found.residual < 1e-8:
                raise
            reached = Estimate(base.mean * np.nan, base.deviations, base.count)
        surprise = (reached.mean - base.mean)[:-1] - self.slope @ move
        following = found.value + found.element + surprise - pull
        before, after, missed, held = (
            float(np.linalg.norm(force * units))
            for force in (self.residual, following, surprise, pull)
        )
        # Far from the solution the residual may be constant. A step is then progress if the
        # solution still lies ahead.
        onward = after < 1.02 * before and following @ move < 0
        if after < 0.8 * before or onward or missed <= 0.7 * held and found.residual < 1e-3:
            self.point, self.element = found.point, found.element
            self.base, self.residual = reached, following
            relief = 10 if after < 0.5 * before else 3
            self.setbacks -= 2 * (after < 0.5 * before and not self.sizes.jagged)
            self.damping = max(self.damping / relief, _LEAST_DAMPING)
            self.brakes = [brake / relief for brake in self.brakes[-12:]]
            return after / max(before, 1e-300)
        self.setbacks += 1
        length = np.linalg.norm(move / units)
        if fresh and self.rough and 0 < missed < np.inf:
            work = max(surprise @ move, 0.01 * missed * length)
            self.brakes.append(mx.sparse(np.outer(surprise, surprise) / work))
            self.damping = max(3 * self.damping, 1e-6)
        elif fresh:
            stiffness = np.nan_to_num(missed / length, posinf=0.0)
            self.damping = max(4 * self.damping, min(stiffness, 1e3 * self.damping + 1), 1e-3)
        return None

    def _in_noise_units(self) -> float:
        yardstick = Yardstick(self.sizes, self.point, self.element, self.base.deviations)
        self.yardstick, count = yardstick, self.base.count
        return yardstick.in_noise_units(self.residual, count, max(1e-2 * self.run.tol, 1e-10))

    def _report(self) -> None:
        """The buffer's answer is the best so far, but it is not yet vouched for."""
        yardstick, base = self.yardstick, self.base
        bound = yardstick.known(self.residual) + yardstick.noise(base.count)
        residual = bound if bound > self.run.tol else np.inf
        error = yardstick.value_error(base.count)
        self.run.best = Answer(self.point, self.element, residual, base.mean[-1], error)
        self.run.tick(self.point, bound)

    def _has_run_off(self) -> bool:
        """On the way to a solution that is merely far the push turns, so it must last a while."""
        found = runaway.ray_evidence(
            self.locals_[0], self.yardstick, self.residual, self.base.count
        )
        self.evidence = found or self.evidence
        self.pushed += found is not None
        return found is not None and self.pushed >= _PUSHES

    def _has_moved(self) -> bool:
        moved = np.linalg.norm((self.point - self.local.center) / self.local.units)
        return bool(moved > 0.03 * np.linalg.norm(self.point / self.local.units))

    def _natural_residual(self) -> Array:
        value = self.certain.V(self.point) + self.base.mean[:-1]
        if not self.locals_:
            return value
        steps = 1e-2 * self.local.units**2
        return (self.point - self.certain.T(self.point - steps * value, steps)) / steps
