"""Fixed-point maps whose iterates converge: forward-backward-forward and Douglas-Rachford."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factorization import Factorizer
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.gauge import Candidate, Exact

_LARGEST_RATIO, _AIMED_RATIO = 0.9, 0.7


class ForwardBackwardForward:
    """Tseng's step, with backtracking, and a projection onto a box around the domain.

    `version` changes whenever the map does.
    """

    def __init__(self, model: Exact, metric: Array) -> None:
        self.model, self.length, self.version = model, _AIMED_RATIO, 0
        self.set_metric(metric)

    def set_metric(self, metric: Array) -> None:
        self.metric, self.steps = metric, self.length * metric
        self.version += 1
        self.ratio = 0.0  # the largest of step times local Lipschitz constant, since then

    def _rescale(self, factor: float) -> None:
        self.length = float(np.clip(self.length * factor, 1e-200, 1e12))
        self.set_metric(self.metric)

    def grow(self, below: float) -> None:
        if self.ratio < below * _AIMED_RATIO and self.length < 1e12:
            self._rescale(min(_AIMED_RATIO / max(self.ratio, 1e-9), 4.0))

    def state_of(self, candidate: Candidate) -> Array:
        return candidate.point

    def __call__(self, state: Array) -> Array:
        """The next state, which is not finite if no step could be found."""
        model = self.model
        before = model.V(state)
        for _ in range(60):
            self._argument = _forward(state, before, self.steps)
            self._point = model.T(self._argument, self.steps)
            self._value = model.V(self._point)
            following, ratio = _correct(
                state, self._point, before, self._value, self.steps, *model.T.domain
            )
            if ratio <= _LARGEST_RATIO:
                self.ratio = max(self.ratio, ratio)
                return following
            if not np.isfinite(before).all():
                break
            self._rescale(max(_AIMED_RATIO / ratio, 0.1) if ratio < np.inf else 0.25)
        return state * np.nan

    def admissible(self, state: Array) -> Array:
        return np.clip(state, *self.model.T.domain)

    def candidate(self) -> Candidate:
        return Candidate(self._point, (self._argument - self._point) / self.steps, self._value)


class DouglasRachford:
    """For an affine ``V``, whose resolvent is one factorization."""

    def __init__(
        self, model: Exact, metric: Array, jacobian: Matrix, factorizer: Factorizer
    ) -> None:
        self.model, self.jacobian, self.factorizer, self.version = model, jacobian, factorizer, 0
        self.offset = model.V(np.zeros(model.size))
        self.set_metric(metric)

    def set_metric(self, metric: Array) -> None:
        self.steps = 4 * metric
        self.version += 1
        self._roots = np.sqrt(self.steps)
        scaled = mx.scale_both(self.jacobian, self._roots, self._roots)
        self._solve = self.factorizer(mx.add_diagonal(scaled, np.ones(metric.size)))

    def grow(self, below: float) -> None:
        """Every step converges, so there is nothing to adapt."""

    def state_of(self, candidate: Candidate) -> Array:
        return candidate.point + self.steps * candidate.element

    def __call__(self, state: Array) -> Array:
        self._state, self._point = state, self.model.T(state, self.steps)
        reflected = 2 * self._point - state - self.steps * self.offset
        return state + 1.6 * (self._roots * self._solve(reflected / self._roots) - self._point)

    def admissible(self, state: Array) -> Array:
        return state

    def candidate(self) -> Candidate:
        element = (self._state - self._point) / self.steps
        return Candidate(self._point, element, self.model.V(self._point))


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
