"""Atoms without a rule of ours: CVXPY evaluates them, and spells them for the fallback."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.operands import Operand
from monoincl.bridge.trees import Expression
from monoincl.graph import algebra
from monoincl.graph.external import BlackBox
from monoincl.graph.matrix_functions import FUNCTIONS, MatrixFunction, geometric_mean
from monoincl.graph.nodes import Affine
from monoincl.numerics.matrices import Array

_NAMES = {
    "GeoMean": "geo_mean",
    "MatrixFrac": "matrix_frac",
    "PartialProblem": "partial_optimize",
    "Prod": "prod",
    "SuppFuncAtom": "suppfunc",
}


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


@dataclass(frozen=True, eq=False)
class _Batched:
    """A matrix function's value, or its gradient in the argument at `position`."""

    origin: Origin
    function: MatrixFunction
    position: int | None = None

    def __call__(self, *flat: Array) -> Array:
        count, given = max(len(v) if v.ndim == 2 else 0 for v in flat), iter(flat)
        values = [a.array() if a.is_constant else next(given) for a in self.origin.args]
        stacks = [
            np.broadcast_to(v.reshape(-1, *a.shape), (count or 1, *a.shape))
            for v, a in zip(values, self.origin.args, strict=True)
        ]
        # LAPACK raises on what is not finite.
        finite = all(np.isfinite(v).all() for v in flat)
        with np.errstate(all="ignore"):
            value, gradients = self.function.evaluate(
                *(stacks if finite else map(np.ones_like, stacks))
            )
        found = value if self.position is None else gradients[self.position]
        return found.reshape((count, -1) if count else -1) * (1.0 if finite else np.nan)


def _batched_form(name: str, node: Expression) -> MatrixFunction | None:
    if name == "geo_mean" and node.args[0].shape == (len(node.w),):
        return geometric_mean(np.array(node.w, dtype=float))
    return FUNCTIONS.get(name) if all(arg.ndim <= 2 for arg in node.args) else None


def through_cvxpy(node: Expression, args: list[Operand]) -> Affine:
    origin, name = Origin(node, args), type(node).__name__.removesuffix("Approx")
    name = _NAMES.get(name, name)
    curvature = int(node.is_convex()) - int(node.is_concave())
    kernel = BlackBox(name, origin, node.size, curvature, False, origin=origin)
    varying = {index: arg.affine for index, arg in enumerate(args) if not arg.is_constant}
    if function := _batched_form(name, node):
        derivatives = tuple(
            BlackBox(
                f"derivative of {name}",
                _Batched(origin, function, index),
                arg.size,
                jumps=function.kinked,
                batched=True,
            )
            for index, arg in varying.items()
        )
        value = _Batched(origin, function)
        kernel = replace(kernel, function=value, batched=True, derivatives=derivatives)
    return algebra.apply(kernel, *varying.values(), dcp=trees.is_dcp(node))
