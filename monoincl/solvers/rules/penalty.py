"""The metric of the proximal term on multipliers whose rows read a hull."""

from typing import NamedTuple

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.hull import hulls_in
from monoincl.solvers.stopping.residual import Exact

# Rows pass sizes on from variable to variable, through chains of up to this many.
_CHAIN = 4


class Penalty(NamedTuple):
    """Under `metric`, a miss as large as a row's `terms` costs about `work`, which is the size of
    the terms of ``⟨x, V(x)⟩``. A model that is `costless` asks only for a feasible point."""

    metric: Array
    terms: Array
    work: float
    costless: bool = False


def natural_penalty(model: Exact, point: Array) -> Penalty:
    is_dual = model.is_dual
    if not is_dual.any():
        return Penalty(np.zeros(model.size), np.zeros(model.size), 1.0)
    primal, inside = point * ~is_dual, np.zeros(model.size)
    sizes, reads = np.abs(primal), is_dual
    for at, hull in hulls_in(model.T):
        reach = np.abs(hull.ends).max(axis=0)
        sizes[at], inside[at] = reach + (reach.mean() or 1.0), 1.0
    terms = mx.finite_part(model.magnitude(primal)) + model.T.slopes * ~is_dual
    try:
        slope = abs(mx.finite_part(model.jacobian(primal)))
        sizes = _passed_on(slope, sizes, terms, is_dual)
        terms = terms + slope @ sizes
        if model.affine:
            reads = is_dual & (slope @ inside > 0)
    except mx.TooDense:
        terms = terms + mx.finite_part(np.abs(model.V(primal + sizes) - model.V(primal)))
    work = float((sizes + slopes_of_kinks(model)) @ terms)
    costless = not work and not terms[~is_dual].any()
    terms = np.where(terms > 0, terms, terms[is_dual].max() or 1.0)
    return Penalty(reads * terms**2 / (work or 1.0), terms, work or 1.0, costless)


def slopes_of_kinks(model: Exact) -> Array:
    """The bounds of the multipliers that have them, which stand for kinks in the cost."""
    return mx.finite_part(np.abs(model.T.domain).max(axis=0)) * model.is_dual


def _passed_on(slope: Matrix, sizes: Array, terms: Array, is_dual: Array) -> Array:
    """A variable that has no size yet gets the one at which it matters in its constraints."""
    for _ in range(_CHAIN):
        if not (unsized := ~is_dual & (sizes == 0)).any():
            break
        rows = (terms + slope @ sizes) * is_dual
        # At that size, its shares of its rows add up to 1.
        shares = np.divide(1.0, rows, out=np.zeros(rows.size), where=rows > 0) @ slope
        sizes = np.divide(1.0, shares, out=sizes.copy(), where=unsized & (shares > 0))
    return sizes
