"""Anderson acceleration, type II."""

import numpy as np

from monoincl.numerics.matrices import Array


class Anderson:
    def __init__(self, size: int) -> None:
        self.memory = int(np.clip(4_000_000 // size, 3, 10))
        self._images, self._moves = np.empty((2, self.memory, size))
        self._gram = np.empty((self.memory, self.memory))
        self.reset()

    def reset(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def extrapolate(self, image: Array, move: Array) -> Array | None:
        """`image` is the map's value, and `move` its scaled distance from the argument."""
        last, self._last = self._last, (image, move)
        if last is None:
            return None
        slot = self._count % self.memory
        self._count += 1
        used = min(self._count, self.memory)
        np.subtract(image, last[0], out=self._images[slot])
        np.subtract(move, last[1], out=self._moves[slot])
        moves = self._moves[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = moves @ moves[slot]
        gram = self._gram[:used, :used]
        ridge = 1e-10 * (np.trace(gram) + move @ move)
        if not 0 < ridge < np.inf:
            return None
        weights = np.linalg.solve(gram + ridge * np.eye(used), moves @ move)
        return image - weights @ self._images[:used]
