"""The signs that expressions take within the model's bounds."""

from functools import cached_property

import numpy as np

from monoincl.compiler.bounds import BoundRows
from monoincl.graph.nodes import Affine, Atom, Node, Rivals, Unknown
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite, Term
from monoincl.resolvents.base import Interval, whole_space
from monoincl.resolvents.box import Box


class Signs:
    def __init__(self, terms: list[Term]) -> None:
        self._terms = terms

    @cached_property
    def _bounds(self) -> dict[Node, Interval]:
        bounds: dict[Node, Interval] = {}
        for term in self._terms:
            if not isinstance(term, Composite) or not isinstance(term.resolvent, Box):
                continue
            for node, matrix in term.expr.terms.items():
                picked = mx.as_selection(matrix) if len(term.expr.terms) == 1 else None
                if isinstance(node, Unknown) and picked is not None:
                    lower, upper = bounds.setdefault(node, whole_space(node.size))
                    least, most = BoundRows(term, np.arange(term.expr.size), *picked).limits()
                    np.maximum.at(lower, picked[0], least)
                    np.minimum.at(upper, picked[0], most)
        return bounds

    def __call__(self, expr: Affine) -> Array:
        """For each entry: +1 if it is never negative, -1 if never positive, and else 0."""
        least, most = expr.offset.copy(), expr.offset.copy()
        for node, matrix in expr.terms.items():
            lower, upper = self._bounds.get(
                node.of if isinstance(node, Rivals) else node
            ) or whole_space(node.size)
            if node.kernel.nonnegative if isinstance(node, Atom) else node.nonnegative:
                lower = np.zeros(node.size)
            rows, columns, values = mx.entries(matrix)
            ends = np.sort([values * lower[columns], values * upper[columns]], axis=0)
            least += np.bincount(rows, ends[0], expr.size)
            most += np.bincount(rows, ends[1], expr.size)
        return np.where(least >= 0, 1.0, np.where(most <= 0, -1.0, 0.0))
