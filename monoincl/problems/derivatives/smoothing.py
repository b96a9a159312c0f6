"""Differences of a sampled mean whose graph has no slopes, over widths at which its kinks show."""

from collections.abc import Callable
from functools import partial

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.problems.derivatives.common_draws import CommonDraws
from monoincl.program.random_part import RandomPart

# A program's random part, and the point that it is evaluated at, after a signed move.
Moved = Callable[[float], tuple[RandomPart, Array]]

# A difference's mean square over the variance of one draw. For a step, this is about the share of
# its tail that the window holds: wide enough to count draws in, and narrow enough for little bias.
_WINDOW = 0.2
# A row whose variance is this share of its square is not random.
_ROUNDING = 1e-24
_SEARCHES, _LARGEST_FACTOR = 6, 30.0
# Of the size of what moves: a width for smooth means, and the first try for the others.
_SMOOTH_WIDTH, _FIRST_WIDTH = 1e-3, 2e-2
# In a window this many times narrower, a density leaves as many times less of the share. An atom
# leaves all of it, and the gap between two atoms none. These are the bounds for a density.
_NARROWER, _PROPORTIONAL = 20.0, (0.1, 4.0)


class MeanJumps(Exception):
    """The mean moves in steps, at the atoms of a discrete law. No window has its slope."""


def slope(
    random: RandomPart, draws: CommonDraws, moved: Moved, size: float, room: float = np.inf
) -> Array:
    """The derivative of the mean of `random` in a move of typical `size`, of at most `room`."""
    kinked = random.kinked and not random.simulators
    width = min(
        size * (_FIRST_WIDTH if random.kinked or random.simulators else _SMOOTH_WIDTH), room
    )
    share_at = partial(_variance_share, draws, moved, min(draws.count // 10, 10 * random.chunk))
    for _ in range(_SEARCHES * kinked):
        share = share_at(width)
        widest = share > 0 and width >= min(room, size / 4)
        if share < 2 * _WINDOW and (share > _WINDOW / 2 or widest):
            break
        factor = np.clip(_WINDOW / max(share, 1e-300), 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        width = min(width * factor**0.75, room)
    if kinked and draws.has_ties and (share := share_at(width)) > 0:
        least, most = _PROPORTIONAL
        if not least < _NARROWER * share_at(width / _NARROWER) / share < most:
            raise MeanJumps
    return (draws.mean(*moved(width)) - draws.mean(*moved(-width))) / (2 * width)


def _variance_share(draws: CommonDraws, moved: Moved, count: int, width: float) -> float:
    """The largest over the rows."""
    ends = []
    for part, point in map(moved, (width, 0.0, -width)):
        rows = [part.tape(point, chunk.draws) for chunk in draws.chunks(max(count, 2))]
        ends.append(np.vstack(rows)[:, :-1])
    change, spread = np.mean((ends[0] - ends[2]) ** 2, axis=0), np.var(ends, axis=1).mean(axis=0)
    if not np.isfinite(change).all():
        return np.inf
    return float(
        np.max(
            change / spread, where=spread > _ROUNDING * np.mean(ends[1] ** 2, axis=0), initial=0.0
        )
    )
