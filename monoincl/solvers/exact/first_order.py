"""A fixed-point map, sped up by Anderson acceleration, restarts and a primal-dual weight."""

from collections.abc import Iterator

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.exact.anderson import Anderson
from monoincl.solvers.exact.steps import DouglasRachford, ForwardBackwardForward
from monoincl.solvers.gauge import Candidate
from monoincl.solvers.pieces import Auto

Stepper = ForwardBackwardForward | DouglasRachford

STRIDE = 5  # plain steps between two extrapolations
_STRIDES_PER_CHECK = 6
_LARGEST_WEIGHT = 1e4


class FirstOrder:
    def __init__(self, stepper: Stepper, metric: Array, start: Candidate, pieces: Auto) -> None:
        self.stepper, self.metric, self.pieces = stepper, metric, pieces
        self.state, self.weight = stepper.state_of(start), 1.0
        self._anderson = Anderson(metric.size)
        self._anchor, self._strides = start.point, 0
        self._begin_epoch(np.inf)

    def _begin_epoch(self, length: float) -> None:
        self._first_length = self._last_length = length
        self._sum, self._count = np.zeros(self.metric.size), 0
        self._retreat: tuple[Array, float] | None = None
        self._anderson.reset()

    def __iter__(self) -> Iterator[Array]:
        """Yields after each step, and ends only if the iterates stop being finite."""
        stepper = self.stepper
        while True:
            version, image = stepper.version, self.state
            for _ in range(STRIDE):
                image = stepper(image)
                yield image
            move = (image - self.state) / np.sqrt(stepper.steps)
            length = float(np.linalg.norm(move))
            retreat, self._retreat = self._retreat, None
            if retreat is not None and not length <= retreat[1]:
                self.state = retreat[0]
                self._anderson.reset()
                continue
            if not np.isfinite(length):
                return
            self.state = image
            self._sum += image
            self._count, self._strides = self._count + 1, self._strides + 1
            if self._count % _STRIDES_PER_CHECK == 0 and self._restarted():
                continue
            if self.pieces.step_growth:
                stepper.grow(below=0.15)
            if stepper.version != version:
                self._anderson.reset()
            elif (
                self.pieces.anderson
                and (guess := self._anderson.extrapolate(image, move)) is not None
            ):
                self.state, self._retreat = stepper.admissible(guess), (image, length)

    def candidate(self) -> Candidate:
        return self.stepper.candidate()

    def _step_length(self, state: Array) -> float:
        move = (self.stepper(state) - state) / np.sqrt(self.stepper.steps)
        return float(np.nan_to_num(np.linalg.norm(move), nan=np.inf))

    def _restarted(self) -> bool:
        """The adaptive rule of Applegate et al. (2021), on the length of a step."""
        options = [self.state, self._sum / self._count] if self.pieces.restarts else [self.state]
        lengths = [self._step_length(state) for state in options]
        length = min(lengths)
        stalled = self._last_length < length <= 0.8 * self._first_length
        self._last_length = length
        if not (
            length <= 0.2 * self._first_length or stalled or self._count >= 0.36 * self._strides
        ):
            return False
        self.state = options[lengths.index(length)]
        self.stepper(self.state)
        candidate = self.stepper.candidate()
        if self.pieces.primal_dual_weight and self._rebalanced(candidate.point):
            self.state = self.stepper.state_of(candidate)
        if self.pieces.step_growth:
            self.stepper.grow(below=0.6)
        self._anchor = candidate.point
        self._begin_epoch(self._step_length(self.state))
        return True

    def _rebalanced(self, point: Array) -> bool:
        """Move the weight toward the ratio of the distances that duals and primals have gone."""
        is_dual = self.stepper.model.is_dual
        primal, dual = np.bincount(is_dual, (point - self._anchor) ** 2 / self.metric, 2)
        if not (0 < primal < np.inf and 0 < dual < np.inf):
            return False
        change = np.clip(np.sqrt(np.sqrt(dual / primal) / self.weight), 0.1, 10.0)
        if 0.7 < change < 1.4:
            return False
        self.weight = float(np.clip(self.weight * change, 1 / _LARGEST_WEIGHT, _LARGEST_WEIGHT))
        self.stepper.set_metric(self.metric * np.where(is_dual, self.weight, 1 / self.weight))
        return True
