"""The value of a model's objective, less the terms that are sampled."""

from functools import cached_property

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.elementwise import Elementwise, Pos
from monoincl.graph.nodes import Affine, Atom, Node, total
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array


class Objective:
    """`lifted` stands in a rounding error outside an atom's domain, and for atoms with no value."""

    def __init__(self, stated: Affine, lifted: Affine, layout: Layout) -> None:
        self.stated, self._lifted, self._layout = stated, lifted, layout

    def __call__(self, point: Array) -> float:
        value = float(self._stated_tape(point)[0])
        return value if np.isfinite(value) else float(self._lifted_tape(point)[0])

    @cached_property
    def _stated_tape(self) -> Tape:
        return self._tape_of(self.stated)

    @cached_property
    def _lifted_tape(self) -> Tape:
        return self._tape_of(algebra.rewrite([_without_idle_entries(self._lifted)], _clipped)[0])

    def _tape_of(self, expr: Affine) -> Tape:
        certain = algebra.integrand(expr).part(lambda node: not node.laws, offset=True)
        return Tape.of(certain, self._layout)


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
    parts: dict[Node, list[Affine]] = {}
    for node, row in cost.terms.items():
        if isinstance(node, Atom) and isinstance(node.kernel, Elementwise):
            used = np.flatnonzero(weights := mx.dense(row)[0])
            if used.size < node.size:
                kept = algebra.apply(node.kernel, algebra.take(node.args[0], used))
                parts[node] = [algebra.dot(weights[used], kept)] if used.size else []
    rest = cost.part(lambda node: node not in parts, offset=True)
    return total([rest, *(part for found in parts.values() for part in found)])
