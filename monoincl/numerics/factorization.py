"""LU factors of matrices whose symmetric part is positive definite, with a price told up front."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from monoincl.numerics import matrices as mx
from monoincl.numerics import ordering
from monoincl.numerics.factored import Factored
from monoincl.numerics.fronts import Fronts
from monoincl.numerics.matrices import Array, Matrix
from monoincl.numerics.threads import scipy_on_one_thread

Solve = Callable[[Array], Array]

_ALWAYS_DENSE, _LARGEST_DENSE = 160, 6000
_FRONTAL = 1e7  # the cost from which fronts repay their plan, and the time to compile them
_DENSE_FACTORS = 0.15  # the share of their entries from which sparse storage gains nothing
_SOLVE_CALL = 20_000
_FLOP = 0.03  # in BLAS


class System:
    """A matrix that is to be factorized with one diagonal added after another."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def product(self, vector: Array) -> Array:
        return self.matrix @ vector

    def factorized(self, diagonal: Array) -> Solve:
        """A singular matrix gives solutions that are not finite."""
        return _dense_solver(mx.add_diagonal(mx.dense(self.matrix), diagonal))


class _Sparse(System):
    def __init__(self, matrix: Matrix, order: Array) -> None:
        super().__init__(matrix)
        self.order = order
        size, place = order.size, np.empty_like(order)
        place[order] = np.arange(size)
        rows, columns, values = mx.entries(matrix)
        # Explicit zeros hold the diagonal's places.
        every = np.arange(size)
        where = np.append(place[rows], every), np.append(place[columns], every)
        self.permuted = sp.csc_array((np.append(values, np.zeros(size)), where), (size, size))
        owners = np.repeat(every, np.diff(self.permuted.indptr))
        self.on_diagonal = np.flatnonzero(self.permuted.indices == owners)

    def factorized(self, diagonal: Array) -> Solve:
        order, shifted = self.order, self.permuted.copy()
        shifted.data[self.on_diagonal] += diagonal[order]
        try:
            factors = splu(shifted, permc_spec="NATURAL", **ordering.NO_PIVOTING)
        except RuntimeError:
            return lambda right: right * np.nan

        def solve(right: Array) -> Array:
            solution = np.empty_like(right)
            solution[order] = factors.solve(right[order])
            return solution

        return solve


class _Frontal(System):
    """`plans` holds the latest pattern and its fronts, for the systems that follow."""

    def __init__(self, matrix: Matrix, order: Array, plans: list[tuple[Matrix, Fronts]]) -> None:
        super().__init__(mx.sparse(matrix))
        now, self.order = self.matrix, order
        known = [
            fronts
            for old, fronts in plans
            if np.array_equal(old.indptr, now.indptr) and np.array_equal(old.indices, now.indices)
        ]
        rows = np.repeat(np.arange(order.size), np.diff(now.indptr))
        self.fronts = known[0] if known else Fronts(rows, now.indices, order)
        plans[:] = [(now.copy(), self.fronts)]

    def factorized(self, diagonal: Array) -> Solve:
        solve = self.fronts.factorized(self.matrix.data, diagonal)
        # SuperLU takes another pivot in the place of one that is exactly zero.
        return solve or _Sparse(self.matrix, self.order).factorized(diagonal)


class _Reduced(System):
    """Rows that do not touch each other go first. The Schur complement is dense."""

    def __init__(self, matrix: Matrix, first: Array) -> None:
        self.first, self.rest = np.flatnonzero(first), np.flatnonzero(~first)
        top, bottom = matrix[self.first], matrix[self.rest]
        self.pivots = matrix.diagonal()[self.first]
        self.right, self.below = _columns(top, self.rest), _columns(bottom, self.first)
        self.corner = _columns(bottom, self.rest)
        outside = np.count_nonzero(self.pivots) + mx.nonzeros(self.right)
        self.fits = mx.nonzeros(top) == outside
        both_dense = mx.is_dense(self.right) and mx.is_dense(self.below)
        self.skew = both_dense and np.allclose(self.below, -self.right.T, rtol=1e-14, atol=0)

    def _from_first(self, head: Array) -> Array:
        # Reading one block for both products keeps it in the cache.
        return -(head @ self.right) if self.skew else self.below @ head

    def product(self, vector: Array) -> Array:
        head, tail, result = vector[self.first], vector[self.rest], np.empty_like(vector)
        result[self.first] = self.pivots * head + self.right @ tail
        result[self.rest] = self._from_first(head) + self.corner @ tail
        return result

    def factorized(self, diagonal: Array) -> Solve:
        inverses = 1 / (self.pivots + diagonal[self.first])
        if self.skew and (inverses > 0).all():
            half = mx.scale_rows(self.right, np.sqrt(inverses))
            complement = half.T @ half
        else:
            complement = mx.dense_product(self.below, mx.scale_rows(self.right, -inverses))
        complement += mx.dense(self.corner)
        complement.flat[:: self.rest.size + 1] += diagonal[self.rest]
        inner = _dense_solver(complement)

        def solve(right: Array) -> Array:
            head, solution = inverses * right[self.first], np.empty_like(right)
            solution[self.rest] = tail = inner(right[self.rest] - self._from_first(head))
            solution[self.first] = head - inverses * (self.right @ tail)
            return solution

        return solve


class _Bordered(System):
    """A factored matrix. Each inner index of its products gets a row and a column of its own."""

    def __init__(self, matrix: Factored, whole: System) -> None:
        super().__init__(matrix)
        self.whole, self.extra = whole, np.zeros(matrix.factors[1].shape[0])

    def factorized(self, diagonal: Array) -> Solve:
        solve = self.whole.factorized(np.append(diagonal, self.extra))
        return lambda right: solve(np.append(right, self.extra))[: right.size]


class _Updated(System):
    """A factored matrix whose factors are dense, by Woodbury's formula, which BLAS does best."""

    def __init__(self, matrix: Factored, base: System) -> None:
        super().__init__(matrix)
        self.base = base
        self.columns = np.vstack([mx.dense(left).T for left, _ in matrix.pairs])
        self.rows = np.vstack([mx.dense(right) for _, right in matrix.pairs])

    def factorized(self, diagonal: Array) -> Solve:
        first = self.base.factorized(diagonal)
        images = np.array([first(column) for column in self.columns])
        second = _dense_solver(np.eye(len(images)) + self.rows @ images.T)

        def solve(right: Array) -> Array:
            solution = first(right)
            return solution - second(self.rows @ solution) @ images

        return solve


class Factorizer:
    """Plans for one pattern, and serves many matrices. Costs are nanoseconds on a nominal machine.

    `fill` is the count of numbers that one solve reads. A zero on the pattern's diagonal marks a
    poor pivot.
    """

    def __init__(self, pattern: Matrix) -> None:
        self._updates = _has_dense_factors(pattern)
        self.stored, whole = mx.stored(pattern), self._explicit(pattern)
        self._choose(whole)
        if self._updates:
            size, rank = pattern.shape[0], pattern.rank
            self.cost += rank * (3 * self.fill + _SOLVE_CALL + (10 + 2 * _FLOP * rank) * size)
            self.cost += _dense_cost(rank)
            self.fill += 2 * rank * size

    def _explicit(self, matrix: Matrix) -> Matrix:
        if not isinstance(matrix, Factored):
            return matrix
        return matrix.base if self._updates else matrix.bordered()

    def _choose(self, pattern: Matrix) -> None:
        self._size = size = pattern.shape[0]
        self.cost, self.fill = _dense_cost(size), float(size**2)
        self._plan: Callable[[Matrix], System] = System
        self._repeated: Callable[[Matrix], System] | None = None
        if size <= _ALWAYS_DENSE:
            return
        graph = ordering.graph_of(pattern)
        poor = pattern.diagonal() == 0
        self._consider_reduction(graph, poor)
        if not mx.is_dense(graph) and self.cost > 60 * graph.nnz + 300 * size:
            self._consider_sparsity(graph)

    def _consider_reduction(self, graph: Matrix, poor: Array) -> None:
        first = ordering.independent_set(graph, ~poor)
        if poor.any():
            wider = ordering.independent_set(graph, np.ones_like(poor))
            if wider.sum() - first.sum() > 20 + 0.1 * np.count_nonzero(~wider):
                first = wider
        degrees, left = ordering.degrees_of(graph)[first].astype(float), np.count_nonzero(~first)
        cells = degrees.size * left
        blocks_are_dense = degrees.sum() > mx.DENSE_SHARE * cells
        forming = (_FLOP * left + 3) * cells if blocks_are_dense else 2 * degrees @ degrees
        cost = _dense_cost(int(left)) + forming + 20 * degrees.size
        if cost < self.cost and degrees.size:
            self.cost, self.fill = cost, left**2 + 2 * degrees.sum()
            self._plan = partial(_Reduced, first=first)

    def _consider_sparsity(self, graph: sp.csr_array) -> None:
        order = ordering.minimum_degree(graph)
        counts = ordering.column_counts(graph, order)
        cost = 0.25 * counts @ counts + 30 * counts.sum() + 40 * graph.nnz + 300 * order.size
        if counts.sum() < ordering.LARGEST_FILL and cost < self.cost:
            self.cost, self.fill = cost, 2 * counts.sum()
            self._plan = partial(_Sparse, order=order)
            # A single factorization does not repay the plan of its fronts.
            self._repeated = partial(_Frontal, order=order, plans=[]) if cost > _FRONTAL else None

    def prepared(self, matrix: Matrix, *, once: bool = False) -> System:
        whole = self._explicit(matrix)
        plan = self._plan if once else self._repeated or self._plan
        system = plan(whole) if whole.shape[0] == self._size else None
        if system is None or isinstance(system, _Reduced) and not system.fits:
            vars(self).update(vars(Factorizer(matrix)))
            system = self._plan(whole := self._explicit(matrix))
        if whole is matrix:
            return system
        return (_Updated if self._updates else _Bordered)(matrix, system)

    def __call__(self, matrix: Matrix) -> Solve:
        return self.prepared(matrix, once=True).factorized(np.zeros(matrix.shape[0]))


def refined(solve: Solve, product: Callable[[Array], Array], right: Array) -> Array:
    """Refinement by conjugate residuals, which also undoes a regularization in a few steps."""
    solution = solve(right)
    error = right - product(solution)
    enough, left = 1e-19 * (right @ right), error @ error
    basis: list[tuple[Array, Array]] = []
    while left > enough and len(basis) < 6:
        move = solve(error)
        image = product(move)
        for old_move, old_image in basis:
            overlap = image @ old_image
            move, image = move - overlap * old_move, image - overlap * old_image
        length = np.linalg.norm(image)
        basis.append((move / length, image / length))
        better = solution + (image @ error) / length**2 * move
        error = right - product(better)
        if not error @ error < 0.5 * left:
            break
        solution, left = better, error @ error
    return solution


def _has_dense_factors(matrix: Matrix) -> bool:
    if not isinstance(matrix, Factored):
        return False
    stored = matrix.nnz - matrix.base.nnz
    return bool(stored > _DENSE_FACTORS * 2 * matrix.rank * matrix.shape[0])


def _dense_cost(size: int) -> float:
    return 2 / 3 * _FLOP * size**3 + 10.0 * size**2 if size <= _LARGEST_DENSE else np.inf


def _dense_solver(matrix: Array) -> Solve:
    """Overwrites the matrix."""
    if not matrix.size:
        return lambda right: right
    # Only a long factorization gains more from threads than it loses to NumPy's.
    with scipy_on_one_thread() if 64 < len(matrix) < 2500 else contextlib.nullcontext():
        factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda right: lapack.dgetrs(factors, pivots, right, trans=1)[0]


def _columns(matrix: Matrix, chosen: Array) -> Matrix:
    return mx.tidy(matrix.take(chosen, axis=1) if mx.is_dense(matrix) else matrix[:, chosen])
