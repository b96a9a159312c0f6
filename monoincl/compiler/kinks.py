"""Kinks inside expressions that are not DCP, such as ``p @ abs(A @ x - b)`` or a firm's CVaR.

Wherever a cost can only rise with a convex atom, a variable above that atom leaves the owner's
problem as it was, whatever the curvature of the rest.
"""

from functools import cached_property

import numpy as np

from monoincl.compiler import epigraphs
from monoincl.compiler.scope import Scope
from monoincl.compiler.signs import Signs
from monoincl.graph import algebra
from monoincl.graph.derivative import dependents
from monoincl.graph.elementwise import Abs
from monoincl.graph.nodes import Affine, Atom, Node, reachable
from monoincl.graph.products import Product
from monoincl.graph.rowwise import Norm2, NormInf
from monoincl.numerics import matrices as mx

# Past this nesting, kinks are left to their subgradients.
_DEEPEST = 60


class Kinks:
    """Those of one cost, in its owner's variables."""

    def __init__(self, cost: Affine, scope: Scope, signs: Signs) -> None:
        self.cost, self.scope, self.signs = cost, scope, signs
        self._images: dict[tuple[Node, int], Affine | None] = {}

    @cached_property
    def holders(self) -> set[Node]:
        """The nodes with such a kink at or below them."""
        nodes = reachable([self.cost])
        atoms = [node for node in nodes if isinstance(node, Atom)]
        if not any(atom.kernel.kinked for atom in atoms):
            return set()
        live = dependents(nodes, self.scope.own)
        found: set[Node] = set()
        for atom in atoms:
            if atom in live and (
                atom.kernel.kinked or any(found & a.terms.keys() for a in atom.args)
            ):
                found.add(atom)
        return found

    def lifted(self, expr: Affine, depth: int = 0) -> Affine:
        """`expr`, in which the cost is increasing, with variables for the kinks that allow it."""
        return algebra.substitute(expr, self.images(expr, depth))

    def images(self, expr: Affine, depth: int = 0) -> dict[Node, Affine]:
        found: dict[Node, Affine] = {}
        for node, matrix in expr.terms.items():
            if node not in self.holders or node.laws or depth > _DEEPEST:
                continue
            assert isinstance(node, Atom)
            weights = mx.entries(matrix)[2]
            sign = 1 if (weights > 0).all() else -1 if (weights < 0).all() else 0
            if (node, sign) not in self._images:
                self._images[node, sign] = self._image(node, sign, depth + 1) if sign else None
            if (image := self._images[node, sign]) is not None:
                found[node] = image
        return found

    def _image(self, atom: Atom, sign: int, depth: int) -> Affine | None:
        kernel, arg = atom.kernel, atom.args[0]
        bends_up = sign * kernel.curvature > 0
        if atom.dcp and bends_up:
            return epigraphs.smoothed([Affine.of(atom)], self.scope)[0]
        if isinstance(kernel, Product):
            return self._product(atom, sign, depth)
        if kernel.increasing:
            arg = self.lifted(arg * sign, depth) * sign
            if not kernel.kinked:
                return algebra.apply(kernel, arg)
        if bends_up and (kernel.increasing or isinstance(kernel, Abs | Norm2 | NormInf)):
            self.scope.attend(atom)
            return epigraphs.bound_above(kernel, arg, self.scope)
        return None

    def _product(self, atom: Atom, sign: int, depth: int) -> Affine | None:
        for kinked, factor in (atom.args, atom.args[::-1]):
            if self.holders.isdisjoint(factor.terms):
                signs = sign * self.signs(factor)
                if np.all(signs):
                    return algebra.apply(
                        Product(), self.lifted(kinked * signs, depth) * signs, factor
                    )
        return None
