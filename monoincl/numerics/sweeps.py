"""Gauss-Seidel sweeps of pairwise steps over many simplices, as in gradient projection."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array, Matrix

# About the cost of one call of a minimizer. Later sweeps gain less than new points do.
_SWEEPS = 100


def swept(
    edges: Matrix, images: Matrix, starts: Array, weights: Array, cost: Array, accuracy: float
) -> tuple[Array, Array]:
    """New weights and cost. Weight i costs ``edges[i] @ cost``, and adds ``images[i]`` to it."""
    counts, size = starts[1:] - starts[:-1], cost.size
    state = np.zeros((5, max(size, weights.size)))
    state[0, :size], state[1, : weights.size] = cost, weights
    _sweep(*_by_rows(edges, images), starts, np.empty(counts @ counts), state, accuracy)
    return state[1, : weights.size], state[0, :size]


def _by_rows(top: Matrix, bottom: Matrix) -> tuple[Array, Array, Array]:
    """The arrays of one CSR matrix. SciPy's stacking takes longer than a small problem's sweeps."""
    if mx.is_dense(top) and mx.is_dense(bottom):
        both, width = np.concatenate([top, bottom], axis=None), top.shape[1]
        places = np.flatnonzero(both != 0)
        first = np.searchsorted(places, np.arange(0, both.size + 1, width))
        return first.astype(np.uint32), (places % width).astype(np.uint32), both[places]
    (first, *upper), (second, *lower) = (mx.unsigned(mx.sparse(each)) for each in (top, bottom))
    columns, values = map(np.concatenate, zip(upper, lower, strict=True))
    return np.append(first, first[-1] + second[1:]), columns, values


@jit
def _sweep(
    first: Array,
    columns: Array,
    values: Array,
    starts: Array,
    grams: Array,
    state: Array,
    accuracy: float,
) -> None:
    """In each polytope in turn, shift weight from the dearest point in use to the cheapest.

    The matrix holds the edges, then their images. The first sweep fills `grams` with each
    polytope's products of the two. Few arrays and plain loops keep the compilation short.
    """
    cost, weights, prices, before, work = 0, 1, 2, 3, 4  # the rows of `state`
    images = starts[-1]
    for sweep in range(_SWEEPS):
        gap, at = 0.0, 0
        for s in range(len(starts) - 1):
            low, high = starts[s], starts[s + 1]
            count, paid, least = high - low, 0.0, np.inf
            for i in range(low, high):
                price = 0.0
                for entry in range(first[i], first[i + 1]):
                    price += values[entry] * state[cost, columns[entry]]
                state[prices, i], state[before, i] = price, state[weights, i]
                paid += price * state[weights, i]
                least = price if price < least else least
                if sweep == 0:
                    for entry in range(first[images + i], first[images + i + 1]):
                        state[work, columns[entry]] = values[entry]
                    for j in range(low, high):
                        total = 0.0
                        for entry in range(first[j], first[j + 1]):
                            total += values[entry] * state[work, columns[entry]]
                        grams[at + (i - low) * count + j - low] = total
                    for entry in range(first[images + i], first[images + i + 1]):
                        state[work, columns[entry]] = 0.0
            gap += paid - least
            for _ in range(2 * count - 2):
                cheap, dear, most = low, low, -np.inf
                for i in range(low, high):
                    if state[prices, i] < state[prices, cheap]:
                        cheap = i
                    if state[weights, i] > 0 and state[prices, i] > most:
                        dear, most = i, state[prices, i]
                saving, shift = most - state[prices, cheap], state[weights, dear]
                if not saving > 0:
                    break
                gains, loses = at + (cheap - low) * count - low, at + (dear - low) * count - low
                curvature = grams[gains + cheap] - grams[gains + dear]
                curvature -= grams[loses + cheap] - grams[loses + dear]
                if curvature * shift > saving:
                    shift = saving / curvature
                state[weights, cheap] += shift
                state[weights, dear] -= shift
                for i in range(low, high):
                    state[prices, i] += shift * (grams[gains + i] - grams[loses + i])
            for i in range(low, high):
                change = state[weights, i] - state[before, i]
                if change != 0:
                    for entry in range(first[images + i], first[images + i + 1]):
                        state[cost, columns[entry]] += change * values[entry]
            at += count * count
        if not gap > accuracy:
            break
