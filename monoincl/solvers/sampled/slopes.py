"""The Jacobian of the mean of the random part, by differences on common draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.sampled.batches import Estimate, Part, Sampler
from monoincl.solvers.sampled.statistics import spread

_SEARCH_DRAWS = 2048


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

    def __call__(self, parts: Sequence[Part], point: Array, base: Estimate, reach: Array) -> Slopes:
        """`base` is the estimate at `point` on these parts, and `reach` each entry's size."""
        here, reach = point[self.active], reach[self.active]
        if self.rough:
            moves, changes = self._wide(parts, point, base, reach)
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
        self, parts: Sequence[Part], point: Array, moves: Array, base: Estimate
    ) -> tuple[Array, Array]:
        """Moves both ways and their changes. A side outside the domain stays at the point."""
        here = point[self.active]
        ends = np.clip(here + np.concatenate([moves, -moves]), self.lower, self.upper) - here
        if self.random.simulators or not self.random.has_second_stage:
            found = self._at(parts, point, ends)
        else:
            found = [self._if_feasible(parts, point, end, base) for end in ends]
        for index, estimate in enumerate(found):
            if estimate is base or not np.isfinite(estimate.mean[:-1]).all():
                ends[index], found[index] = 0.0, base
        half = len(moves)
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
        self, parts: Sequence[Part], point: Array, base: Estimate, reach: Array
    ) -> tuple[Array, Array]:
        few = parts[
            : max(1, int(np.searchsorted(np.cumsum([p.count for p in parts]), _SEARCH_DRAWS)))
        ]
        base_of_few = base if len(few) == len(parts) else self.sampler.again(few, [point])[0]
        scale = spread(base.deviations)[:-1] + 0.05 * np.abs(base.mean[:-1])
        target = base.count**-0.2
        extent = (np.abs(self.basis) / reach).max(axis=1)
        widths = 0.1 / extent if self.widths is None else self.widths
        narrow, wide = 1e-7 / extent, 1e6 / extent
        found: tuple[Array, Array] = (
            np.zeros(self.basis.shape),
            np.zeros((len(widths), 2, scale.size + 1)),
        )
        open_ = np.ones(widths.size, dtype=bool)
        for turn in range(14):
            moves, changes = self._sides(
                few, point, (widths[:, None] * self.basis)[open_], base_of_few
            )
            stuck = (moves == found[0][open_]).all(axis=1) & moves.any(axis=1)
            found[0][open_], found[1][open_] = moves, changes
            response = (np.abs(found[1][:, 0, :-1]) / np.maximum(scale, 1e-300)).max(
                axis=1
            ) / target
            response[~found[0].any(axis=1)] = 8.0
            narrow, wide = (
                np.where(response < 1, widths, narrow),
                np.where(response < 1, wide, widths),
            )
            open_[open_] = ~stuck | (response[open_] > 1)
            open_ &= (np.abs(np.log(response)) > 0.6) & (wide > 1.3 * narrow)
            if not open_.any() or turn == 13:
                break
            guess = widths / np.clip(response, 1 / 16, 16)
            guess = np.where((narrow < guess) & (guess < wide), guess, np.sqrt(narrow * wide))
            widths = np.where(open_, guess, widths)
        self.widths = widths
        return (
            found
            if len(few) == len(parts)
            else self._sides(parts, point, widths[:, None] * self.basis, base)
        )

    def _whiten(self, slopes: Array) -> None:
        """Difference along the principal axes next time, or errors would swamp the flat ones."""
        roots = np.sqrt(np.abs(np.diag(slopes)))
        if not roots.all() or np.isfinite([self.lower, self.upper]).any():
            return
        values, vectors = np.linalg.eigh((slopes + slopes.T) / (2 * np.outer(roots, roots)))
        if values[0] < 0.05 * values[-1]:
            self.basis, self.widths = vectors.T / roots, None


def _difference(above: Estimate, below: Estimate) -> Array:
    """The change of the mean, and a draw of that change's error."""
    deviations = above.deviations - below.deviations
    signs = (-1.0) ** np.arange(len(deviations))
    return np.array(
        [above.mean - below.mean, signs @ deviations / np.sqrt(len(signs) * above.count)]
    )
