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
    rows = *_by_rows(edges), *_by_rows(images), starts
    weights, cost, counts = weights.copy(), cost.copy(), np.diff(starts)
    grams = np.zeros(counts @ counts)
    _fill_grams(*rows, grams, np.zeros(cost.size))
    _sweep(*rows, grams, weights, cost, accuracy, np.zeros((2, counts.max())))
    return weights, cost


def _by_rows(matrix: Matrix) -> tuple[Array, Array, Array]:
    if not mx.is_dense(matrix):
        return mx.unsigned(mx.sparse(matrix))
    # SciPy's conversion takes longer than the sweeps of a small problem do.
    places, width = np.flatnonzero(matrix != 0), matrix.shape[1]
    first = np.searchsorted(places, width * np.arange(len(matrix) + 1))
    return first.astype(np.uint32), (places % width).astype(np.uint32), matrix.ravel()[places]


# The kernels take each CSR matrix as its three arrays, and use no NumPy function: that way they
# compile quickly.


@jit
def _fill_grams(
    first: Array,
    columns: Array,
    values: Array,
    image_first: Array,
    image_columns: Array,
    image_values: Array,
    starts: Array,
    grams: Array,
    work: Array,
) -> None:
    """For one polytope after another, the products of its images with its edges."""
    at = 0
    for s in range(len(starts) - 1):
        for i in range(starts[s], starts[s + 1]):
            for entry in range(image_first[i], image_first[i + 1]):
                work[image_columns[entry]] = image_values[entry]
            for j in range(starts[s], starts[s + 1]):
                total = 0.0
                for entry in range(first[j], first[j + 1]):
                    total += values[entry] * work[columns[entry]]
                grams[at], at = total, at + 1
            for entry in range(image_first[i], image_first[i + 1]):
                work[image_columns[entry]] = 0.0


@jit
def _sweep(
    first: Array,
    columns: Array,
    values: Array,
    image_first: Array,
    image_columns: Array,
    image_values: Array,
    starts: Array,
    grams: Array,
    weights: Array,
    cost: Array,
    accuracy: float,
    work: Array,
) -> None:
    """In each polytope in turn, shift weight from the dearest point in use to the cheapest."""
    for _ in range(_SWEEPS):
        gap, at = 0.0, 0
        for s in range(len(starts) - 1):
            low, count = starts[s], starts[s + 1] - starts[s]
            for i in range(count):
                price = 0.0
                for entry in range(first[low + i], first[low + i + 1]):
                    price += values[entry] * cost[columns[entry]]
                work[0, i], work[1, i] = price, weights[low + i]
            for step in range(2 * count - 2):
                cheap, dear, paid = 0, -1, 0.0
                for i in range(count):
                    paid += weights[low + i] * work[0, i]
                    if work[0, i] < work[0, cheap]:
                        cheap = i
                    if weights[low + i] > 0 and (dear < 0 or work[0, i] > work[0, dear]):
                        dear = i
                if step == 0:
                    gap += paid - work[0, cheap]
                saving, shift = work[0, dear] - work[0, cheap], weights[low + dear]
                if not saving > 0:
                    break
                gains, loses = at + cheap * count, at + dear * count
                curvature = grams[gains + cheap] - grams[gains + dear]
                curvature -= grams[loses + cheap] - grams[loses + dear]
                if curvature * shift > saving:
                    shift = saving / curvature
                weights[low + cheap] += shift
                weights[low + dear] -= shift
                for i in range(count):
                    work[0, i] += shift * (grams[gains + i] - grams[loses + i])
            for i in range(count):
                change = weights[low + i] - work[1, i]
                if change != 0:
                    for entry in range(image_first[low + i], image_first[low + i + 1]):
                        cost[image_columns[entry]] += change * image_values[entry]
            at += count * count
        if not gap > accuracy:
            break
