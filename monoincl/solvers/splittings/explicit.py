"""``M = 0`` and a diagonal ``P``: the paper's own splitting, with Tseng's backtracking."""

import numpy as np

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array
from monoincl.program.constants import Constants
from monoincl.resolvents.base import whole_space
from monoincl.solvers import settings
from monoincl.solvers.pieces import DESCRIPTIONS
from monoincl.solvers.rules.restarts import Restarts
from monoincl.solvers.settings import AIMED_RATIO, LARGEST_RATIO
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings.first_order import FirstOrder
from monoincl.solvers.stopping.residual import Candidate

_SHORTEST, _LONGEST = 1e-200, 1e12
_BACKTRACKS = 60
_SWITCHES = ("scaling", "primal_dual_weight", "step_growth", "restarts", "anderson")


class Explicit(FirstOrder):
    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        method, model = situation.method, self.model
        self.pieces, self._backtracks = method._on(*_SWITCHES), method.step is None
        self.inertia, self.relaxation = settings.INERTIA, settings.RELAXATION
        self.start, self._box = self.first.point, model.T.domain
        if not method._on(*DESCRIPTIONS):
            self.start = self.start if situation.taken else situation.start
            self.inertia, self.relaxation = 0.0, 1.0
            if model.affine or not self._backtracks:
                # The paper does not project X. That only keeps it where V is defined.
                self._box = whole_space(model.size)
        metric = self.local.units**2 if method.scaling else np.ones(model.size)
        self.length = method.step or self._first_length(situation)
        self.set_metric(metric)
        self._restarts = Restarts(self, metric, self.first, method)

    def _first_length(self, situation: Situation) -> float:
        """The scaling brings the Lipschitz constant to 1. Without it, the compiler's serves."""
        if situation.method.scaling:
            return AIMED_RATIO
        known = np.inf if situation.program is None else Constants(situation.program).lipschitz()
        return 1 / (4 * known) if 0 < known < np.inf else AIMED_RATIO * self.local.units.min() ** 2

    def set_metric(self, metric: Array) -> None:
        self._metric, self.steps = metric, self.length * metric
        self._ratio = 0.0  # the largest of step times local Lipschitz constant, since then

    def _rescale(self, factor: float) -> None:
        longest = _LONGEST * (1 if "scaling" in self.pieces else self.local.units.max() ** 2)
        self.length = float(np.clip(self.length * factor, _SHORTEST, longest))
        self.set_metric(self._metric)

    def grow(self, below: float) -> None:
        if self._backtracks and "step_growth" in self.pieces and self._ratio < below * AIMED_RATIO:
            self._rescale(min(AIMED_RATIO / max(self._ratio, 1e-9), 4.0))

    def advance(self, z: Array) -> Array:
        model = self.model
        if not model.affine:
            z = self.admissible(z)
        before = model.V(z)
        for _ in range(_BACKTRACKS):
            self._argument = _forward(z, before, self.steps)
            self._point = model.T(self._argument, self.steps)
            self._value = model.V(self._point)
            corrected, ratio = _correct(z, self._point, before, self._value, self.steps, *self._box)
            if ratio <= LARGEST_RATIO or not self._backtracks:
                self._ratio = max(self._ratio, ratio)
                return corrected
            if not np.isfinite(before).all():
                break
            self._rescale(max(AIMED_RATIO / ratio, 0.1) if ratio < np.inf else 0.25)
        return z * np.nan

    def accelerated(self, x: Array) -> Array:
        return self._restarts(x)

    def state_of(self, candidate: Candidate) -> Array:
        return candidate.point

    def admissible(self, state: Array) -> Array:
        return np.clip(state, *self._box)

    def candidate(self) -> Candidate:
        return Candidate(self._point, (self._argument - self._point) / self.steps, self._value)


@jit
def _forward(state: Array, value: Array, steps: Array) -> Array:
    result = np.empty(state.size)
    for i in range(state.size):
        result[i] = state[i] - steps[i] * value[i]
    return result


@jit
def _correct(
    state: Array,
    point: Array,
    before: Array,
    after: Array,
    steps: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, float]:
    result = np.empty(state.size)
    moved = changed = noise = 0.0
    for i in range(state.size):
        change = after[i] - before[i]
        moved += (point[i] - state[i]) ** 2 / steps[i]
        changed += steps[i] * change * change
        noise += state[i] ** 2 / steps[i]
        result[i] = min(max(point[i] - steps[i] * change, lower[i]), upper[i])
    # At the level of rounding, the ratio says nothing of the step.
    return result, np.sqrt(changed / (moved + 1e-30 * noise + 1e-300))
