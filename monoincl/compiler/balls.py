"""Constraints ``norm(...) <= bound``, recognized as sets that have a projection."""

import dataclasses
from collections.abc import Callable

import numpy as np

from monoincl.graph import algebra, elementwise, rowwise
from monoincl.graph.external import BlackBox
from monoincl.graph.nodes import Affine, Atom
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite, at_most_zero
from monoincl.resolvents.ball import Balls
from monoincl.resolvents.base import Resolvent, starts_of
from monoincl.resolvents.box import Box
from monoincl.resolvents.hyperplane import CutBox, OneBalls, simplices
from monoincl.resolvents.second_order import SecondOrderCones
from monoincl.resolvents.spectral import OfSingularValues

# The argument, its set, and the way from a normal vector back to the row's multiplier, which is
# that vector's dual norm.
Ball = tuple[Affine, Resolvent, Callable[[Array], Array]]


def as_set(term: Composite) -> Composite | None:
    if not isinstance(term.resolvent, Box):
        return None
    return (_as_ball(term) if len(term.expr.terms) == 1 else None) or _under_a_bound(term)


def _under_a_bound(term: Composite) -> Composite | None:
    """Rows that each hold one norm or maximum under an affine bound: cones, or linear rows."""
    atom, *others = (node for node in term.expr.terms if not node.affine)
    if others or not isinstance(atom, Atom) or not atom.args[0].affine:
        return None
    kernel, (lower, upper) = atom.kernel, term.resolvent.domain()
    largest = isinstance(kernel, rowwise.SumLargest) and kernel.count == 1
    if not (largest or isinstance(kernel, rowwise.Norm2 | rowwise.NormInf | elementwise.Abs)):
        return None
    sign, limits = (1.0, upper) if np.isinf(lower).all() else (-1.0, lower)
    picked = mx.as_selection(term.expr.terms[atom] * sign)
    if picked is None or not np.isfinite(limits).all():
        return None
    heights = (term.expr.part(lambda node: node is not atom, offset=True) - limits) * -sign
    count, width = limits.size, atom.args[0].size // atom.size
    rows = _rows_of(atom, width, *picked)
    if isinstance(kernel, rowwise.Norm2):
        return dataclasses.replace(
            term,
            expr=algebra.interleave([heights, rows], count),
            resolvent=SecondOrderCones(np.full(count, width + 1)),
            report=lambda y: -sign * y[:: width + 1],
        )
    rows = rows if largest else algebra.interleave([rows, -rows], count)
    return dataclasses.replace(
        term,
        expr=rows - algebra.repeat(heights, rows.size // count),
        resolvent=at_most_zero(rows.size),
        report=lambda y: sign * y.reshape(count, -1).sum(axis=1),
        stated=False,
    )


def _rows_of(atom: Atom, width: int, rows: Array, weights: Array) -> Affine:
    entries = (rows[:, None] * width + np.arange(width)).ravel()
    return algebra.take(atom.args[0], entries) * np.repeat(weights, width)


def _as_ball(term: Composite) -> Composite | None:
    ((atom, matrix),) = term.expr.terms.items()
    lower, upper = term.resolvent.domain()
    if not isinstance(atom, Atom) or not all(arg.affine and not arg.averaged for arg in atom.args):
        return None
    sign = 1.0 if np.isinf(lower).all() else -1.0
    radii = sign * ((upper if sign > 0 else lower) - term.expr.offset)
    rows, columns, weights = mx.entries(matrix * sign)
    sizes = np.bincount(rows, minlength=radii.size)
    if not (np.isfinite(radii).all() and sizes.all() and radii.min() > 0 and weights.min() > 0):
        return None
    ball = _entrywise(atom, columns, weights, sizes, radii)
    if ball is None and sizes.max() == 1:
        ball = _by_rows(atom, columns, weights, radii) or _spectral(atom, weights, radii)
    if ball is None:
        return None
    arg, region, multiplier = ball
    return dataclasses.replace(
        term, expr=arg, resolvent=region, report=lambda y: sign * multiplier(y)
    )


def _entrywise(
    atom: Atom, columns: Array, weights: Array, sizes: Array, radii: Array
) -> Ball | None:
    starts = starts_of(sizes)
    if atom.kernel == elementwise.Power(2.0):
        arg, roots = algebra.take(atom.args[0], columns) * np.sqrt(weights), np.sqrt(radii)
        region = Balls(sizes, roots) if sizes.max() > 1 else Box(-roots, roots)
        return arg, region, lambda y: np.sqrt(np.add.reduceat(y * y, starts)) / (2 * roots)
    if not isinstance(atom.kernel, elementwise.Abs):
        return None
    arg = algebra.take(atom.args[0], columns) * weights
    if sizes.max() == 1:
        return arg, Box(-radii, radii), np.abs
    ones, unequal = np.ones(arg.size), np.zeros(sizes.size, dtype=bool)
    diamonds = OneBalls(CutBox(sizes, ones, radii, unequal, 0 * ones, np.inf * ones))
    return arg, diamonds, lambda y: np.maximum.reduceat(np.abs(y), starts)


def _by_rows(atom: Atom, columns: Array, weights: Array, radii: Array) -> Ball | None:
    if not isinstance(atom.kernel, rowwise.Norm2 | rowwise.NormInf):
        return None
    width = atom.kernel.width
    arg = _rows_of(atom, width, columns, weights)
    if isinstance(atom.kernel, rowwise.Norm2):
        region = Balls(np.full(radii.size, width), radii)
        return arg, region, lambda y: np.linalg.norm(y.reshape(-1, width), axis=1)
    sides = np.repeat(radii, width)
    return arg, Box(-sides, sides), lambda y: np.abs(y.reshape(-1, width)).sum(axis=1)


def _spectral(atom: Atom, weights: Array, radii: Array) -> Ball | None:
    kernel = atom.kernel
    if not isinstance(kernel, BlackBox) or kernel.name not in ("normNuc", "sigma_max"):
        return None
    shape = kernel.origin.shapes[0]
    if radii.size > 1 or len(shape) != 2:
        return None
    sides = np.full(min(shape), radii[0])
    nuclear = kernel.name == "normNuc"
    spectrum = (
        OneBalls(simplices(sides.size, radii, equal=False)) if nuclear else Box(-sides, sides)
    )
    region = OfSingularValues("nuclear ball" if nuclear else "spectral ball", shape, spectrum)
    arg = atom.args[0] * weights[0]
    return (
        arg,
        region,
        lambda y: np.array([np.linalg.norm(y.reshape(shape), 2 if nuclear else "nuc")]),
    )
