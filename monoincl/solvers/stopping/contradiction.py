"""Farkas's lemma: linear conditions that every solution meets, and that contradict each other.

On a box, a solution has ``V_i >= 0`` where there is no upper bound, and ``V_i <= 0`` where there
is no lower one. A linear program finds a combination of such rows that fails on the whole box. We
check it entry by entry, so the verdict rests neither on that program's tolerances nor on units.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array
from monoincl.solvers.backward.box_form import BoxForm, curved_part
from monoincl.solvers.stopping.residual import LocalScale

_CANCELLED = 1e-14  # of its terms: a coefficient that is zero but for rounding
# Above the root of that share, so that no ill-conditioned least squares passes for unbounded.
_LEAST_MARGIN = 2e-7


class Contradiction:
    """`linear` marks the rows of ``V`` that are affine. `decided`: there is none to find."""

    def __init__(self, local: LocalScale, linear: Array) -> None:
        self.local, self.curved = local, curved_part(local.model.T)
        self.usable = linear & ~self.curved
        self.decided = local.jacobian is None or not self.usable.any()

    @cached_property
    def _system(self) -> tuple[BoxForm, sp.csr_array, Array, float]:
        """The box, the transposed matrix and offset of ``V``, and the noise in that offset."""
        local = self.local
        form = BoxForm(local.model, local.units, local.scaling.typical)
        matrix, center = mx.sparse(form.bordered(local.jacobian)), form.state(local.center)
        noise = _CANCELLED * max(1.0, np.abs(center).max())
        return form, mx.transpose(matrix), form.value(center) - matrix @ center, noise

    def find(self, work: float, least_margin: float) -> tuple[Array, Array, float] | None:
        """Masks of the rows used and of the entries whose limits are, and the relative margin."""
        if self.decided:
            return None
        model, jacobian = self.local.model, self.local.jacobian
        if isinstance(jacobian, Factored) and not jacobian.can_be_formed:
            return None
        stored = jacobian.fill if isinstance(jacobian, Factored) else mx.stored(jacobian)
        pivots = work / (3 * stored + 3 * model.size + 2e4)
        if pivots < model.size / 4:
            return None
        added = np.ones(self._system[2].size - model.size, dtype=bool)
        constraints = np.append(self.usable & model.is_dual, added)
        decided = True
        # Constraints alone come first: an infeasible problem is not called unbounded.
        for rows in (constraints, np.append(self.usable, added)):
            weights, finished = self._weights(rows, int(min(pivots, 1e9)))
            for noise in (1e-13, 1e-10, 1e-7) if weights.any() else ():
                margin = self._margin(kept := self._sharpened(weights * (np.abs(weights) > noise)))
                if margin > max(least_margin, _LEAST_MARGIN):
                    return kept[: model.size] != 0, self._limited(kept), margin
            decided &= finished
        self.decided = decided
        return None

    def _limited(self, weights: Array) -> Array:
        (form, transposed, *_), size = self._system, self.local.model.size
        bounded = np.abs(transposed @ weights) > _CANCELLED * (abs(transposed) @ np.abs(weights))
        return bounded[:size] | (abs(form.columns) @ np.abs(weights[size:]) > 0)

    def _weights(self, rows: Array, pivots: int) -> tuple[Array, bool]:
        from scipy.optimize import linprog

        form, transposed, offset, _ = self._system
        up, down = (np.flatnonzero(rows & np.isinf(side)) for side in (form.upper, form.lower))
        if not up.size + down.size:
            return np.zeros(offset.size), True
        one = sp.eye_array(offset.size)
        columns = sp.hstack([transposed[:, up], -transposed[:, down], -one, one], format="csc")
        costs = np.concatenate([offset[up], -offset[down], form.upper, -form.lower])
        costs += _LEAST_MARGIN * np.abs(costs)
        costs /= max(np.abs(costs[costs < 0]).min(initial=1.0), 1e-7)
        kept, count = np.flatnonzero(costs < 1e15), up.size + down.size
        found = linprog(
            np.maximum(costs[kept], -1e15),
            A_eq=columns[:, kept],
            b_eq=np.zeros(offset.size),
            bounds=np.column_stack([np.zeros(kept.size), np.where(kept < count, 1.0, np.inf)]),
            method="highs-ds",
            options={"maxiter": pivots},
        )
        if found.status or not found.fun < 0:
            return np.zeros(offset.size), found.status != 1
        shares, weights = np.zeros(costs.size), np.zeros(offset.size)
        shares[kept] = np.maximum(found.x, 0)
        weights[up] += shares[: up.size]
        weights[down] -= shares[up.size : count]
        return weights, True

    def _sharpened(self, weights: Array) -> Array:
        """Mends in place the coefficients that nearly cancel. No weight changes its sign."""
        transposed = self._system[1]
        sums, terms = transposed @ weights, abs(transposed) @ np.abs(weights)
        near = np.flatnonzero(np.abs(sums) < 1e-6 * terms)
        if (np.abs(sums[near]) > _CANCELLED * terms[near]).any():
            relative = mx.scale_both(transposed[near], 1 / terms[near], weights)
            change = lsqr(relative, sums[near] / terms[near], atol=1e-9, btol=1e-9, iter_lim=2000)
            weights *= 1 - np.clip(change[0], -0.5, 0.5)
        return weights

    def _margin(self, weights: Array) -> float:
        """How far below zero the combination stays on the box, as a share of its terms."""
        form, transposed, offset, noise = self._system
        sums = transposed @ weights
        left = np.abs(sums) > _CANCELLED * (abs(transposed) @ np.abs(weights))
        limits = np.where(sums > 0, form.upper, form.lower)
        terms = np.append((offset * weights)[weights != 0], sums[left] * limits[left])
        if not terms.sum() < -noise * np.abs(weights).sum():
            return 0.0
        return float(-terms.sum() / np.abs(terms).sum())
