"""A model with a polyhedral ``T``, as a complementarity problem on a box."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.box import Box
from monoincl.resolvents.product import Block, BlockResolvent
from monoincl.solvers.stopping.residual import Exact


class BoxForm:
    """The scaled model with the rows of ``T`` dualized, so that only bounds are left."""

    def __init__(self, model: Exact, units: Array, typical: float) -> None:
        """A block of ``T`` that is not polyhedral is replaced by the box around its domain."""
        shape, self.curved = model.T.polyhedron, curved_part(model.T)
        if shape is None:
            boxed = np.flatnonzero(model.T.in_box)
            blocks: list[Block] = [(boxed, Box(*(side[boxed] for side in model.T.domain)))]
            for at, part in model.T.others:
                blocks.append((at, Box(*part.domain()) if self.curved[at[0]] else part))
            shape = BlockResolvent(blocks, model.size).polyhedron
        assert shape is not None
        self.model, self.units, self.typical = model, units, typical
        rows = mx.scale_both(shape.rows, np.ones(shape.offset.size), self.units)
        row_units = 1 / np.maximum(mx.row_maxima(abs(rows)), 1e-300)
        self.rows = mx.scale_rows(rows, row_units)
        self.columns = mx.transpose(self.rows)
        self.offset = row_units * shape.offset / self.typical
        scales = self.typical * np.concatenate([self.units, row_units])
        pairs = zip(shape.bounds, shape.dual_bounds, strict=True)
        self.lower, self.upper = (np.concatenate(pair) / scales for pair in pairs)
        self._latest: tuple[Matrix, Matrix] | None = None

    def point(self, state: Array) -> Array:
        return state[: self.model.size] * self.units * self.typical

    def state(self, point: Array) -> Array:
        return np.concatenate([point / self.units / self.typical, np.zeros(self.offset.size)])

    def value(self, state: Array) -> Array:
        x, y = state[: self.model.size], state[self.model.size :]
        value = self.model.V(self.point(state)) * self.units / self.typical
        return np.concatenate([value + self.columns @ y, self.offset - self.rows @ x])

    def bordered(self, jacobian: Matrix) -> Matrix:
        if self._latest is None or self._latest[0] is not jacobian:
            scaled = mx.scale_both(mx.finite_part(jacobian), self.units, self.units)
            self._latest = jacobian, self._with_rows(scaled) if self.offset.size else scaled
        return self._latest[1]

    def pattern(self, jacobian: Matrix) -> Matrix:
        """Where the Newton systems have entries. A bound puts one on the diagonal."""
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        return mx.add_diagonal(self.bordered(jacobian), bounded.astype(float))

    def _with_rows(self, scaled: Matrix) -> Matrix:
        if mx.is_dense(scaled):
            corner = np.zeros((self.offset.size, self.offset.size))
            return np.block([[scaled, mx.dense(self.columns)], [-mx.dense(self.rows), corner]])
        if isinstance(scaled, Factored):
            return scaled.padded(self.offset.size) + self._border
        starts = np.pad(scaled.indptr, (0, self.offset.size), mode="edge")
        return (
            sp.csr_array((scaled.data, scaled.indices, starts), self._border.shape) + self._border
        )

    @cached_property
    def _border(self) -> sp.csr_array:
        blocks = [[None, mx.sparse(self.columns)], [-mx.sparse(self.rows), None]]
        return sp.block_array(blocks, format="csr")


def curved_part(resolvent: BlockResolvent) -> Array:
    """A mask of the coordinates on which ``T`` is not polyhedral."""
    curved = np.zeros(resolvent.size, dtype=bool)
    if resolvent.polyhedron is None:
        for at, part in resolvent.others:
            curved[at] = part.polyhedron() is None
    return curved
