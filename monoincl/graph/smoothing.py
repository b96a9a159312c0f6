"""A kink, or its derivative, spread over a band around it.

Averaged over draws, the slope of such a ramp is a kernel estimate of the density at the kink, which
is the curvature of the mean. It is the gradient of Huber's smoothing of the kink.
"""

from dataclasses import dataclass

import numpy as np

from monoincl.graph.elementwise import Abs, Pos, Step
from monoincl.graph.nodes import Kernel
from monoincl.graph.rowwise import RowGradient, SumLargest
from monoincl.numerics.matrices import Array


def choices(kernel: Kernel) -> int | None:
    """1 for a kink or a step, the number of contenders for a maximum, and else None."""
    if isinstance(kernel, Step | Abs) or kernel == Pos():
        return 1
    function = kernel.function if isinstance(kernel, RowGradient) else kernel
    if isinstance(function, SumLargest) and function.count == 1 and function.width > 1:
        return function.width
    return None


def distances(arguments: Array, contenders: int) -> tuple[Array, Array]:
    """For each draw and kink: the distance to the kink, and the piece that the draw is on."""
    if contenders == 1:
        return np.abs(arguments), arguments > 0
    rows = arguments.reshape(len(arguments), -1, contenders)
    top = np.partition(rows, -2, axis=-1)
    return top[..., -1] - top[..., -2], rows.argmax(axis=-1)


@dataclass(frozen=True)
class Band:
    """A ramp that reaches `widths` to either side of each kink. A width of zero leaves the jump.

    Within that reach, the slope is `steepness` times the one that joins the two sides. In `slopes`
    alone, every draw also gets the slope `damping`.
    """

    kernel: Kernel
    contenders: int
    widths: Array
    steepness: Array | float = 1.0
    damping: Array | float = 0.0

    def __call__(self, arguments: Array) -> Array:
        """The smoothed kernel."""
        shares = self.ramp(arguments)
        if self.kernel.jumps:
            return shares
        widths = self.widths / self.steepness
        if self.contenders == 1:
            positive = shares * (arguments + widths * (1 - shares))
            return 2 * positive - arguments if isinstance(self.kernel, Abs) else positive
        rows, shares = (a.reshape(*a.shape[:-1], -1, self.contenders) for a in (arguments, shares))
        return (shares * rows).sum(axis=-1) + widths / 2 * (1 - (shares**2).sum(axis=-1))

    def gradients(self, arguments: Array) -> Array:
        """Of a smoothed kink, entry by entry."""
        shares = self.ramp(arguments)
        return 2 * shares - 1 if isinstance(self.kernel, Abs) else shares

    def ramp(self, arguments: Array) -> Array:
        if self.contenders == 1:
            ramp = arguments * (0.5 / np.maximum(self.widths, _TINY))
            if np.all(self.steepness == 1):
                return np.add(np.clip(ramp, -0.5, 0.5, out=ramp), 0.5, out=ramp)
            return 0.5 + np.where(np.abs(ramp) < 0.5, ramp * self.steepness, 0.5 * np.sign(ramp))
        shares = self._shares(arguments)
        if np.any(self.steepness != 1):
            even = (shares > 0) / (shares > 0).sum(axis=-1, keepdims=True)
            shares = even + (shares - even) * np.reshape(self.steepness, (-1, 1))
        return shares.reshape(arguments.shape)

    def slopes(self, arguments: Array) -> Array:
        """Of a step. For a maximum, the d of ``diag(d) - d d' / sum(d)`` within each row."""
        height = self.steepness / np.maximum(self.widths, _TINY) * (self.widths > 0)
        if self.contenders == 1:
            return (np.abs(arguments) <= self.widths) * (height / 2) + self.damping
        tied = self._shares(arguments) > 0
        tied &= tied.sum(axis=-1, keepdims=True) > 1
        return (tied * height[:, None] + np.reshape(self.damping, (-1, 1))).reshape(arguments.shape)

    def _shares(self, arguments: Array) -> Array:
        """Each row over its width, projected onto the simplex."""
        rows = arguments.reshape(*arguments.shape[:-1], -1, self.contenders)
        shares = rows - rows.max(axis=-1, keepdims=True)
        shares = np.maximum(shares / np.maximum(self.widths, _TINY)[:, None], -1.0)
        close = (shares > -1).sum(axis=-1) > 1
        ranked = -np.sort(-shares[close], axis=-1)
        levels = np.full(close.shape, -1.0)
        levels[close] = ((ranked.cumsum(axis=-1) - 1) / np.arange(1, self.contenders + 1)).max(-1)
        return np.maximum(shares - levels[..., None], 0.0)


_TINY = 1e-150
