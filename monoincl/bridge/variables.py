"""A CVXPY variable as an image of free coordinates, and the constraints in its attributes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.laws import real_array
from monoincl.graph.nodes import Affine, Unknown
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.terms import Composite
from monoincl.resolvents.box import Box
from monoincl.resolvents.conic import semidefinite_cones

_UNDERSTOOD = {"nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "PSD", "NSD", "diag"}
_UNDERSTOOD |= {"sparsity"}
# Many small variables share one block, so that a sum over all of them is a single term.
_SMALL, _MANY = 32, 12
# Among hundreds of variables, such as one for each player, larger ones count as small too.
_SMALL_IN_A_CROWD, _CROWD = 4096, 200


def packing(shape: tuple[int, ...]) -> Matrix:
    """`symmetric_packing` for a square matrix, or a stack of them."""
    return mx.kron(mx.identity(math.prod(shape[:-2])), mx.symmetric_packing(shape[-1]))


def pattern(variable: cp.Variable) -> Array:
    """The entries that may be nonzero. `diag` holds for each matrix of a stack."""
    if variable.attributes["diag"]:
        return np.broadcast_to(np.eye(variable.shape[-1], dtype=bool), variable.shape)
    free = np.full(variable.shape, variable.sparse_idx is None)
    if variable.sparse_idx is not None:
        free[tuple(variable.sparse_idx)] = True
    return free


def _embedding(variable: cp.Variable) -> Matrix | None:
    """An isometry from free coordinates onto the variable's entries; None for the identity."""
    # As for CVXPY, anything false is off: `np.False_`, 0 and [] too.
    used = {key for key, value in variable.attributes.items() if value}
    for key in sorted(used - _UNDERSTOOD):
        fix = "Relax it to a continuous variable with bounds"
        if key not in ("integer", "boolean"):
            fix = "Use real variables, one for each real and imaginary part"
        raise ModelError(f"`{variable.name()}` is declared {key}, which is not supported. {fix}.")
    if used & {"diag", "sparsity"}:
        return mx.transpose(mx.selection(np.flatnonzero(pattern(variable)), variable.size))
    if used & {"symmetric", "PSD", "NSD"}:
        return mx.transpose(packing(variable.shape))
    return None


def coordinates(variables: Sequence[cp.Variable]) -> tuple[list[Unknown], dict[int, Affine]]:
    """The unknowns, and each variable in terms of them, by the variable's id."""
    embeddings = {variable.id: _embedding(variable) for variable in variables}
    largest = _SMALL_IN_A_CROWD if len(variables) > _CROWD else _SMALL
    small = [v for v in variables if v.size <= largest and embeddings[v.id] is None]
    unknowns: list[Unknown] = []
    images: dict[int, Affine] = {}
    if len(small) > _MANY:
        name = f"{small[0].name()}, ..., {small[-1].name()}"
        unknowns.append(Unknown(sum(variable.size for variable in small), name))
        pool, start = Affine.of(unknowns[0]), 0
        for variable in small:
            images[variable.id] = algebra.take(pool, start + np.arange(variable.size))
            start += variable.size
    for variable in variables:
        if variable.id not in images:
            matrix = embeddings[variable.id]
            unknowns.append(
                Unknown(variable.size if matrix is None else matrix.shape[1], variable.name())
            )
            free = Affine.of(unknowns[-1])
            images[variable.id] = free if matrix is None else algebra.transform(matrix, free)
    return unknowns, images


def bounds(variable: cp.Variable, value_of: Callable[[Any], Any]) -> tuple[Array, Array]:
    attributes = variable.attributes
    sides = [np.full(variable.shape, -np.inf), np.full(variable.shape, np.inf)]
    for index, side in enumerate(attributes.get("bounds") or ()):
        if side is not None:
            given = value_of(side) if isinstance(side, cp.Expression) else side
            subject = f"A bound of `{variable.name()}`"
            sides[index][...] = real_array(given, subject, infinite=True)
    lower, upper = (side.ravel() for side in sides)
    if attributes["nonneg"] or attributes["pos"]:
        lower = np.maximum(lower, 0.0)
    if attributes["nonpos"] or attributes["neg"]:
        upper = np.minimum(upper, 0.0)
    return lower, upper


def attribute_terms(
    variable: cp.Variable, image: Affine, value_of: Callable[[Any], Any]
) -> list[Composite]:
    label = f"the attributes of {variable.name()}"
    lower, upper = bounds(variable, value_of)
    terms = []
    if np.isfinite([lower, upper]).any():
        terms.append(Composite(image, Box(lower, upper), label, stated=True))
    for key, sign in (("PSD", 1.0), ("NSD", -1.0)):
        if variable.attributes[key]:
            packed = algebra.transform(packing(variable.shape), image) * sign
            cones = semidefinite_cones(variable.shape[-1], math.prod(variable.shape[:-2]))
            terms.append(Composite(packed, cones, label, stated=True))
    return terms
