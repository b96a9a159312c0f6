"""What every resolvent provides."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

Interval = tuple[Array, Array]

_LARGEST_DIFFERENCED = 250
LARGEST_JACOBIAN = 10_000_000


@dataclass(frozen=True)
class Polyhedron:
    """``T(x) = N_bounds(x) + {rows' y : rows x - offset ∈ N_dual_bounds(y)}``."""

    bounds: Interval
    rows: Matrix
    offset: Array
    dual_bounds: Interval


class Resolvent:
    """``(I + step T)^-1`` of a maximal monotone ``T``, with one step for each coordinate.

    ``T`` acts separately on consecutive groups of coordinates. Subclasses are dataclasses whose
    array fields run over coordinates or groups, so that joining two is a concatenation.
    """

    joins: ClassVar[bool] = True
    closed_form: ClassVar[bool] = True
    strong_monotonicity: float = 0.0

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def groups(self) -> Array:
        """The size of each group."""
        raise NotImplementedError

    @property
    def one_step_per_group(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return int(self.groups.sum())

    def __call__(self, point: Array, step: Array) -> Array:
        raise NotImplementedError

    def domain(self) -> Interval:
        """A box around the domain of ``T``."""
        return whole_space(self.size)

    def range(self) -> Interval:
        """A box around the values of ``T``."""
        return whole_space(self.size)

    def polyhedron(self) -> Polyhedron | None:
        return None

    def inverse(self) -> Resolvent | None:
        """The resolvent of ``T^-1``, where there is a better formula than Moreau's identity."""
        return None

    def jacobian(self, point: Array, step: Array) -> Matrix:
        """By differences. Groups do not interact, so one call moves an entry of every group."""
        groups = self.groups
        if groups.max() > _LARGEST_DIFFERENCED or groups @ groups > LARGEST_JACOBIAN:
            raise mx.TooDense
        starts, labels = starts_of(groups), labels_of(groups)
        scale = np.maximum.reduceat(np.abs(point) + np.abs(self(point, step)), starts)
        widths = 1e-7 * np.where(scale > 0, scale, 1e-3)
        parts = []
        for position in range(groups.max()):
            long_enough = groups > position
            shift = np.zeros(point.size)
            shift[starts[long_enough] + position] = widths[long_enough]
            change = (self(point + shift, step) - self(point - shift, step)) / (2 * widths[labels])
            rows = np.flatnonzero(long_enough[labels])
            parts.append((rows, starts[labels[rows]] + position, change[rows]))
        return mx.from_entries(parts, (point.size, point.size))


def whole_space(size: int) -> Interval:
    return np.full(size, -np.inf), np.full(size, np.inf)


def starts_of(groups: Array) -> Array:
    return np.cumsum(groups) - groups


def labels_of(groups: Array) -> Array:
    return np.repeat(np.arange(groups.size), groups)


def rank_one_update(diagonal: Array, left: Array, right: Array, groups: Array) -> Matrix:
    """``diag(diagonal) + left right'`` within each group."""
    labels = labels_of(groups)
    filled = np.bincount(labels, left != 0)
    if filled @ filled > LARGEST_JACOBIAN:
        raise mx.TooDense
    columns = mx.selection(labels, groups.size, left)
    rows = mx.transpose(mx.selection(labels, groups.size, right))
    if not mx.is_dense(columns):
        columns, rows = columns.copy(), rows.copy()
        columns.eliminate_zeros()
        rows.eliminate_zeros()
    return mx.add_diagonal(mx.product(columns, rows), diagonal)
