"""Differences of a sampled mean on common draws, over widths at which its kinks show."""

from collections.abc import Callable

import numpy as np

from monoincl.numerics.matrices import Array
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
# One mean reads about this many numbers, within these numbers of draws.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 2e7, 2000, 400_000


def draws_for(random: RandomPart) -> int:
    most = _MOST_DRAWS // (10 if random.simulators else 1)
    return int(np.clip(_WORK / max(random.cost, 1.0), _FEWEST_DRAWS, most))


def mean(random: RandomPart, point: Array, count: int) -> Array:
    return random.estimate(point, np.random.default_rng(0), count)[:-1]


def slope(random: RandomPart, moved: Moved, size: float, room: float = np.inf) -> Array:
    """The derivative of the mean of `random` in a move of typical `size`, of at most `room`."""
    kinked = random.kinked and not random.simulators
    width = min(
        size * (_FIRST_WIDTH if random.kinked or random.simulators else _SMOOTH_WIDTH), room
    )
    count = draws_for(random)
    for _ in range(_SEARCHES * kinked):
        share = _variance_share(random, moved, width, count // 10)
        widest = share > 0 and width >= min(room, size / 4)
        if share < 2 * _WINDOW and (share > _WINDOW / 2 or widest):
            break
        factor = np.clip(_WINDOW / max(share, 1e-300), 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        width = min(width * factor**0.75, room)
    return (mean(*moved(width), count) - mean(*moved(-width), count)) / (2 * width)


def _variance_share(random: RandomPart, moved: Moved, width: float, count: int) -> float:
    """The largest over the rows."""
    count = max(min(count, 10 * random.chunk), 2)
    ends = []
    for part, point in map(moved, (width, 0.0, -width)):
        rows = part.tape(point, part.draw(np.random.default_rng(0), count))
        ends.append(np.atleast_2d(rows)[:, :-1])
    change, spread = np.mean((ends[0] - ends[2]) ** 2, axis=0), np.var(ends, axis=1).mean(axis=0)
    if not np.isfinite(change).all():
        return np.inf
    return float(
        np.max(
            change / spread, where=spread > _ROUNDING * np.mean(ends[1] ** 2, axis=0), initial=0.0
        )
    )
