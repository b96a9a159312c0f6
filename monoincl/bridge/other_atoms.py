"""Atoms without a rule of ours: CVXPY evaluates them, and spells them for the fallback."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.operands import Operand
from monoincl.bridge.trees import Expression
from monoincl.graph import algebra
from monoincl.graph.external import BlackBox
from monoincl.graph.nodes import Affine
from monoincl.numerics.matrices import Array


def _is_symmetric(arg: Operand) -> bool:
    return len(arg.shape) == 2 and arg.shape[0] == arg.shape[1] and arg.node.is_hermitian()


@dataclass(frozen=True, eq=False)
class Origin:
    """A CVXPY atom, as a function of its flattened arguments that are not constant."""

    node: Expression
    args: list[Operand]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [arg.shape for arg in self.args if not arg.is_constant]

    def __call__(self, *flat: Array) -> Array:
        if trees.is_sealed(self.node) or not all(np.isfinite(v).all() for v in flat):
            return np.full(self.node.size, np.nan)
        given = iter(flat)
        values = [a.array() if a.is_constant else next(given).reshape(a.shape) for a in self.args]
        # Differences move one entry at a time, which some atoms refuse as asymmetric.
        pairs = zip(values, self.args, strict=True)
        values = [(v + v.T) / 2 if _is_symmetric(arg) else v for v, arg in pairs]
        try:
            return np.asarray(self.node.numeric(values), dtype=float).ravel()
        except (ValueError, np.linalg.LinAlgError):
            return np.full(self.node.size, np.nan)

    def spell(self, flat: list[Expression]) -> tuple[Expression, list[Any]]:
        """The atom on new arguments, with the constraints that tie it to them."""
        shaped = (cp.reshape(v, s, order="C") for v, s in zip(flat, self.shapes, strict=True))
        if trees.is_sealed(self.node):
            return self.node, [a.node == next(shaped) for a in self.args if not a.is_constant]
        args = [cp.Constant(a.array()) if a.is_constant else next(shaped) for a in self.args]
        for index, old in enumerate(self.args):
            # Some atoms insist on seeing that an argument is symmetric.
            if _is_symmetric(old):
                args[index] = cp.symmetric_wrap(args[index])
        return trees.copy_with(self.node, args), []


def through_cvxpy(node: Expression, args: list[Operand]) -> Affine:
    origin = Origin(node, args)
    curvature = int(node.is_convex()) - int(node.is_concave())
    kernel = BlackBox(type(node).__name__, origin, node.size, curvature, False, origin=origin)
    return algebra.apply(
        kernel, *(a.affine for a in args if not a.is_constant), dcp=trees.is_dcp(node)
    )
