"""The Jacobian of the mean of the random part, by differences on common draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler
from monoincl.solvers.sampled.statistics import spread

_SEARCH_DRAWS = 1024
_ROUNDING = 1e-12


@dataclass
class Slopes:
    matrix: Matrix
    objective: Array  # the gradient of the objective's random part
    noise: Matrix  # as large as the error of `matrix`


class SlopeFinder:
    """A smooth integrand gets narrow differences. One with jumps gets differences wide enough
    that a share of the draws cross a kink, a share that falls as the sample grows."""

    def __init__(self, sampler: Sampler, active: Array) -> None:
        self.sampler, self.active, self.random = sampler, active, sampler.random
        self.rough = self.random.kinked or bool(self.random.simulators)
        self.lower, self.upper = (side[active] for side in sampler.run.program.certain.T.domain)
        self.widths: Array | None = None
        self.basis = np.eye(active.size)

    def __call__(
        self, parts: Sequence[Part], point: Array, base: Estimate, reach: Array, residual: Array
    ) -> Slopes:
        """`base` is the estimate at `point` on these parts, and `reach` each entry's size.

        Wide differences span about the way that it takes to cancel `residual`.
        """
        here, reach = point[self.active], reach[self.active]
        if self.rough:
            moves, changes = self._wide(parts, point, base, reach, residual)
        else:
            widths = (1e-2 if self.random.affine else 1e-6) * reach
            widths *= np.where(here + widths <= self.upper, 1.0, -1.0)
            moves, above = np.diag(widths), self._at(parts, point, np.diag(widths))
            changes = np.array([_difference(one, base) for one in above])
        scale = np.abs(moves).max(axis=0)
        scale[scale == 0] = 1.0
        inverse = np.linalg.pinv(moves / scale) / scale[:, None]
        slopes, noise = (mx.finite_part(inverse @ mx.finite_part(changes[:, i])).T for i in (0, 1))
        if self.random.kinked:
            self._whiten(slopes[self.active])
        gradient = np.zeros(point.size)
        gradient[self.active] = slopes[-1]
        return Slopes(self._embedded(slopes[:-1]), gradient, self._embedded(noise[:-1]))

    def _embedded(self, columns: Array) -> Matrix:
        rows, within, values = mx.entries(columns)
        return mx.from_entries([(rows, self.active[within], values)], (len(columns), len(columns)))

    def _at(self, parts: Sequence[Part], point: Array, moves: Array) -> list[Estimate]:
        points = np.tile(point, (len(moves), 1))
        points[:, self.active] += moves
        return self.sampler.again(parts, list(points))

    def _sides(
        self, parts: Sequence[Part], point: Array, moves: Array, base: Estimate, scale: Array
    ) -> tuple[Array, Array]:
        """Moves both ways, and their changes. A side stays at the point if it lies outside the
        domain, or if it is flat where the other is not, since it would only dilute the slope."""
        here, half = point[self.active], len(moves)
        ends = np.clip(here + np.concatenate([moves, -moves]), self.lower, self.upper) - here
        if self.random.second_stages:
            found = [self._if_feasible(parts, point, end, base) for end in ends]
        else:
            found = self._at(parts, point, ends)
        sizes = np.array([(np.abs(one.mean - base.mean)[:-1] / scale).max() for one in found])
        for index, estimate in enumerate(found):
            flat = sizes[index] < 0.1 * sizes[index - half]
            if estimate is base or flat or not np.isfinite(sizes[index]):
                ends[index], found[index] = 0.0, base
        changes = [_difference(*pair) for pair in zip(found[:half], found[half:], strict=True)]
        return ends[:half] - ends[half:], np.array(changes)

    def _if_feasible(
        self, parts: Sequence[Part], point: Array, move: Array, base: Estimate
    ) -> Estimate:
        try:
            return self._at(parts, point, move[None])[0]
        except SecondStageFailure:
            return base

    def _wide(
        self, parts: Sequence[Part], point: Array, base: Estimate, reach: Array, residual: Array
    ) -> tuple[Array, Array]:
        """Find widths on a few draws, and then take the differences on all."""
        scale = base.count**-0.2 * spread(base.deviations)[:-1] + 0.7 * np.abs(residual)
        scale = np.maximum(scale + 1e-3 * np.abs(base.mean[:-1]), 1e-300)
        few = parts[: 1 + np.searchsorted(np.cumsum([p.count for p in parts]), _SEARCH_DRAWS)]
        base_of_few = base if len(few) == len(parts) else self.sampler.again(few, [point])[0]
        extent = (np.abs(self.basis) / reach).max(axis=1)
        first = 0.1 / extent if self.widths is None else self.widths
        search = _WidthSearch(first, 1e-7 / extent, 1e6 / extent)
        moves, changes = np.zeros(self.basis.shape), np.zeros((extent.size, 2, scale.size + 1))
        for _ in range(14):
            tried = np.flatnonzero(search.open)
            steps = search.widths[tried, None] * self.basis[tried]
            move, change = self._sides(few, point, steps, base_of_few, scale)
            response = (np.abs(change[:, 0, :-1]) / scale).max(axis=1)
            better = search.learn(tried, np.where(move.any(axis=1), response, np.inf))
            moves[tried[better]], changes[tried[better]] = move[better], change[better]
            if not search.open.any():
                break
        self.widths = search.best
        if len(few) < len(parts):
            moves, changes = self._sides(parts, point, search.best[:, None] * self.basis, base, scale)
        # A cliff counts as a ramp that leads up to it. Its full height would forbid any step.
        return moves, changes / np.maximum(search.responses / 1.8, 1.0)[:, None, None]

    def _whiten(self, slopes: Array) -> None:
        """Difference along the principal axes next time, or errors would swamp the flat ones."""
        roots = np.sqrt(np.abs(np.diag(slopes)))
        if not roots.all() or np.isfinite([self.lower, self.upper]).any():
            return
        values, vectors = np.linalg.eigh((slopes + slopes.T) / (2 * np.outer(roots, roots)))
        if values[0] < 0.05 * values[-1]:
            self.basis, self.widths = vectors.T / roots, None


class _WidthSearch:
    """For each direction, a width whose response is about 1. At a cliff it takes the far side."""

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


def _difference(above: Estimate, below: Estimate) -> Array:
    """The change of the mean, and a draw of that change's error."""
    change = above.mean - below.mean
    change[np.abs(change) < _ROUNDING * np.abs(above.mean)] = 0.0
    return np.array([change, above.slip - below.slip])
