"""The values of a model's costs, less the terms that are sampled."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.elementwise import Elementwise, Pos
from monoincl.graph.nodes import Affine, Atom, Node, total
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array


class Costs:
    """`lifted` stands in a rounding error outside an atom's domain, and for atoms with no value."""

    def __init__(
        self, costs: list[tuple[Affine, Affine]], layout: Layout, places: Sequence[Array] = ()
    ) -> None:
        """`places` says where each cost's rows go, if not one after another."""
        self._order = np.argsort(np.concatenate(places)) if places else slice(None)
        self.stated, self._lifted = [cost[0] for cost in costs], [cost[1] for cost in costs]
        self._layout = layout

    def __call__(self, point: Array) -> Array:
        values = self._stated_tape(point).copy()
        finite = np.isfinite(values)
        values = values if finite.all() else np.where(finite, values, self._lifted_tape(point))
        return values[self._order]

    def first(self, point: Array) -> float:
        return float(self(point)[0])

    @cached_property
    def _stated_tape(self) -> Tape:
        return self._tape_of(self.stated)

    @cached_property
    def _lifted_tape(self) -> Tape:
        return self._tape_of(algebra.rewrite([*map(_without_idle_entries, self._lifted)], _clipped))

    def _tape_of(self, costs: list[Affine]) -> Tape:
        stacked = algebra.integrand(algebra.stack(costs))
        return Tape.of(stacked.part(lambda node: not node.laws, offset=True), self._layout)


def _clipped(node: Node, args: tuple[Affine, ...]) -> Affine | None:
    kernel = node.kernel if isinstance(node, Atom) else None
    if not isinstance(kernel, Elementwise) or np.isinf(kernel.domain).all():
        return None
    (arg,), (lower, upper) = args, kernel.domain
    if np.isfinite(lower):
        arg = algebra.apply(Pos(), arg - lower) + lower
    if np.isfinite(upper):
        arg = -algebra.apply(Pos(), -arg + upper) + upper
    return algebra.apply(kernel, arg)


def _without_idle_entries(cost: Affine) -> Affine:
    """Entries of weight zero may be infinite, as ``log(0)`` is."""
    if cost.size > 1:
        return cost
    parts: dict[Node, list[Affine]] = {}
    for node, row in cost.terms.items():
        if isinstance(node, Atom) and isinstance(node.kernel, Elementwise):
            used = np.flatnonzero(weights := mx.dense(row)[0])
            if used.size < node.size:
                kept = algebra.apply(node.kernel, algebra.take(node.args[0], used))
                parts[node] = [algebra.dot(weights[used], kept)] if used.size else []
    rest = cost.part(lambda node: node not in parts, offset=True)
    return total([rest, *(part for found in parts.values() for part in found)])
