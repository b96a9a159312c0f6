"""The whole of ``T``: resolvents side by side, each on its own coordinates."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents import calculus
from monoincl.resolvents.base import Interval, Polyhedron, Resolvent, labels_of, whole_space
from monoincl.resolvents.box import Box

Block = tuple[Array, Resolvent]


class BlockResolvent:
    """Blocks of one kind are merged into one call. ``T`` is zero where there is no block."""

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        self.size = size
        kinds: dict[Hashable, list[Block]] = {}
        for block in blocks:
            kinds.setdefault(calculus.kind(block[1]), []).append(block)
        merged = [
            (np.concatenate([at for at, _ in alike]), calculus.join([part for _, part in alike]))
            for alike in kinds.values()
        ]
        self.box = Box(*whole_space(size))
        self.others: list[Block] = []
        for at, part in merged:
            if isinstance(part, Box):
                self.box.lower[at], self.box.upper[at] = part.domain()
            else:
                self.others.append((at, part))
        self._calls = [(_as_slice(at), part) for at, part in self.others]

    def __call__(self, point: Array, step: Array) -> Array:
        result = self.box(point, step)
        for at, part in self._calls:
            result[at] = part(point[at], step[at])
        return result

    @cached_property
    def domain(self) -> Interval:
        """A box around the domain of ``T``."""
        lower, upper = self.box.lower.copy(), self.box.upper.copy()
        for at, part in self.others:
            lower[at], upper[at] = part.domain()
        return lower, upper

    @cached_property
    def slopes(self) -> Array:
        """The size of ``T``'s values where they are bounded, and zero elsewhere."""
        slopes = np.zeros(self.size)
        for at, part in self.others:
            slopes[at] = mx.finite_part(np.abs(part.range())).max(axis=0)
        return slopes

    @cached_property
    def in_box(self) -> Array:
        mask = np.ones(self.size, dtype=bool)
        for at, _ in self.others:
            mask[at] = False
        return mask

    @cached_property
    def sizes(self) -> Array:
        """What the bounds, levels and shifts of ``T`` suggest for each entry's size, or zero."""
        sizes = mx.finite_part(np.abs(self.domain)).max(axis=0)
        for at, part in self.others:
            shape = part.polyhedron()
            if shape is not None and shape.offset.any():
                rows, columns, values = mx.entries(shape.rows)
                shares = np.abs(shape.offset[rows] / values) / np.bincount(rows)[rows]
                sizes[at[columns[shares > 0]]] = shares[shares > 0]
        return sizes

    @cached_property
    def shared_steps(self) -> Array:
        """Labels, equal for coordinates that must have the same step."""
        labels = np.arange(self.size)
        for at, part in self.others:
            if part.one_step_per_group:
                labels[at] = labels.max() + 1 + labels_of(part.groups)
        return np.unique(labels, return_inverse=True)[1]

    @property
    def closed_form(self) -> bool:
        return all(calculus.innermost(part).closed_form for _, part in self.others)

    @property
    def strong_monotonicity(self) -> float:
        if sum(at.size for at, _ in self.others) < self.size:
            return 0.0
        return min(part.strong_monotonicity for _, part in self.others)

    @cached_property
    def polyhedron(self) -> Polyhedron | None:
        lower, upper = self.box.lower.copy(), self.box.upper.copy()
        rows, offsets, dual_bounds, count = [], [np.zeros(0)], [np.zeros((2, 0))], 0
        for at, part in self.others:
            shape = part.polyhedron()
            if shape is None:
                return None
            lower[at], upper[at] = shape.bounds
            within, columns, values = mx.entries(shape.rows)
            rows.append((within + count, at[columns], values))
            offsets.append(shape.offset)
            dual_bounds.append(np.array(shape.dual_bounds))
            count += shape.offset.size
        least, most = np.hstack(dual_bounds)
        matrix = mx.from_entries(rows, (count, self.size))
        return Polyhedron((lower, upper), matrix, np.concatenate(offsets), (least, most))

    def jacobian(self, point: Array, step: Array) -> Matrix:
        boxed = ((self.box.lower < point) & (point < self.box.upper)).astype(float)
        parts = []
        for at, part in self.others:
            boxed[at] = 0.0
            rows, columns, values = mx.entries(part.jacobian(point[at], step[at]))
            parts.append((at[rows], at[columns], values))
        every = np.arange(self.size)
        return mx.from_entries([*parts, (every, every, boxed)], (self.size, self.size))


def _as_slice(indices: Array) -> Array | slice:
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices
