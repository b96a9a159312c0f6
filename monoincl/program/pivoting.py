"""A batch of LPs or QPs that differ in costs and right-hand sides, solved from one factorization.

The optimality conditions are a monotone complementarity problem, kept as a tableau. Each draw
starts from the basis of the batch's first, and Lemke's method takes it the rest of the way. A
basis is optimal on a polyhedron of draws, so the first ones found are tried before any pivot.
"""

import numpy as np
from scipy import linalg

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array

_KEPT_BASES = 96
_CANCELLED, _LEAST_PIVOT = 1e-11, 1e-9
# Shares of the largest eigenvalue and of the largest entry below which only rounding is left.
_SINGULAR, _DUST = 1e-13, 1e-12
# Rows are relaxed by this share of their terms, since a first stage is feasible only to rounding.
_FEASIBLE = 3e-8


class Tableau:
    """Minimize ``y' hessian y / 2 + (costs u)'y`` with ``matrix y <= sides u``, for ``u = (θ, 1)``.

    Each inequality has a slack and a price, of which one is basic. The table's rows give the basic
    ones, and then the value's gradient in u. Its columns are the others, Lemke's artificial
    variable, the entries of u, and room for the product with u.
    """

    def __init__(
        self, hessian: Array, costs: Array, matrix: Array, sides: Array, equal: Array
    ) -> None:
        read = np.abs(np.vstack([costs, sides])).sum(axis=0) > 0
        read[-1] = True
        self.used = np.flatnonzero(read[:-1])
        columns, rows = _equilibration(hessian, matrix)
        hessian = hessian * np.outer(columns, columns)
        matrix = matrix * np.outer(rows, columns)
        costs, sides = costs[:, read] * columns[:, None], sides[:, read] * rows[:, None]

        pairs, size = np.flatnonzero(~equal), len(hessian)
        tight = _first_basis(hessian, matrix, equal)
        # Everything below is a linear function of the nonbasic variables and of u.
        nonbasic = np.eye(len(matrix))[:, pairs]
        room = np.hstack([-nonbasic * tight[:, None], sides])
        prices = np.hstack([nonbasic * ~tight[:, None], 0 * sides])
        pulls = -matrix.T @ prices - np.hstack([np.zeros((size, pairs.size)), costs])
        system = np.block(
            [[hessian, matrix[tight].T], [matrix[tight], np.diag(0.0 * tight[tight])]]
        )
        right = np.vstack([pulls, room[tight]])
        inverse, null = _inverse_and_null_space(system)
        solution = _product(inverse, right)
        y, prices[tight] = solution[:size], solution[size:]
        slacks = _product(np.hstack([np.eye(len(matrix)), -matrix]), np.vstack([room, y]))
        basic = np.where(tight[:, None], prices, slacks)[pairs]
        table = np.vstack([basic, costs.T @ y - sides.T @ prices])
        self.table = np.insert(table, [pairs.size, table.shape[1]], 0.0, axis=1)
        # Repeated equalities must agree, and a direction that nothing bounds must cost nothing.
        # A gap is measured against the terms that cancel in it, since its rounding comes from them.
        self.gaps = null @ right[:, pairs.size :]
        self.gap_terms = np.abs(null) @ np.abs(right[:, pairs.size :])

    def add_to(self, results: Array, thetas: Array) -> Array:
        """Add each draw's value and gradient. Returns a mask of the draws that were not solved."""
        us = np.ones((len(thetas), self.used.size + 1))
        us[:, :-1] = thetas[:, self.used]
        unsolved = _solve_batch(self.table, us, self.used, results)
        if self.gaps.size:
            allowed = _FEASIBLE * np.abs(us) @ self.gap_terms.T
            unsolved |= (np.abs(us @ self.gaps.T) > allowed).any(axis=1)
        return unsolved


def _equilibration(hessian: Array, matrix: Array) -> tuple[Array, Array]:
    """Factors for the variables and the rows, so that thresholds on pivots make sense.

    Least squares on logarithms gives the same scaled data whatever the user's units.
    """
    size = len(hessian)
    system = np.abs(np.block([[hessian, matrix.T], [matrix, np.zeros((len(matrix),) * 2)]]))
    present = (system > 0).astype(float)
    logs = np.log(system, out=np.zeros_like(system), where=system > 0)
    normal = present + np.diag(present.sum(axis=1) + 1e-9)
    factors = np.exp(linalg.solve(normal, -logs.sum(axis=1), assume_a="pos"))
    return factors[:size], factors[size:]


def _first_basis(hessian: Array, matrix: Array, equal: Array) -> Array:
    """A mask of rows that, held tight, fix the variables. They need not be optimal."""
    free = matrix @ linalg.null_space(np.vstack([hessian, matrix[equal]]), rcond=1e-11)
    tight = equal.copy()
    if free.size:
        triangle, order = linalg.qr(free.T, mode="r", pivoting=True)
        tight[order[: np.count_nonzero(np.abs(np.diag(triangle)) > _LEAST_PIVOT)]] = True
    return tight


def _inverse_and_null_space(system: Array) -> tuple[Array, Array]:
    """The pseudoinverse of a symmetric matrix, and rows that span its null space.

    Entries at the level of rounding are set to zero. In the null space, that level grows with the
    condition number.
    """
    values, vectors = np.linalg.eigh(system)
    sizes = np.abs(values)
    kept = sizes > _SINGULAR * sizes.max(initial=0.0)
    inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T
    inverse[np.abs(inverse) < _DUST * np.abs(inverse).max(initial=0.0)] = 0.0
    null = vectors[:, ~kept].T
    condition = sizes.max(initial=0.0) / sizes[kept].min(initial=np.inf)
    null[np.abs(null) < min(_DUST + 10 * np.finfo(float).eps * condition, _FEASIBLE)] = 0.0
    return inverse, null


def _product(left: Array, right: Array) -> Array:
    """With exact zeros where the terms cancel."""
    product = left @ right
    return np.where(np.abs(product) > _CANCELLED * (np.abs(left) @ np.abs(right)), product, 0.0)


@jit
def _solve_batch(first: Array, us: Array, used: Array, results: Array) -> Array:
    width = us.shape[1]
    pairs = len(first) - width
    base, table = first.copy(), first.copy()
    # The pair to which each row, and then each column, belongs. The artificial variable's is -1.
    base_labels = np.concatenate((np.arange(pairs), np.arange(pairs), np.full(1, -1)))
    labels = base_labels.copy()
    bases = np.empty((min(_KEPT_BASES, len(us)), len(first), width))
    unsolved = np.zeros(len(us), dtype=np.bool_)
    count = hits = 0
    for draw in range(len(us)):
        u, home = us[draw], -1
        # Where draws seldom share a basis, looking for one costs more than it saves.
        for index in range(count if 8 * hits + 4 * _KEPT_BASES > draw else 0):
            if _is_optimal(bases, index, pairs, u, 3 * _FEASIBLE):
                home, hits = index, hits + 1
                break
        if home < 0:
            _copy(base, table)
            labels[:] = base_labels
            home = min(count, len(bases) - 1)
            # Rows far smaller than the others are lost in one pass, and found by the next.
            for _ in range(4):
                ended = _lemke(table, labels, u)
                bases[home] = table[:, pairs + 1 : -1]
                optimal = ended and _is_optimal(bases, home, pairs, u, 100 * _FEASIBLE)
                if optimal or not ended:
                    break
            if not optimal:
                unsolved[draw], count = True, home
                continue
            if count == 0:
                _copy(table, base)
                base_labels[:] = labels
            count = home + 1
        for i in range(width):
            slope = 0.0
            for j in range(width):
                slope += bases[home, pairs + i, j] * u[j]
            # The value is homogeneous of degree two in u.
            results[draw, 0] += slope * u[i] / 2
            if i < used.size:
                results[draw, 1 + used[i]] += slope
    return unsolved


@jit
def _copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@jit
def _is_optimal(bases: Array, index: int, pairs: int, u: Array, slack: float) -> bool:
    for row in range(pairs):
        value = size = 0.0
        for j in range(u.size):
            value += bases[index, row, j] * u[j]
            size += abs(bases[index, row, j] * u[j])
        if value < -slack * size:
            return False
    return True


@jit
def _lemke(table: Array, labels: Array, u: Array) -> bool:
    """Pivot to a basis that is optimal for `u`. False on a ray, or on a path that does not end."""
    pairs = len(table) - u.size
    column = int(np.argmin(labels[pairs:]))
    row, worst, total = -1, 0.0, 0.0
    table[:, column] = 0.0
    for i in range(pairs):
        value = size = 0.0
        for j in range(u.size):
            value += table[i, pairs + 1 + j] * u[j]
            size += abs(table[i, pairs + 1 + j] * u[j])
        table[i, -1], total = value + _FEASIBLE * size, total + size
        table[i, column] = -value if table[i, -1] < 0 else 1e-3 * size
    for i in range(pairs):
        # Irregular entries in the covering vector break the ties of degenerate programs.
        table[i, column] = (table[i, column] + 1e-7 * total / pairs) * (1 + (i * 0.618034) % 1)
        if table[i, -1] < worst * table[i, column]:
            row, worst = i, table[i, -1] / table[i, column]
    artificial = row
    if row < 0:
        return True
    for _ in range(20 * pairs + 20):
        _pivot(table, row, column)
        leaving = labels[row]
        labels[row], labels[pairs + column] = labels[pairs + column], leaving
        if leaving < 0:
            return True
        for other in range(pairs + 1):
            if labels[pairs + other] == leaving and other != column:
                column = other
                break
        row = _blocking_row(table, pairs, column, artificial)
        if row < 0:
            return False
    return False


@jit
def _blocking_row(table: Array, pairs: int, column: int, artificial: int) -> int:
    """The basic variable that first falls to zero. In a tie, the artificial one."""
    row, least = -1, np.inf
    for i in range(pairs):
        if table[i, column] < (0.0 if i == artificial else -_LEAST_PIVOT):
            ratio = max(table[i, -1], 0.0) / -table[i, column] * (1 - 1e-9 * (i == artificial))
            if ratio < least or ratio == least and i == artificial:
                row, least = i, ratio
    return row


@jit
def _pivot(table: Array, row: int, column: int) -> None:
    scale = -1 / table[row, column]
    table[row, column] = -1.0
    source = table[row]
    for j in range(source.size):
        source[j] *= scale
    for i in range(len(table)):
        factor = table[i, column]
        if factor != 0 and i != row:
            target = table[i]
            target[column] = 0.0
            for j in range(source.size):
                updated = target[j] + factor * source[j]
                target[j] = updated if abs(updated) > _CANCELLED * abs(target[j]) else 0.0
