"""A batch of small monotone complementarity problems on one box.

Each is ``0 ∈ (M + εI) z + q + N(z)``. The ε makes the solution unique, and as it vanishes that
solution tends to the one of least norm. A problem starts from the active set of the one before it.
Block pivots usually finish it. Where they stall, Katzenelson's method follows the piecewise linear
path from a solved problem to this one, which ends for every positive definite matrix.
"""

import numpy as np

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array

SOLVED, UNBOUNDED, STALLED = 0, 1, 2
# For a matrix whose entries are about one. A proximal step then squares the error that it makes.
_EPSILON = 1e-8
# Shares of the largest term: a sign that is rounding, and a miss that no solution can mend.
_ROUNDING, _UNMET = 1e-14, 1e-7
_DUST = 1e-13
_BLOCK_TRIES = 3  # that may pass without progress
_LOWER, _FREE, _UPPER = -1, 0, 1

Work = tuple[Array, Array, Array, Array, Array]


def solve_batch(matrices: Array, offsets: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The solutions and their statuses. One matrix may serve all the offsets."""
    count, size = offsets.shape
    state = np.where(lower > -np.inf, _LOWER, np.where(upper < np.inf, _UPPER, _FREE))
    work = lower, upper, state, np.empty((size, size)), np.empty(3 * size + 1, np.int64)
    solutions, solved = np.zeros((2, count, size)), np.zeros(count, dtype=bool)
    _solve_each(
        matrices, offsets, _similar_first(offsets), work, solutions, solved, np.empty((3, size))
    )
    unmet = _EPSILON * np.abs(solutions[1] - solutions[0]) > _UNMET * np.abs(offsets).max()
    solved &= np.isfinite(solutions[1]).all(axis=1)
    statuses = np.where(solved, np.where(unmet.any(axis=1), UNBOUNDED, SOLVED), STALLED)
    # What the ε leaves in the place of a zero would pass for data of that size.
    solutions[1] *= np.abs(solutions[1]) > _DUST * np.abs(offsets).max(axis=1, keepdims=True)
    return np.clip(solutions[1], lower, upper), statuses


def _similar_first(offsets: Array) -> Array:
    """An order along the offsets' widest direction, so that neighbours share active sets."""
    centered = offsets - offsets.mean(axis=0)
    scores = centered[:, np.abs(centered[:64]).max(axis=0).argmax()]
    return np.argsort(centered @ (scores @ centered), kind="stable")


# The kernels use plain loops and no temporary arrays, which Numba takes far longer to compile.
# Their `work` holds the bounds, each entry's state, the factors, and the factors' order.
@jit
def _solve_each(
    matrices: Array,
    offsets: Array,
    order: Array,
    work: Work,
    solutions: Array,
    solved: Array,
    spare: Array,
) -> None:
    fresh, offset = False, spare[2]
    for k in order:
        fresh = fresh and len(matrices) == 1
        for turn in range(2):
            for i in range(offset.size):
                offset[i] = offsets[k, i] - turn * _EPSILON * solutions[0, k, i]
            matrix, z = matrices[k % len(matrices)], solutions[turn, k]
            solved[k] = fresh = _settle(matrix, offset, work, z, spare, fresh)


@jit
def _settle(matrix: Array, offset: Array, work: Work, z: Array, spare: Array, fresh: bool) -> bool:
    """`fresh` says that the factors are those of the present active set."""
    lower, upper, state, factors, order = work
    fewest, tries, values, begin = z.size + 1, 0, spare[0], order[2 * z.size :]
    for i in range(z.size):
        begin[i] = state[i]
    while tries < _BLOCK_TRIES:
        if not fresh:
            _factorize(matrix, state, factors, order)
        slack = _basic_solution(matrix, offset, work, z, values)
        wrong, fresh = 0, False
        for i in range(z.size):
            wanted = _wanted(state[i], z[i], values[i], lower[i], upper[i], slack)
            wrong += wanted != state[i]
            state[i] = wanted
        if not wrong:
            return True
        fewest, tries = min(fewest, wrong), 0 if wrong < fewest else tries + 1
    for i in range(z.size):
        state[i] = begin[i]
    return _follow_path(matrix, offset, work, z, spare)


@jit
def _wanted(state: int, z: float, value: float, lower: float, upper: float, slack: float) -> int:
    if state == _FREE:
        return _LOWER if z < lower - slack else _UPPER if z > upper + slack else _FREE
    return _FREE if state * value > slack and lower < upper else state


@jit
def _follow_path(matrix: Array, offset: Array, work: Work, z: Array, spare: Array) -> bool:
    """`here` holds the free entries and the other rows' values, each strictly inside its range."""
    lower, upper, state, factors, order = work
    size, scale, values, here = z.size, _largest(offset) + 1e-300, spare[0], spare[1]
    for i in range(size):
        # Uneven margins, so that no two entries reach their limits at once.
        margin = 0.3 + 0.2 * np.cos(i * i + 1.0)
        inset = margin * min(scale, upper[i] - lower[i])
        inside = min(max(0.0, lower[i] + inset), upper[i] - inset)
        here[i] = inside if state[i] == _FREE else -state[i] * margin * scale
    for _ in range(100 + 20 * size):
        _factorize(matrix, state, factors, order)
        slack = _basic_solution(matrix, offset, work, z, values)
        length, blocking, goal = np.inf, -1, 0
        for i in range(size):
            wanted = _wanted(state[i], z[i], values[i], lower[i], upper[i], slack)
            if wanted != state[i]:
                limit = 0.0 if wanted == _FREE else lower[i] if wanted == _LOWER else upper[i]
                room = (limit - here[i]) / ((z[i] if state[i] == _FREE else values[i]) - here[i])
                if room < length:
                    length, blocking, goal = room, i, wanted
        if blocking < 0:
            return True
        for i in range(size):
            here[i] += max(length, 0.0) * ((z[i] if state[i] == _FREE else values[i]) - here[i])
        here[blocking], state[blocking] = z[blocking] if goal == _FREE else 0.0, goal
    return False


@jit
def _basic_solution(matrix: Array, offset: Array, work: Work, z: Array, values: Array) -> float:
    """Sets the point whose free rows vanish, and all rows' values. Returns their rounding error."""
    lower, upper, state, factors, order = work
    size = z.size
    count, free, rows = order[-1], order[:size], order[size:]
    for i in range(size):
        z[i] = 0.0 if state[i] == _FREE else lower[i] if state[i] == _LOWER else upper[i]
    moved = _largest(z) > 0
    for a in range(count):
        total = -offset[rows[a]] - (_dot(matrix[rows[a]], z) if moved else 0.0)
        values[a] = total - _dot(factors[a, :a], values[:a])
    for a in range(count - 1, -1, -1):
        values[a] -= _dot(factors[a, a + 1 : count], values[a + 1 : count])
        values[a] /= factors[a, a]
        z[free[a]] = values[a]
    for i in range(size):
        values[i] = 0.0 if state[i] == _FREE else offset[i] + _EPSILON * z[i] + _dot(matrix[i], z)
    return _ROUNDING * (_largest(offset) + _largest(z))


@jit
def _factorize(matrix: Array, state: Array, factors: Array, order: Array) -> None:
    """LU of the free block. `order` gets its columns, its rows after pivoting, and their count."""
    count, free, rows = 0, order[: state.size], order[state.size :]
    for i in range(state.size):
        if state[i] == _FREE:
            free[count] = rows[count] = i
            count += 1
    order[-1] = count
    for a in range(count):
        for b in range(count):
            factors[a, b] = matrix[free[a], free[b]]
        factors[a, a] += _EPSILON
    for a in range(count):
        best = a
        for b in range(a + 1, count):
            best = b if abs(factors[b, a]) > abs(factors[best, a]) else best
        rows[a], rows[best] = rows[best], rows[a]
        for c in range(count):
            factors[a, c], factors[best, c] = factors[best, c], factors[a, c]
        pivot_row = factors[a, a + 1 : count]
        for b in range(a + 1, count):
            if factors[b, a] != 0.0:
                factors[b, a] = ratio = factors[b, a] / factors[a, a]
                row = factors[b, a + 1 : count]
                for c in range(row.size):
                    row[c] -= ratio * pivot_row[c]


@jit
def _dot(left: Array, right: Array) -> float:
    """Four sums at once, since each addition waits for the one before it."""
    a = b = c = d = 0.0
    whole = left.size - left.size % 4
    for i in range(0, whole, 4):
        a, b = a + left[i] * right[i], b + left[i + 1] * right[i + 1]
        c, d = c + left[i + 2] * right[i + 2], d + left[i + 3] * right[i + 3]
    for i in range(whole, left.size):
        a += left[i] * right[i]
    return (a + b) + (c + d)


@jit
def _largest(values: Array) -> float:
    largest = 0.0
    for i in range(values.size):
        largest = max(largest, abs(values[i]))
    return largest
