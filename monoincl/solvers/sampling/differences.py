"""The Jacobian of the mean of the random part, by differences on common draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.sampling.batches import Estimate, Sampler
from monoincl.solvers.sampling.parts import Part
from monoincl.solvers.sampling.statistics import spread

_SEARCH_DRAWS = 1024
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Slopes:
    matrix: Matrix
    noise: Matrix | None  # as large as the error of `matrix`


class Differences:
    """A smooth integrand gets narrow differences. One with jumps gets differences wide enough
    that a share of the draws cross a kink, a share that falls as the sample grows."""

    def __init__(self, sampler: Sampler) -> None:
        active = np.flatnonzero(sampler.random.inputs())
        self.sampler, self.active, self.random = sampler, active, sampler.random
        self.has_jumps = self.random.kinked or bool(self.random.simulators)
        self.lower, self.upper = (side[active] for side in sampler.run.program.certain.T.domain)
        self.is_dual = sampler.run.program.certain.is_dual & self.random.touched
        self.is_dual &= not self.random.simulators
        self.widths: Array | None = None
        self.basis = np.eye(self.active.size)

    def __call__(
        self, parts: Sequence[Part], point: Array, reach: Array, residual: Array
    ) -> Slopes:
        """`reach` is each entry's size."""
        (base,) = self.sampler.again(parts, [point])
        reach = reach[self.active]
        if not self.has_jumps:
            slopes, noise = _fitted(*self._narrow(parts, point, base, reach))
        else:
            slopes, noise = _fitted(*self._wide(parts, point, base, reach, residual))
            if self.is_dual.any():
                # A sampled constraint has no jumps, and V is linear in its multiplier. Wide
                # differences would spoil the skew symmetry of the two.
                smooth = self.is_dual[:, None] | self.is_dual[self.active]
                exact, error = _fitted(*self._narrow(parts, point, base, reach))
                slopes, noise = np.where(smooth, exact, slopes), np.where(smooth, error, noise)
        if self.random.kinked:
            self._whiten(slopes[self.active])
        return Slopes(self._embedded(slopes), self._embedded(noise))

    def _narrow(
        self, parts: Sequence[Part], point: Array, base: Estimate, reach: Array
    ) -> tuple[Array, Array]:
        widths = (1e-2 if self.random.affine else 1e-6) * reach
        moves = np.diag(np.where(point[self.active] + widths <= self.upper, widths, -widths))
        return moves, np.array(
            [_difference(one, base) for one in self._at(parts, point, moves, base)]
        )

    def _embedded(self, columns: Array) -> Matrix:
        rows, within, values = mx.entries(columns)
        return mx.from_entries([(rows, self.active[within], values)], (len(columns), len(columns)))

    def _at(
        self, parts: Sequence[Part], point: Array, moves: Array, base: Estimate
    ) -> list[Estimate]:
        """`base` stands in wherever a second stage fails."""
        points = np.tile(point, (len(moves), 1))
        points[:, self.active] += moves
        if not self.random.second_stages:
            return self.sampler.again(parts, list(points), objective=False)
        return [self.sampler.if_feasible(parts, end) or base for end in points]

    def _sides(
        self, parts: Sequence[Part], point: Array, moves: Array, base: Estimate, magnitude: Array
    ) -> tuple[Array, Array]:
        """Moves both ways, and their changes. A side stays at the point if it lies outside the
        domain, or if it is flat where the other is not, since it would only dilute the slope."""
        here, half = point[self.active], len(moves)
        ends = np.clip(here + np.concatenate([moves, -moves]), self.lower, self.upper) - here
        found = self._at(parts, point, ends, base)
        sizes = np.array([(np.abs(one.mean - base.mean)[:-1] / magnitude).max() for one in found])
        for index, estimate in enumerate(found):
            flat = sizes[index] < 0.1 * sizes[index - half]
            if estimate is base or flat or not np.isfinite(sizes[index]):
                ends[index], found[index] = 0.0, base
        changes = [_difference(*pair) for pair in zip(found[:half], found[half:], strict=True)]
        return ends[:half] - ends[half:], np.array(changes)

    def _wide(
        self, parts: Sequence[Part], point: Array, base: Estimate, reach: Array, residual: Array
    ) -> tuple[Array, Array]:
        """Find widths on a few draws, and then take the differences on all."""
        magnitude = base.count**-0.2 * spread(base.deviations)[:-1] + 0.7 * np.abs(residual)
        magnitude = np.maximum(magnitude + 1e-3 * np.abs(base.mean[:-1]), 1e-300)
        magnitude[self.is_dual] = np.inf
        few = parts[: 1 + int(np.searchsorted(np.cumsum([p.count for p in parts]), _SEARCH_DRAWS))]
        base_of_few = base if len(few) == len(parts) else self.sampler.again(few, [point])[0]
        extent = (np.abs(self.basis) / reach).max(axis=1)
        first = 0.1 / extent if self.widths is None else self.widths
        search = _WidthSearch(first, 1e-7 / extent, 1e6 / extent)
        moves, changes = np.zeros(self.basis.shape), np.zeros((extent.size, 2, magnitude.size + 1))
        for _ in range(14):
            tried = np.flatnonzero(search.open)
            steps = search.widths[tried, None] * self.basis[tried]
            move, change = self._sides(few, point, steps, base_of_few, magnitude)
            response = (np.abs(change[:, 0, :-1]) / magnitude).max(axis=1)
            better = search.learn(tried, np.where(move.any(axis=1), response, np.inf))
            moves[tried[better]], changes[tried[better]] = move[better], change[better]
            if not search.open.any():
                break
        self.widths = search.best
        if len(few) < len(parts):
            moves, changes = self._sides(
                parts, point, search.best[:, None] * self.basis, base, magnitude
            )
        # A response far above the wanted one is a jump. Its whole height would forbid any step.
        return moves, changes / np.maximum(search.responses / 1.8, 1.0)[:, None, None]

    def _whiten(self, slopes: Array) -> None:
        """Difference along the principal axes next time, or errors would swamp the flat ones."""
        roots = np.sqrt(np.abs(np.diag(slopes)))
        free = np.flatnonzero((roots > 0) & np.isinf(self.lower) & np.isinf(self.upper))
        if free.size < 2:
            return
        block = slopes[np.ix_(free, free)] / np.outer(roots[free], roots[free])
        values, vectors = np.linalg.eigh(block + block.T)
        if values[0] < 0.05 * values[-1]:
            self.basis, self.widths = np.eye(roots.size), None
            self.basis[np.ix_(free, free)] = vectors.T / roots[free]


class _WidthSearch:
    """For each direction, a width whose response is about 1. At a jump it takes the far side."""

    def __init__(self, widths: Array, narrow: Array, wide: Array) -> None:
        self.widths, self.best, self.narrow, self.wide = widths.copy(), widths.copy(), narrow, wide
        self.responses, self.open = np.full(widths.size, -1.0), np.ones(widths.size, dtype=bool)

    def learn(self, at: Array, responses: Array) -> Array:
        """Take in the responses at the present widths. Returns a mask of those now the best."""
        widths, known, enough = self.widths[at], self.responses[at], responses >= 0.55
        grew = (known < 0.55) & (responses > 1.3 * known)
        better = (enough | grew) & np.isfinite(responses)
        self.best[at[better]], self.responses[at[better]] = widths[better], responses[better]
        self.narrow[at[~enough]], self.wide[at[enough]] = widths[~enough], widths[enough]
        narrow, wide = self.narrow[at], self.wide[at]
        saturated = ~enough & ~grew & (known > 0) & (known < 0.55)
        self.open[at] = ~(enough & (responses < 1.8) | saturated | (wide < 1.3 * narrow))
        guess = widths / np.clip(responses, 1 / 16, 16)
        inside = (1.1 * narrow < guess) & (1.1 * guess < wide)
        self.widths[at] = np.where(inside, guess, np.sqrt(narrow * wide))
        return better


def _fitted(moves: Array, changes: Array) -> tuple[Array, Array]:
    """The slopes that turn these moves into these changes, and a draw of their error."""
    magnitude = np.abs(moves).max(axis=0)
    magnitude[magnitude == 0] = 1.0
    inverse = np.linalg.pinv(moves / magnitude) / magnitude[:, None]
    slopes, noise = mx.finite_part(inverse @ mx.finite_part(changes[:, :, :-1].swapaxes(0, 1)))
    return slopes.T, noise.T


def _difference(above: Estimate, below: Estimate) -> Array:
    """The change of the mean, and a draw of that change's error."""
    change = above.mean - below.mean
    change[np.abs(change) < _ROUNDING * np.abs(above.mean)] = 0.0
    return np.array([change, above.error - below.error])
