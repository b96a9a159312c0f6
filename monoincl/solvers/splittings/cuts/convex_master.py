"""The master problem of any convex first stage, as an exact model for the table of routes."""

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.program import Deterministic, Program
from monoincl.program.stages.decomposition import Decomposition
from monoincl.resolvents.box import Box
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.situation import InnerSolver
from monoincl.solvers.splittings.cuts.master import Master, Minimum, Units, Unsolved

# Residuals: that which is asked for, that of a lower bound, and that of a point worth trying.
_ASKED, _BOUNDING, _USABLE = 1e-8, 1e-6, 1e-4
_MOST_ITERATIONS = 100
# A multiplier below this share of its function's size, for each unit, is an interior point's zero.
_FREE = 1e-9


class _Extended:
    """The certain part, then the levels, and then a multiplier for each of ``rows x <= sides``.

    `coupling` and `offset` hold all the terms that these add to ``V``.
    """

    def __init__(
        self, certain: Deterministic, levels: int, coupling: Matrix, offset: Array, off: Array
    ) -> None:
        """The multipliers `off` are held at zero."""
        self.certain, self.coupling, self.offset = certain, coupling, offset
        self.size, self.affine, added = offset.size, certain.affine, offset.size - certain.size
        self.is_dual = np.append(certain.is_dual, np.arange(added) >= levels)
        boxed, (lower, upper) = np.flatnonzero(certain.T.in_box), np.array(certain.T.box.domain())
        lower[off] = upper[off] = 0.0
        signs = Box(np.zeros(added - levels), np.full(added - levels, np.inf))
        blocks = [(boxed, Box(lower[boxed], upper[boxed])), *certain.T.others]
        self.T = BlockResolvent(
            [*blocks, (np.arange(certain.size + levels, self.size), signs)], self.size
        )

    def padded(self, values: Array) -> Array:
        return np.pad(values, (0, self.size - values.size))

    def V(self, point: Array, /) -> Array:
        inner = self.certain.V(point[: self.certain.size])
        return self.padded(inner) + self.coupling @ point + self.offset

    def jacobian(self, point: Array) -> Matrix:
        inner = mx.entries(self.certain.jacobian(point[: self.certain.size]))
        return mx.from_entries([inner, mx.entries(self.coupling)], (self.size, self.size))

    def magnitude(self, point: Array) -> Array:
        return self.padded(self.certain.magnitude(point[: self.certain.size])) + np.abs(self.offset)

    def evaluation_cost(self) -> float:
        return self.certain.evaluation_cost() + self.coupling.nnz


class ConvexMaster(Master):
    def __init__(
        self,
        program: Program,
        parts: Decomposition,
        units: Units,
        weights: Array,
        solve: InnerSolver,
    ) -> None:
        super().__init__(program, parts, units, weights)
        self._solve = solve

    def minimum(self, center: Array, radius: float) -> Minimum | Unsolved:
        parts, cuts, size = self.parts, self.cuts, self.program.size
        levels, count, reads = self.weights.size * self.functions, cuts.levels.size, parts.reads
        middle = np.clip(center, *self.program.certain.T.domain)
        reach = radius * self.units.entries[reads]
        least, most = (side[reads] for side in self.program.certain.T.domain)
        sides = np.concatenate([-cuts.intercepts, middle[reads] + reach, reach - middle[reads]])
        walls = np.r_[middle[reads] + reach < most, middle[reads] - reach > least]
        kept = np.append(np.ones(count, dtype=bool), walls)
        eye = sp.eye_array(reads.size)
        rows, columns, values = mx.entries(
            sp.vstack([sp.csr_array(cuts.slopes), eye, -eye], "csr")[kept]
        )

        first, owned = size + levels, np.flatnonzero(cuts.levels >= 0)
        places = size + np.arange(levels).reshape(-1, self.functions)
        means = np.outer(self.weights, parts.signs)
        entries = [
            (first + rows, reads[columns], values),
            (first + owned, size + cuts.levels[owned], -np.ones(owned.size)),
            (np.tile(parts.duals, self.weights.size), places[:, 1:].ravel(), means.ravel()),
        ]
        offset = np.concatenate([np.zeros(first), sides[kept]])
        offset[places[:, 0]] = self.weights
        constraints = mx.sparse(mx.from_entries(entries, (offset.size, offset.size)))
        off = parts.duals[: 0 if levels else None]
        model = _Extended(
            self.program.certain, levels, mx.sparse(constraints.T - constraints), offset, off
        )

        start = model.padded(np.append(middle, self.heights(middle)))
        best, evidence = self._solve(model, start, _ASKED, warm=False, max_iters=_MOST_ITERATIONS)
        if evidence is not None:
            return Unsolved(evidence.infeasible, evidence.involved[first : first + count])
        if not best.residual <= (_USABLE if radius < np.inf else _BOUNDING):
            return Unsolved(False)
        prices, pulls = np.split(best.point[first:], [count])
        pulls = pulls * np.tile(self.units.entries[reads], 2)[walls]
        binding = best.residual > _BOUNDING or bool((pulls > _FREE * self.units.functions[0]).any())
        return self._found(
            best.point[:size], prices, prices <= _FREE * prices.max(initial=0), binding
        )
