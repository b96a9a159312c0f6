"""The steps of the averaging plan, one for each coordinate."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.pieces import Auto
from monoincl.solvers.rules.tail_average import Window
from monoincl.solvers.stopping.residual import LocalScale


class Steps:
    def __init__(self, local: LocalScale, pieces: Auto) -> None:
        self.pieces, self.labels = pieces, local.model.T.shared_steps
        self.floor = 0.3 * local.size(local.center) * local.units
        self.lengths: Array = 0.5 * local.units**2
        if not pieces.scaling:
            self.lengths = np.full(self.lengths.size, self.lengths.min())
        self._given = pieces.step is not None
        if pieces.step is not None:
            self.lengths = pieces.step * (local.units**2 if pieces.scaling else 0 * self.floor + 1)
        self.jumps, self.peak, self.excess, self.travelled, self.net = np.zeros(
            (5, self.floor.size)
        )
        self.seen = 0

    def scale(self, factor: Array | float) -> None:
        if not self._given:
            grows = self.pieces.step_growth
            self.lengths = self.lengths * (factor if grows else np.minimum(factor, 1))

    def watch(self, point: Array, move: Array, change: Array) -> None:
        """The universal rule of Bach and Levy (2019), for values that jump by `change`.

        Steps that changed with every value would bias the average, so small changes wait.
        """
        self.seen += 1
        self.travelled += np.abs(move)
        self.net += move
        self.jumps += (change**2 - self.jumps) / min(self.seen, 100)
        self.peak = np.maximum(0.9995 * self.peak, np.abs(change))
        throws = self.lengths * change / (0.5 * (np.abs(point) + self.floor))
        self.excess += np.minimum(self._by_group(throws**2), 400)
        due = self.excess > 1
        self.scale(1 / np.sqrt(1 + self.excess * due))
        self.excess[due] = 0.0

    def review(self, point: Array, window: Window, aim: float) -> None:
        """Long steps follow the noise quickly, but scatter the iterates by more than `aim`."""
        straight = self._by_group(np.abs(self.net)) > 0.9 * self._by_group(self.travelled)
        scatter = window.coming_scatter(self.lengths * self.jumps / 4)
        scattered = self._by_group(scatter > max(aim, 0.2 * window.drift)) > 0
        sluggish = self._by_group(window.sluggish(0.1 * aim)) > 0.5
        growth = np.select([straight, scattered, sluggish], [1.5, 0.7, 1.3], 1.0)
        # A large jump that was met once must not move the point still farther the next time.
        throw = self._by_group(self.lengths * self.peak / (np.abs(point) + self.floor))
        self.scale(np.where(throw > 0.3, np.minimum(growth, 1.0), growth))
        self.travelled[:] = self.net[:] = 0.0

    def _by_group(self, values: Array) -> Array:
        return (np.bincount(self.labels, values) / np.bincount(self.labels))[self.labels]
