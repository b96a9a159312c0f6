"""The slopes of a sampled mean from its graph, with each kink spread over a band of its own.

Under a continuous law the band is a kernel estimate of the density at the kink. Where the solution
rests on an atom, the mean has a jump, and its ramp is made so steep that it holds the kink's
argument at zero. Between atoms the mean is flat. The Jacobian and the change in a parameter share
the bands, so a parameter that shifts the law shifts the solution by just as much.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from monoincl.graph.mean_jacobian import TooManyDraws, mean_jacobian
from monoincl.graph.smoothing import Band, choices, distances
from monoincl.graph.tape import Draws, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.problems.derivatives.common_draws import CommonDraws
from monoincl.program.random_part import RandomPart
from monoincl.solvers.sampling.batches import rows_of

# A band holds this share of the draws on the kink's rarer side: enough to count, with little bias.
_WINDOW, _FEWEST = 0.3, 30
# Of an argument's spread: the ramp at an atom, and how far apart two equal draws may lie.
_AT_AN_ATOM, _TIE = 1e-6, 1e-9
# A band is said to span atoms if this share of its draws have a twin.
_MOSTLY_TIED = 0.5
# The share of a steep ramp's change that is taken, which leaves it small but far above rounding.
_SLIGHT = 1e-5
_FLOATS_FOR_WIDTHS = 4_000_000


class Kinks:
    """`atom_bands` are the solve's. `spans_atoms` says that a band took atoms for a density."""

    def __init__(
        self, random: RandomPart, draws: CommonDraws, point: Array, atom_bands: Mapping[int, Band]
    ) -> None:
        self._tape, self._draws, self._point = random.without_objective.tape, draws, point
        self._values, self.spans_atoms = atom_bands, False
        self._slopes: dict[int, Band] = {}
        count = max(_FLOATS_FOR_WIDTHS // max(random.floats, 1), draws.count // 5)
        for slot, stage in self._tape.active_stages():
            if stage.varies and (contenders := choices(stage.kernel)):
                rows = [self._argument(slot, chunk.draws) for chunk in draws.chunks(count)]
                # A kink that is not random has the same argument in every draw: an atom.
                arguments = np.vstack(rows if rows[0].ndim == 2 else rows[:1] * 2)
                none = Band(stage.kernel, contenders, np.zeros(arguments.shape[1] // contenders))
                self._slopes[slot] = self._band(atom_bands.get(slot, none), arguments)

    def jacobian(self) -> Matrix:
        total = None
        for size, draws, _ in self._draws.chunks():
            part = self._summed_jacobian(draws, size) * (1 / self._draws.count)
            total = part if total is None else mx.add([total, part])
        return total

    def change(self, moved: RandomPart) -> Array:
        """Of the mean, to first order, if `moved` is the same tape with slightly other numbers."""
        tapes, total = (self._tape, moved.without_objective.tape), np.zeros(self._point.size)
        for size, draws, _ in self._draws.chunks():
            mean = partial(self._linearized_mean, draws, {})
            before = mean(tapes[0], 0.0)
            if self._values:
                # Nested kinks multiply their steps. Steep ones would do so at first order.
                direct = mean(tapes[1], 0.0)
                total += size * (direct - before + (mean(tapes[1], _SLIGHT) - direct) / _SLIGHT)
            else:
                total += size * (mean(tapes[1], 1.0) - before)
        return total / self._draws.count

    def _linearized_mean(
        self, draws: Draws, seen: dict[int, Array], tape: Tape, share: float
    ) -> Array:
        """With each kink linearized at the first arguments `seen`, and a `share` of each step."""

        def tangent(slot: int, arguments: Array) -> Array:
            band, base = self._slopes[slot], seen.setdefault(slot, arguments)
            kernel: Callable[[Array], Array] = self._values.get(slot, band.kernel.value)
            weight = share if band.kernel.jumps else 1.0
            if base is arguments or not weight:
                return kernel(base)
            return kernel(base) + weight * _directional(band, base, arguments - base)

        return tape.mean(self._point, draws, {s: partial(tangent, s) for s in self._slopes})[:-1]

    def _argument(self, slot: int, draws: Draws) -> Array:
        return self._tape.argument(slot, self._point, draws, self._values)

    def _band(self, solved: Band, arguments: Array) -> Band:
        """`solved` has a width for the kinks near which the solve found an atom."""
        if not solved.kernel.jumps:
            return solved
        gaps, pieces = distances(arguments, solved.contenders)
        count, kinks = gaps.shape
        ranked, spread = np.sort(gaps, axis=0), gaps.std(axis=0)
        sides = [(pieces == piece).sum(axis=0) for piece in range(max(solved.contenders, 2))]
        minority = count - np.max(sides, axis=0)
        held = np.maximum(_WINDOW * minority, np.minimum(_FEWEST, minority)).astype(int)
        widths = ranked[np.minimum(held, count - 1), np.arange(kinks)] * (minority > 0)
        tied = np.diff(ranked, axis=0) <= _TIE * spread
        atoms = np.where(tied, ranked[:-1], np.inf)
        near, nearest = solved.widths > 0, atoms.min(axis=0)
        on_atom = near & (nearest <= solved.widths)
        # Beside an atom the band stops short of it, and sees what density there is between.
        widths = np.select(
            [on_atom, near], [solved.widths, np.minimum(widths, nearest / 2)], widths
        )
        twins = (atoms <= widths).sum(axis=0)
        self.spans_atoms |= bool((~near & (minority > 0) & (twins > _MOSTLY_TIED * held)).any())
        steepness = widths / (_AT_AN_ATOM * np.where(spread > 0, spread, np.inf))
        steepness = np.where(on_atom, np.maximum(steepness, 1.0), 1.0)
        return Band(solved.kernel, solved.contenders, widths, steepness)

    def _summed_jacobian(self, draws: Draws, size: int) -> Matrix:
        try:
            return mean_jacobian(self._tape, self._point, draws, self._values, self._slopes) * size
        except TooManyDraws as error:
            most = max(min(error.most, size // 2), 1)
        runs = [(at, min(most, size - at)) for at in range(0, size, most)]
        return mx.add([self._summed_jacobian(rows_of(draws, at, n), n) for at, n in runs])


def _directional(band: Band, arguments: Array, moves: Array) -> Array:
    slopes = band.slopes(arguments) if band.kernel.jumps else band.gradients(arguments)
    if band.contenders == 1:
        return slopes * moves
    slopes, rows = (a.reshape(*a.shape[:-1], -1, band.contenders) for a in (slopes, moves))
    sums = (slopes * rows).sum(axis=-1)
    if not band.kernel.jumps:
        return sums
    common = sums / np.maximum(slopes.sum(axis=-1), np.finfo(float).tiny)
    return (slopes * (rows - common[..., None])).reshape(moves.shape)
