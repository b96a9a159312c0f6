"""How the solution of ``0 ∈ V + T`` moves when a small force is added to ``V``.

One factorization gives a Newton step, the effect of sampling noise, a regret and derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.factorization import Factorizer, Solve, refined
from monoincl.numerics.krylov import AppliedSystem
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.backward.semismooth import normal_system

# In scaled coordinates. It keeps the response finite where the solution is not unique.
LEAST_DAMPING = 1e-12
_MOST_LIFTED = 2000  # a Gram matrix of more draws is only applied
_ON_BOUND, _ON_ROW = 1e-13, 1e-10  # shares of the terms


@dataclass(frozen=True)
class Face:
    """Of a polyhedral ``T``: masks of the entries that can move, and of the rows that are held."""

    free: Array
    tight: Array

    @classmethod
    def of(cls, T: BlockResolvent, points: Sequence[Array]) -> Face | None:
        """The smallest that holds all these values of the resolvent. None unless it is flat."""
        if (shape := T.polyhedron) is None:
            return None
        (lower, upper), sizes = shape.bounds, abs(shape.rows)
        free, tight = np.zeros(T.size, dtype=bool), np.ones(shape.offset.size, dtype=bool)
        for point in points:
            free |= np.minimum(point - lower, upper - point) > _ON_BOUND * np.abs(point)
            terms = sizes @ np.abs(point) + np.abs(shape.offset)
            tight &= np.abs(shape.rows @ point - shape.offset) <= _ON_ROW * terms
        # A row with one entry, such as the kink of a 1-norm, simply holds that entry.
        rows, columns, _ = mx.entries(shape.rows)
        single = tight & (np.bincount(rows, minlength=tight.size) == 1)
        free[columns[single[rows]]] = False
        return cls(free, tight & (np.bincount(rows, free[columns], tight.size) > 0))

    def equals(self, other: Face | None) -> bool:
        if other is None:
            return False
        return np.array_equal(self.free, other.free) and np.array_equal(self.tight, other.tight)


class Response:
    """At `point`, where `element` is in ``T``. Raises `TooDense` where it cannot be formed.

    `face` replaces the face that the point lies on. `damping` is added to the scaled Jacobian.
    """

    def __init__(
        self,
        T: BlockResolvent,
        jacobian: Matrix,
        point: Array,
        element: Array,
        units: Array,
        *,
        face: Face | None = None,
        damping: float = LEAST_DAMPING,
    ) -> None:
        self.units, self.face = units, face or Face.of(T, [point])
        if self.face is None:
            argument = point + units**2 * element
            system, self._slopes = normal_system(T, jacobian, argument, damping, units)
            if _is_too_large(system):
                system = AppliedSystem(system, np.ones(units.size), sp.csr_array(system.shape))
            self._system = system
            return
        assert T.polyhedron is not None
        self._free = free = np.flatnonzero(self.face.free)
        if free.size < units.size:
            jacobian = jacobian[free][:, free]
        if is_applied := _is_too_large(jacobian):
            system = sp.csr_array(jacobian.shape)
        else:
            system = mx.scale_both(jacobian, units[free], units[free])
        if self.face.tight.any():
            rows = T.polyhedron.rows[np.flatnonzero(self.face.tight)][:, free]
            rows = mx.scale_both(rows, np.ones(rows.shape[0]), units[free])
            system = _bordered(system, mx.scale_rows(rows, 1 / mx.row_maxima(abs(rows))))
        self._size = system.shape[0]
        system = mx.add_diagonal(system, np.full(self._size, damping))
        self._system = AppliedSystem(jacobian, units[free], system) if is_applied else system

    def __call__(self, force: Array) -> Array:
        """The move of the point, duals included."""
        scaled = -self.units * force
        if self.face is None:
            return self.units * (self._slopes @ self._solve(scaled))
        return self._on_face(self._solve, scaled)

    def transposed(self, weights: Array) -> Array:
        """The gradient of ``weights · move`` in the force."""
        scaled = -self.units * weights
        if self.face is None:
            return self.units * self._reversed(scaled @ self._slopes)
        return self._on_face(self._reversed, scaled)

    def _on_face(self, solve: Solve, scaled: Array) -> Array:
        right, move = np.zeros(self._size), np.zeros(scaled.size)
        right[: self._free.size] = scaled[self._free]
        move[self._free] = solve(right)[: self._free.size]
        return self.units * move

    @cached_property
    def _solve(self) -> Solve:
        return _solver(self._system, transposed=False)

    @cached_property
    def _reversed(self) -> Solve:
        return _solver(self._system, transposed=True)


def _is_too_large(matrix: Matrix) -> bool:
    return isinstance(matrix, Factored) and matrix.rank > max(_MOST_LIFTED, matrix.shape[0])


def _solver(system: Matrix, *, transposed: bool) -> Solve:
    if isinstance(system, AppliedSystem):
        return system.solver(transposed=transposed)
    system = mx.transpose(system) if transposed else system
    factorizer = Factorizer(system)
    if factorizer.cost == np.inf:
        raise mx.TooDense
    return partial(refined, factorizer(system), system.dot)


def _bordered(system: Matrix, rows: Matrix) -> Matrix:
    if isinstance(system, Factored):
        return system.padded(rows.shape[0]) + _bordered(sp.csr_array(system.shape), rows)
    if not mx.is_dense(system):
        return sp.block_array([[system, mx.sparse(rows).T], [-mx.sparse(rows), None]], format="csr")
    rows = mx.dense(rows)
    return np.block([[system, rows.T], [-rows, np.zeros((len(rows), len(rows)))]])
