"""Weighted atoms whose resolvent has a closed form."""

from collections.abc import Callable
from functools import partial

import numpy as np

from monoincl.graph import algebra, elementwise, patterns, products, rowwise
from monoincl.graph.elementwise import Elementwise, Pos, Power
from monoincl.graph.external import BlackBox
from monoincl.graph.nodes import Affine, Atom
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.resolvents.ball import Balls
from monoincl.resolvents.base import Resolvent, whole_space
from monoincl.resolvents.box import Box, Hinge
from monoincl.resolvents.calculus import Conjugate, PlusSquares, conjugate
from monoincl.resolvents.hyperplane import OneBalls, simplices
from monoincl.resolvents.quadratic import Quadratic
from monoincl.resolvents.scalar import ByDerivative, NegativeEntropy, NegativeLog
from monoincl.resolvents.spectral import OfEigenvalues, OfSingularValues

Form = tuple[Affine, Resolvent]


def closed_form(atom: Atom, weights: Array, *, smooth_too: bool) -> Form | None:
    """``weights' atom`` as a function g of an argument: the argument, and g's resolvent.

    The weights are nonzero, and have the sign that makes the term convex.
    """
    kernel, arg = atom.kernel, atom.args[0]
    if kernel.smooth and not smooth_too:
        return None
    if isinstance(kernel, Elementwise):
        resolvent = _separable(kernel, weights, smooth_too)
    elif isinstance(kernel, rowwise.Rowwise):
        resolvent = _of_rows(kernel, weights)
    elif isinstance(kernel, patterns.QuadraticForm):
        return _quadratic(atom, weights[0])
    elif isinstance(kernel, BlackBox) and kernel.origin is not None and atom.size == 1:
        return _spectral(kernel, arg, abs(weights[0]))
    else:
        resolvent = None
    return None if resolvent is None else (arg, resolvent)


def _separable(kernel: Elementwise, weights: Array, smooth_too: bool) -> Resolvent | None:
    if isinstance(kernel, elementwise.Abs):
        return Hinge(-weights, weights)
    if kernel == Pos():
        return Hinge(np.zeros(weights.size), weights)
    if isinstance(kernel, elementwise.Log):
        return NegativeLog(-weights)
    if isinstance(kernel, elementwise.Entropy):
        return NegativeEntropy(-weights)
    if kernel == Power(2.0):
        return PlusSquares(Box(*whole_space(weights.size)), 2 * weights)
    if isinstance(kernel, elementwise.Huber):
        limit = 2 * kernel.knee * weights
        return Conjugate(PlusSquares(Box(-limit, limit), 1 / (2 * weights)), "Huber")
    if isinstance(kernel, Power) and kernel.p > 2 and not smooth_too:
        return None
    factor, slope, _ = kernel.derivative()
    sign = float(kernel.curvature)
    first, second = scaled(kernel.slopes, sign), scaled(slope.slopes, sign * factor)
    exact = getattr(kernel, "proximal_point", None)
    guess = partial(_near_prox_of_power, kernel.p) if isinstance(kernel, Power) else exact
    return ByDerivative(
        np.abs(weights), kernel.name, first, second, kernel.domain, guess, bool(exact)
    )


def _near_prox_of_power(p: float, point: Array, product: Array) -> Array:
    """Where the two largest terms of ``x ± c x^(p - 1) = point`` balance."""
    c = abs(p) * product
    against_point = (np.abs(point) / c) ** (1 / (p - 1))
    if p > 1:
        return np.sign(point) * np.minimum(np.abs(point), against_point)
    against_x = c ** (1 / (2 - p))
    return np.where(point < 0, np.minimum(against_x, against_point), np.maximum(against_x, point))


def scaled(function: Callable[[Array], Array], factor: float) -> Callable[[Array], Array]:
    return partial(_times, function, factor)


def _times(function: Callable[[Array], Array], factor: float, values: Array) -> Array:
    return factor * function(values)


def _of_rows(kernel: rowwise.Rowwise, weights: Array) -> Resolvent | None:
    if isinstance(kernel, rowwise.Norm2):
        return conjugate(Balls(np.full(weights.size, kernel.width), weights))
    if isinstance(kernel, rowwise.NormInf):
        return Conjugate(OneBalls(simplices(kernel.width, weights, equal=False)), "inf-norm")
    if isinstance(kernel, rowwise.SumLargest):
        caps = None if kernel.count <= 1 else weights
        return Conjugate(simplices(kernel.width, kernel.count * weights, caps), kernel.name)
    return None


def _quadratic(atom: Atom, weight: float) -> Form | None:
    arg, image = atom.args
    if len(arg.terms) != 1 or not arg.affine or arg.size > 2000:
        return None
    ((node, matrix),) = arg.terms.items()
    picked = mx.as_selection(matrix)
    if picked is None or np.unique(picked[0]).size < arg.size or node not in image.terms:
        return None
    form = mx.dense(image.terms[node][:, picked[0]]) / picked[1]
    return arg, Quadratic(weight * (form + form.T))


def _spectral(kernel: BlackBox, arg: Affine, weight: float) -> Form | None:
    shape = kernel.origin.shapes[0]
    if len(shape) != 2:
        return None
    rank, weights = min(shape), np.array([weight])
    if kernel.name == "normNuc":
        each = np.full(rank, weight)
        return arg, OfSingularValues("nuclear norm", shape, Hinge(-each, each))
    if kernel.name == "sigma_max":
        largest = conjugate(OneBalls(simplices(rank, weights, equal=False)))
        return arg, OfSingularValues("spectral norm", shape, largest)
    if kernel.name not in ("log_det", "lambda_max", "lambda_sum_largest") or not _is_symmetric(
        arg, rank
    ):
        return None
    packed = algebra.transform(mx.symmetric_packing(rank), arg)
    if kernel.name == "log_det":
        return packed, OfEigenvalues("-log_det", rank, NegativeLog(np.full(rank, weight)))
    count = min(float(getattr(kernel.origin.node, "k", 1)), rank)
    largest = conjugate(simplices(rank, count * weights, weights))
    return packed, OfEigenvalues("largest eigenvalue" + "s" * (count > 1), rank, largest)


def _is_symmetric(matrix: Affine, order: int) -> bool:
    difference = matrix - products.transposed(matrix, order)
    pairs = [(difference.offset, matrix.offset)]
    pairs += [(part, matrix.terms[node]) for node, part in difference.terms.items()]
    return all(abs(error).max() <= 1e-13 * abs(whole).max() for error, whole in pairs)
