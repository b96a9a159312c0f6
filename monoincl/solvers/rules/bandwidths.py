"""How widely each kink of an integrand is smoothed, in the model of the mean and in its Jacobian.

Bands begin as wide as the way to the kink, and narrow only after each fit, so that Newton's method
follows a path of smooth convex problems. Under a continuous law a band ends on a share of the
draws, as in a nearest-neighbour estimate of the density, and fresh draws correct its bias. Where
many draws share one value at the kink, an atom, the mean has a kink of its own. That band narrows
all the way, and leads to the vertex.
"""

from dataclasses import replace

import numpy as np

from monoincl.graph.nodes import Kernel
from monoincl.graph.smoothing import Band, distances
from monoincl.numerics.matrices import Array

_FEWEST = 8  # draws in a band
_OF_MINORITY, _MOST_OF_MINORITY = 0.5, 1.5  # draws in a band, over those on the kink's rarer side
_ATOM, _TIE = 0.1, 1e-9  # the share of a band's draws that makes an atom, and what counts as equal
_NARROWEST = 1e-6  # of the argument's spread
_NARROWING, _NARROWING_AT_AN_ATOM, _NARROWING_AMONG_ATOMS = 4.0, 12.0, 2.0
_MOST_LEVELS = 40  # in a row: an atom at the very edge of its band would go in and out forever
_FIRST_DAMPING, _FADING = 0.05, 4.0
_TOLERATED = 1.3  # a change of this many times the predicted one needs no damping
_MARGIN, _CLOSE = 1.5, 0.01


class Bandwidths:
    """For the kinks of one slot of the tape. Arguments have a row for each draw of the buffer.

    `minority` counts each kink's draws on its rarer side, and `held` those in all final bands.
    `smoothing` is how far the atoms may lie from their kinks, in standard deviations.
    """

    def __init__(self, kernel: Kernel, contenders: int, arguments: Array) -> None:
        self.kernel, self._contenders = kernel, contenders
        gaps = distances(arguments, contenders)[0]
        spread = (arguments if contenders == 1 else gaps).std(axis=0)
        self._first_spread = np.where(spread > _TIE * gaps.mean(axis=0), spread, gaps.mean(axis=0))
        self._widths, self._atoms = _MARGIN * gaps.mean(axis=0), np.zeros(spread.size, dtype=bool)
        self._steepness, self._levels, self.smoothing = np.ones(spread.size), 0, 0.0
        self._damping = _FIRST_DAMPING / np.maximum(self._widths, 1e-100) * (self._widths > 0)

    def observe(self, arguments: Array) -> None:
        """Take in a trial point. Each kink's damping follows what its slope failed to predict.

        This is Levenberg and Marquardt's rule, kink by kink and in the kink's own argument.
        """
        if not self.kernel.jumps or arguments.shape != self._arguments.shape:
            return
        band, shape = self.for_model(), (len(arguments), -1, self._contenders)
        moves = (arguments - self._arguments).reshape(shape)
        slopes = band.slopes(self._arguments).reshape(shape)
        changes = (band.ramp(arguments) - band.ramp(self._arguments)).reshape(shape)
        predicted = slopes * moves**2
        if self._contenders > 1:
            weights = np.maximum(slopes.sum(axis=-1, keepdims=True), 1e-300)
            predicted = (
                slopes * (moves - (slopes * moves).sum(axis=-1, keepdims=True) / weights) ** 2
            )
            moves = moves - moves.mean(axis=-1, keepdims=True)
        missing = (changes * moves - _TOLERATED * predicted).sum(axis=(0, 2))
        secants = missing / np.maximum((moves**2).sum(axis=(0, 2)), 1e-300)
        self._damping = np.maximum(self._damping / _FADING, _MARGIN * np.nan_to_num(secants))

    def measure(self, arguments: Array, wanted: float, *, frozen: bool, fitted: bool) -> None:
        """Look at the draws at a new point. A final band should hold `wanted` of them.

        If the bands are `frozen`, only those of atoms change in the model. A point that is `fitted`
        may rest between two atoms, where the mean is flat.
        """
        gaps, self._pieces = distances(arguments, self._contenders)
        self._arguments = arguments
        count, kinks = gaps.shape
        ranked = np.sort(gaps.T, axis=1)
        self.minority = minority = self._minority()
        most = np.maximum(_MOST_OF_MINORITY * minority, _FEWEST)
        held = np.clip(np.maximum(_OF_MINORITY * minority, wanted), _FEWEST, most)

        def width(draws: Array) -> Array:
            return ranked[np.arange(kinks), np.clip(draws.astype(int), 1, count) - 1]

        spread = np.maximum(gaps.std(axis=0), 1e-2 * self._first_spread)
        floors = _NARROWEST * np.where(spread > 0, spread, 1.0)
        usual = np.maximum(width(held), floors)
        widths = np.maximum(self._widths / self._steepness, floors)
        if not frozen:
            inside = (ranked < widths[:, None]).sum(axis=1)
            near = np.maximum(held, inside * (widths <= _MARGIN * usual))
            self._atoms = _has_atom(ranked, near, spread) | (usual <= floors)
            widths = np.where(
                self._widths > 0, widths, np.maximum(_MARGIN * usual, spread * self._atoms)
            )
            starved = ~self._atoms & (minority > _FEWEST) & (widths < width(held / 2))
            widths = np.where(starved, usual, widths)
        self._widths, self._steepness = widths, np.ones(kinks)
        inside = (ranked < widths[:, None]).sum(axis=1)
        self._is_single = width(0.85 * inside + 1) - width(0.15 * inside + 1) <= _TIE * spread
        self._is_far = inside == 0
        # An atom that is passed from afar would never come to rest in a very narrow band.
        lost = self._atoms & self._is_far & (self._damping * ranked[:, 0] > _CLOSE * held / count)
        if lost.any() and not fitted:
            self._widths = widths = np.where(
                lost, np.maximum(widths, _MARGIN * ranked[:, 0]), widths
            )
            self._is_far, inside = self._is_far & ~lost, (ranked < widths[:, None]).sum(axis=1)
        self._error_widths = np.where(self._atoms, np.maximum(width(inside + held), widths), widths)
        self._goals = np.where(self._atoms | (minority == 0), floors, usual)
        # At this width the bands of the two nearest atoms touch, and leave no flat ground between.
        nearest = (ranked <= (ranked[:, 0] + _TIE * spread)[:, None]).sum(axis=1)
        self._touching = (ranked[:, 0] + width(nearest + 1)) / 2
        crowded = self._atoms | (inside > _MARGIN * held) & (not frozen)
        slack = np.where(self._atoms & self._is_single, _NARROWING_AT_AN_ATOM, 1 + _CLOSE)
        self._is_wide = crowded & (inside > 0) & (widths > slack * self._goals)
        self.smoothing = (
            float(np.linalg.norm(widths / floors * self._atoms * (inside > 0))) * _NARROWEST
        )
        self.held = float(held[minority > 0].sum())

    def narrow(self, *, to_vertex: bool) -> bool:
        """After a fit. False if no band is too wide. A single atom's narrows only `to_vertex`.

        Around a single atom, the next step keeps its reach: the predictor of a
        path-following method, which keeps the atom inside.
        """
        single = self._atoms & self._is_single
        due = self._is_wide & (to_vertex | ~single | (self.minority == 0))
        if not due.any() or self._levels >= _MOST_LEVELS:
            self._levels = 0
            return False
        self._levels += 1
        among = np.minimum(
            _NARROWING_AMONG_ATOMS, self._widths / np.maximum(self._touching, 1e-100)
        )
        factors = np.select([single, self._atoms], [_NARROWING_AT_AN_ATOM, among], _NARROWING)
        factors = np.where(due, np.minimum(factors, self._widths / self._goals), 1.0)
        self._steepness = np.where(single, factors, 1.0)
        self._widths = self._widths * self._steepness / factors
        return True

    @property
    def is_predicting(self) -> bool:
        return bool((self._steepness > 1).any())

    @property
    def has_atoms(self) -> bool:
        return bool(self._atoms.any())

    def forget(self, rows: Array) -> None:
        """These kinks are kept among their draws, so their bands need not begin wide."""
        self._widths[rows] = self._damping[rows] = 0.0

    def for_model(self) -> Band:
        return Band(self.kernel, self._contenders, self._widths, self._steepness)

    def for_draws(self) -> Band:
        """Fresh draws see the kink itself, except at an atom, where only a ramp has a root."""
        return Band(self.kernel, self._contenders, self._widths * self._atoms)

    def for_steps(self) -> Band:
        return replace(self.for_model(), damping=self._damping)

    def for_errors(self) -> Band:
        """Other draws might have chosen a neighbouring atom, so its neighbours count too."""
        if not self.kernel.jumps:
            return self.for_model()
        return Band(self.kernel, self._contenders, self._error_widths * ~self._is_far)

    def _minority(self) -> Array:
        count = len(self._pieces)
        if self._contenders == 1:
            above = self._pieces.sum(axis=0)
            return np.minimum(above, count - above)
        return count - np.max([(self._pieces == k).sum(axis=0) for k in range(self._contenders)], 0)


def _has_atom(ranked: Array, held: Array, spread: Array) -> Array:
    """Whether a run of equal distances begins among the `held` nearest."""
    runs = np.maximum(_ATOM * held, _FEWEST / 2).astype(int)[:, None]
    first = (held[:, None] * np.linspace(0, 1, int(2 / _ATOM) + 1)).astype(int)
    first = np.clip(first, 0, np.maximum(ranked.shape[1] - 1 - runs, 0))
    last = np.minimum(first + runs, ranked.shape[1] - 1)
    low, high = (np.take_along_axis(ranked, at, axis=1) for at in (first, last))
    return ((high - low <= _TIE * (spread[:, None] + high)) & (last - first == runs)).any(axis=1)
