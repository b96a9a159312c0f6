"""DCP models of costs and constraints, which agree with them to first order at a point."""

from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.extensions import Formula
from monoincl.bridge.reference.conditioning import restated, unit_of
from monoincl.bridge.reference.copies import copied
from monoincl.bridge.reference.implicit import Implicit
from monoincl.bridge.reference.values import NoReference, Point, pull_back
from monoincl.bridge.trees import Expression, Label
from monoincl.numerics.matrices import Array

# A formula's kink counts as reached from this relative distance.
_WINDOW = 1e-5


class Convexifier:
    """`constraints` collects what the models need. `linearized` says whether they are inexact.

    `farther` is a point at a typical distance, which shows how large each part can be.
    """

    def __init__(self, point: Point, farther: Point) -> None:
        self.point, self._points, self.linearized = point, (point, farther), False
        self.constraints: list[Any] = []

    def cost(self, cost: Expression) -> Expression:
        """The chain rule from the top down, stopping at each part that CVXPY can minimize.

        So kinks stay kinks, even within a product.
        """
        cost = trees.rebuild(cost, self._prepared)
        weights, kept = {id(cost): np.ones(cost.shape)}, []
        for node in reversed(trees.bottom_up([cost])):
            if id(node) not in weights or not node.variables():
                continue
            weight = weights.pop(id(node))
            usable = np.where(weight > 0, node.is_convex(), node.is_concave())
            if (weight * usable).any():
                kept.append(cp.sum(cp.multiply(weight * usable, node)))
            if (rest := weight * ~usable).any():
                self._pass_down(node, rest, weights)
        return trees.rebuild(cp.sum(cp.hstack(kept)) if kept else cp.Constant(0.0), self._lifted)

    def require(self, constraint: Any, args: list[Expression]) -> tuple[Any, float]:
        """Add a constraint like this one on `args`. Returns it, and the unit of its rows."""
        unit = unit_of([arg for arg in args if arg.variables()], self._points)
        args = [trees.rebuild(arg, self._prepared) for arg in args]
        if unit != 1:
            args = [a / unit if a.variables() else cp.Constant(self.point(a) / unit) for a in args]
        self.constraints.append(copied(constraint, [trees.rebuild(a, self._lifted) for a in args]))
        return self.constraints[-1], unit

    def _pass_down(self, node: Expression, weight: Array, weights: dict[int, Array]) -> None:
        if trees.is_sealed(node):
            raise NoReference(f"`{Label(node)}` stands where it is not minimized")
        moving = [at for at, arg in enumerate(node.args) if arg.variables()]
        kind = type(node).__name__
        self.linearized |= not node.is_atom_affine()
        # The slope of a sum needs no values, and that of a second stage would take a solve.
        values = [] if kind == "AddExpression" else [self.point.stored(arg) for arg in node.args]
        for at in moving:
            gradient = pull_back(node, values, at, np.asarray(weight))
            if not np.isfinite(gradient).all():
                raise NoReference(f"`{Label(node)}` has no finite slope at the answer")
            weights[id(node.args[at])] = weights.get(id(node.args[at]), 0.0) + gradient

    def _lifted(self, node: Expression, args: list[Expression]) -> Expression | None:
        if not isinstance(node, Implicit):
            return None
        value, constraints = node.lifted(args)
        self.constraints += constraints
        return value

    def _prepared(self, node: Expression, args: list[Expression]) -> Expression | None:
        if isinstance(node, Formula):
            return self._without_formula(node, args)
        return restated(node, args, self._points)

    def _without_formula(self, node: Expression, args: list[Expression]) -> Expression:
        """CVXPY cannot spell a SymPy formula. Its slopes on both sides take its place."""
        self.linearized = True
        (arg,), (lower, upper) = args, node.kernel.domain
        at = np.clip(self.point(node.args[0]), lower, upper)
        room = np.minimum(at - lower, upper - at)
        width = _WINDOW * np.where(room > 0, np.minimum(1 + np.abs(at), 100 * room), 1e-5)

        def slope(side: int) -> Array:
            near, far = (node.numeric([at + side * k * width]) for k in (1, 2))
            return np.where((at - lower if side < 0 else upper - at) > 0, far - near, np.nan) / (
                side * width
            )

        left, right, value = slope(-1), slope(1), node.numeric([at])
        left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
        if not np.isfinite([left, right, value]).all():
            raise NoReference(f"`{Label(node)}` is not finite at the answer")
        lines = [value + cp.multiply(side, arg - at) for side in (left, right)]
        if np.isfinite(lower) and arg.is_concave():
            self.constraints.append(arg >= lower)
        if np.isfinite(upper) and arg.is_convex():
            self.constraints.append(arg <= upper)
        if node.is_atom_convex():
            return cp.maximum(*lines, 0) if node.is_nonneg() else cp.maximum(*lines)
        return cp.minimum(*lines) if node.is_atom_concave() else (lines[0] + lines[1]) / 2
