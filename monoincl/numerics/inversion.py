"""Quantile functions by table look-up, for many parameters at once.

SciPy's fast inversions take one set of parameters each, and a model may have thousands. Where a
table does not reach, or is not accurate, it gives NaN, and the exact quantile is taken.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array

# Each maps an array with a column for each set of parameters to another.
Function = Callable[[Array], Array]

_REACH = 15.0  # in log-odds: one draw in two million lies beyond
_FINE, _COARSE, _MANY = 480, 120, 200  # cells, for few and for many sets of parameters
_ACCURACY = 1e-5  # of the distance from the median, plus the interquartile range
_LARGEST_TABLE = 4_000_000


class ContinuousTable:
    """Cubic Hermite interpolation of the quantile in the log-odds."""

    def __init__(self, quantile: Function, density: Function, sets: int) -> None:
        cells = _FINE if sets <= _MANY else _COARSE
        shares = special.expit(np.linspace(-_REACH, _REACH, cells + 1))[:, None]
        values = quantile(shares * np.ones(sets))
        slopes = 2 * _REACH / cells * shares * (1 - shares) / density(values)
        # Cells twice as wide have 16 times the error, and theirs shows at the knots between.
        guess = (values[:-2:2] + values[2::2]) / 2 + (slopes[:-2:2] - slopes[2::2]) / 4
        quartile = np.abs(shares - 0.25).argmin()
        sizes = np.abs(values[1::2] - values[cells // 2]) + values[-1 - quartile] - values[quartile]
        accurate = np.repeat(np.abs(guess - values[1::2]) <= 16 * _ACCURACY * sizes, 2, axis=0)
        rise, first, last = np.diff(values, axis=0), slopes[:-1], slopes[1:]
        # Fritsch and Carlson's condition keeps each cell monotone, and so within the support.
        accurate &= (first <= 3 * rise) & (last <= 3 * rise)
        powers = [values[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
        self._cubics = np.ascontiguousarray(np.where(accurate, powers, np.nan).T)

    def __call__(self, uniforms: Array, sets: Array) -> Array:
        """`sets` gives the set of parameters of each column."""
        return _interpolated(uniforms, sets, self._cubics)


class DiscreteTable:
    def __init__(self, outcomes: Array, cumulative: Array) -> None:
        """The first row of both is the last outcome that the table leaves out."""
        self._outcomes = np.ascontiguousarray(outcomes.T, dtype=float)
        self._cumulative = np.ascontiguousarray(cumulative.T, dtype=float)

    @classmethod
    def on_lattice(cls, quantile: Function, cdf: Function, sets: int) -> "DiscreteTable | None":
        least, most = quantile(special.expit([[-_REACH], [_REACH]]) * np.ones(sets))
        if not ((most - least).max() + 2) * sets <= _LARGEST_TABLE:
            return None
        outcomes = least + np.arange(-1, (most - least).max() + 1)[:, None]
        return cls(outcomes, cdf(outcomes))

    def __call__(self, uniforms: Array, sets: Array) -> Array:
        return _searched(uniforms, sets, self._outcomes, self._cumulative)


@jit
def _interpolated(uniforms: Array, sets: Array, cubics: Array) -> Array:
    result, cells = np.empty(uniforms.shape), cubics.shape[1]
    for row in range(len(uniforms)):
        for column in range(sets.size):
            u = uniforms[row, column]
            place = (np.log(u / (1 - u)) + _REACH) * (cells / (2 * _REACH))
            if 0 <= place < cells:
                at, cell = np.uint64(sets[column]), np.uint64(place)
                t = place - cell
                value = cubics[at, cell, 2] + t * cubics[at, cell, 3]
                result[row, column] = cubics[at, cell, 0] + t * (cubics[at, cell, 1] + t * value)
            else:
                result[row, column] = np.nan
    return result


@jit
def _searched(uniforms: Array, sets: Array, outcomes: Array, cumulative: Array) -> Array:
    result, count = np.empty(uniforms.shape), outcomes.shape[1]
    for row in range(len(uniforms)):
        for column in range(sets.size):
            u, at, low, span = uniforms[row, column], sets[column], 0, count
            while span > 1:
                half = span // 2
                low += half * (cumulative[at, low + half] < u)
                span -= half
            inside = cumulative[at, low] < u and low + 1 < count
            result[row, column] = outcomes[at, low + 1] if inside else np.nan
    return result
