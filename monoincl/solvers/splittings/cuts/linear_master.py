"""The master problem of a linear first stage, kept in HiGHS from one step to the next."""

import highspy
import numpy as np
import scipy.sparse as sp

from monoincl.numerics import highs
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Deterministic
from monoincl.program.stages.decomposition import Decomposition
from monoincl.solvers.driver import Run, Stop
from monoincl.solvers.splittings.cuts.master import Master, Minimum, Planes, Units, Unsolved

# Levels are counted in this share of their function's size, so HiGHS's tolerances lose no digits.
_FINE = 1e-3
_FREE = 1e-7  # a reduced cost, in those units, that is rounding


def is_linear(certain: Deterministic) -> bool:
    shape = certain.T.polyhedron
    if not certain.affine or shape is None or (abs(shape.rows) @ certain.is_dual).any():
        return False
    primal = ~certain.is_dual
    return not (abs(certain.jacobian(np.zeros(certain.size))) @ primal)[primal].any()


class LinearMaster(Master):
    """Its columns are the primal entries, the levels, and the slacks of the priced rows."""

    def __init__(self, run: Run, parts: Decomposition, units: Units, weights: Array) -> None:
        self._run, program = run, run.program
        super().__init__(program, parts, units, weights)
        certain, shape = program.certain, program.certain.T.polyhedron
        assert shape is not None
        self.primal, self.dual = np.flatnonzero(~certain.is_dual), np.flatnonzero(certain.is_dual)
        self.read = np.searchsorted(self.primal, parts.reads).astype(np.int32)
        self.scales, self.level_units = units.entries[self.primal], _FINE * units.functions
        self.bounds = np.array(shape.bounds)[:, self.primal] / self.scales
        count = weights.size * self.functions

        # Each row ``u = K x + k`` has a multiplier in ``[low, high]``, and costs its support.
        zero = np.zeros(certain.size)
        constant, slope = certain.V(zero), mx.sparse(certain.jacobian(zero))
        rows = sp.vstack([-slope[self.dual], mx.sparse(shape.rows)], format="csr")[:, self.primal]
        offsets = -np.append(constant[self.dual], shape.offset)
        low, high = np.hstack([np.array(shape.bounds)[:, self.dual], np.array(shape.dual_bounds)])
        means = sp.lil_array((offsets.size, count))
        sampled = np.searchsorted(self.dual, parts.duals)
        for j, (row, sign) in enumerate(zip(sampled, parts.signs, strict=True), start=1):
            means[row, j :: self.functions] = sign * weights * self.level_units[j]
            if not count:
                low[row] = high[row] = 0.0
        matrix = sp.hstack([rows @ sp.diags_array(self.scales), means], format="csr")
        largest = mx.row_maxima(abs(matrix))
        self.row_units = np.where(largest > 0, largest, 1.0)
        sides, cost_unit = -offsets / self.row_units, self.level_units[0]
        above, below = (np.flatnonzero(np.isfinite(end) & (end != 0)) for end in (high, low))
        spare = sp.eye_array(sides.size, format="csc")
        matrix = sp.hstack(
            [mx.scale_rows(matrix, 1 / self.row_units), -spare[:, above], spare[:, below]], "csr"
        )
        costs = [
            constant[self.primal] * self.scales / cost_unit,
            np.outer(weights, np.arange(self.functions) == 0).ravel(),
            (high * self.row_units)[above] / cost_unit,
            -(low * self.row_units)[below] / cost_unit,
        ]
        others = np.repeat([[-np.inf, 0.0], [np.inf, np.inf]], [count, above.size + below.size], 1)
        limits = np.where(low == 0, -np.inf, sides), np.where(high == 0, np.inf, sides)
        bounds = np.hstack([self.bounds, others])
        self.highs = highs.linear_program(np.concatenate(costs), matrix, limits, bounds)
        self._cut_units = np.zeros(0)

    def add(self, cuts: Planes) -> None:
        super().add(cuts)
        slopes, owned = cuts.slopes * self.scales[self.read], cuts.levels >= 0
        largest = np.abs(slopes).max(axis=1, initial=0.0)
        units = np.where(largest > 0, _FINE * largest, 1.0)
        units[owned] = self.level_units[cuts.levels[owned] % self.functions]
        rows, columns = np.nonzero(slopes)
        entries = [
            (rows, self.read[columns], slopes[rows, columns] / units[rows]),
            (np.flatnonzero(owned), self.primal.size + cuts.levels[owned], -np.ones(owned.sum())),
        ]
        matrix = mx.sparse(mx.from_entries(entries, (units.size, self.highs.getNumCol())))
        highs.add_rows(self.highs, matrix, np.full(units.size, -np.inf), -cuts.intercepts / units)
        self._cut_units = np.append(self._cut_units, units)

    def prune(self) -> Array:
        dropped = super().prune()
        self.highs.deleteRows(dropped.size, (self.row_units.size + dropped).astype(np.int32))
        self._cut_units = np.delete(self._cut_units, dropped)
        return dropped

    def minimum(self, center: Array, radius: float) -> Minimum | Unsolved:
        basis, found = self.highs.getBasis(), self._minimum(center, radius)
        if radius == np.inf and basis.valid:
            # The next box is many pivots away from a minimum over the whole domain.
            self.highs.setBasis(basis)
        return found

    def _minimum(self, center: Array, radius: float) -> Minimum | Unsolved:
        least, most = self.bounds[:, self.read]
        middle = np.clip(center[self.parts.reads] / self.scales[self.read], least, most)
        lower, upper = np.maximum(middle - radius, least), np.minimum(middle + radius, most)
        self.highs.changeColsBounds(self.read.size, self.read, lower, upper)
        status, first = highs.run(self.highs, self._run.seconds_left), self.row_units.size
        if status == highspy.HighsModelStatus.kTimeLimit:
            raise Stop("time_limit")
        if status == highspy.HighsModelStatus.kInfeasible:
            if radius < np.inf:
                return Unsolved(True)
            _, known, ray = self.highs.getDualRay()
            return Unsolved(True, ray[first:] != 0 if known else None)
        if status != highspy.HighsModelStatus.kOptimal:
            return Unsolved(False)
        solution, point = self.highs.getSolution(), np.zeros(self.program.size)
        values = np.clip(solution.col_value[: self.primal.size], *self.bounds)
        prices = -self.level_units[0] * np.array(solution.row_dual)
        point[self.primal] = values * self.scales
        point[self.dual] = (prices[:first] / self.row_units)[: self.dual.size]
        point = np.clip(point, *self.program.certain.T.domain)
        pulls = np.array(solution.col_dual)[self.read]
        binding = (pulls > _FREE) & (lower > least) | (pulls < -_FREE) & (upper < most)
        statuses = self.highs.getBasis().row_status[first:]
        basic = np.array([each == highspy.HighsBasisStatus.kBasic for each in statuses], dtype=bool)
        return self._found(point, prices[first:] / self._cut_units, basic, bool(binding.any()))
