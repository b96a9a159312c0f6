"""Restarts, a primal-dual weight and Anderson's extrapolation, for any fixed-point map."""

import weakref
from typing import Protocol

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.pieces import Auto
from monoincl.solvers.rules.anderson import Anderson
from monoincl.solvers.stopping.residual import Candidate, Exact

STRIDE = 5  # plain steps between two extrapolations
_STRIDES_PER_CHECK = 6
_LARGEST_WEIGHT = 1e4
# The constants of Applegate et al. (2021): a sufficient decay, a necessary one, and a long epoch.
_SUFFICIENT, _NECESSARY, _LONG_EPOCH = 0.2, 0.8, 0.36
# A longer step spoils Anderson's memory, so between restarts only a far too short one grows.
_GROW_AT_RESTART, _GROW_BETWEEN = 0.6, 0.15


class FixedPointMap(Protocol):
    model: Exact
    steps: Array  # a new array whenever the map changes

    def advance(self, z: Array) -> Array: ...
    def candidate(self) -> Candidate: ...
    def state_of(self, candidate: Candidate) -> Array: ...
    def admissible(self, state: Array) -> Array: ...
    def set_metric(self, metric: Array) -> None: ...
    def grow(self, below: float) -> None: ...


class Restarts:
    """Called with each X, it gives the point to go on from."""

    def __init__(self, fixed: FixedPointMap, metric: Array, start: Candidate, method: Auto) -> None:
        # The map owns this rule. A cycle would keep its matrices until the next collection.
        self._map, self._metric, self._method = weakref.proxy(fixed), metric, method
        self._state, self._steps, self._weight = fixed.state_of(start), fixed.steps, 1.0
        self._anderson = Anderson(metric.size)
        self._anchor, self._strides, self._calls = start.point, 0, 0
        self._begin_epoch(np.inf)

    def __call__(self, image: Array) -> Array:
        self._calls += 1
        if self._calls % STRIDE:
            return image
        self._state = self._after_stride(image)
        self._steps = self._map.steps
        return self._state

    def _begin_epoch(self, length: float) -> None:
        self._first_length = self._last_length = length
        self._sum, self._count = np.zeros(self._metric.size), 0
        self._retreat: tuple[Array, float] | None = None
        self._anderson.reset()

    def _after_stride(self, image: Array) -> Array:
        move = (image - self._state) / np.sqrt(self._map.steps)
        length = float(np.linalg.norm(move))
        retreat, self._retreat = self._retreat, None
        if retreat is not None and not length <= retreat[1]:
            self._anderson.reset()
            return retreat[0]
        if not np.isfinite(length):
            return image
        self._sum += image
        self._count, self._strides = self._count + 1, self._strides + 1
        if self._count % _STRIDES_PER_CHECK == 0 and (state := self._restart(image)) is not None:
            return state
        self._map.grow(below=_GROW_BETWEEN)
        if self._map.steps is not self._steps:
            self._anderson.reset()
        elif self._method.anderson:
            guess = self._anderson.extrapolate(image, move)
            if guess is not None:
                self._retreat = image, length
                return self._map.admissible(guess)
        return image

    def _step_length(self, state: Array) -> float:
        move = (self._map.advance(state) - state) / np.sqrt(self._map.steps)
        return float(np.nan_to_num(np.linalg.norm(move), nan=np.inf))

    def _restart(self, image: Array) -> Array | None:
        if not self._method._on("restarts", "primal_dual_weight", "step_growth"):
            return None
        options = [image, self._sum / self._count] if self._method.restarts else [image]
        lengths = [self._step_length(state) for state in options]
        length = min(lengths)
        stalled = self._last_length < length <= _NECESSARY * self._first_length
        self._last_length = length
        decayed = length <= _SUFFICIENT * self._first_length
        if not (decayed or stalled or self._count >= _LONG_EPOCH * self._strides):
            return None
        state = options[lengths.index(length)]
        self._map.advance(state)
        candidate = self._map.candidate()
        if self._method.primal_dual_weight and self._rebalanced(candidate.point):
            state = self._map.state_of(candidate)
        self._map.grow(below=_GROW_AT_RESTART)
        self._anchor = candidate.point
        self._begin_epoch(self._step_length(state))
        return state

    def _rebalanced(self, point: Array) -> bool:
        """Move the weight toward the ratio of the distances that duals and primals have gone."""
        is_dual = self._map.model.is_dual
        primal, dual = np.bincount(is_dual, (point - self._anchor) ** 2 / self._metric, 2)
        if not (0 < primal < np.inf and 0 < dual < np.inf):
            return False
        change = np.clip(np.sqrt(np.sqrt(dual / primal) / self._weight), 0.1, 10.0)
        if 0.7 < change < 1.4:
            return False
        self._weight = float(np.clip(self._weight * change, 1 / _LARGEST_WEIGHT, _LARGEST_WEIGHT))
        self._map.set_metric(self._metric * np.where(is_dual, self._weight, 1 / self._weight))
        return True
