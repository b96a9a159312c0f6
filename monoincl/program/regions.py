"""A batch of LPs or QPs that differ in costs and right-hand sides, solved by shared active sets.

One active set is optimal on a polyhedron of parameters, where the value is a quadratic in them.
So one factorization serves every draw in that region.
"""

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array
from monoincl.resolvents.conic import clarabel_settings

_ALWAYS_LEARNED = 200
_HITS_PER_LESSON = 20


class Regions:
    """Minimize ``y' hessian y / 2 + (costs u)'y`` with ``matrix y <= sides u``, for ``u = (θ, 1)``."""

    def __init__(
        self, hessian: Array, costs: Array, matrix: Array, sides: Array, equal: Array
    ) -> None:
        read = np.vstack([costs, sides]).any(axis=0)
        read[-1] = True
        self.used = np.flatnonzero(read[:-1])
        self.hessian, self.matrix, self.equal = hessian, matrix, equal
        self.costs, self.sides = costs[:, read], sides[:, read]
        width = self.used.size + 1
        self.tests, self.ends = np.zeros((0, width)), np.zeros(1, dtype=np.int64)
        self.forms = np.zeros((0, width, width))
        self.hits = self.lessons = 0

    def add_to(self, results: Array, thetas: Array) -> Array:
        """Add each draw's value and gradient. Returns a mask of the draws that no region holds."""
        unsolved = np.zeros(len(thetas), dtype=bool)
        index, learned_at = 0, -1
        while True:
            stop = _look_up(thetas, index, self.used, self.tests, self.ends, self.forms, results)
            self.hits += stop - index
            if stop == len(thetas):
                return unsolved
            worthwhile = self.lessons < _ALWAYS_LEARNED + self.hits / _HITS_PER_LESSON
            if (
                stop != learned_at
                and worthwhile
                and self._learn(np.append(thetas[stop, self.used], 1))
            ):
                index = learned_at = stop
            else:
                unsolved[stop], index = True, stop + 1

    def _learn(self, u: Array) -> bool:
        self.lessons += 1
        active = self._active_set(self.costs @ u, self.sides @ u)
        if active is None:
            return False
        rows, count = self.matrix[active], len(self.costs)
        system = np.block([[self.hessian, rows.T], [rows, np.zeros((active.size, active.size))]])
        right = np.vstack([-self.costs, self.sides[active]])
        inverse = np.linalg.pinv(system, rcond=1e-13)
        solution, reach = inverse @ right, np.abs(inverse) @ np.abs(right)
        reach += 1e-3 * np.abs(solution).max(axis=0)
        y, prices = solution[:count], _cleaned(solution[count:], reach[count:])
        slack = _cleaned(self.sides - self.matrix @ y, np.abs(self.matrix) @ reach[:count])
        error = _cleaned(system @ solution - right, np.abs(system) @ reach)
        tests = np.vstack([slack, prices[~self.equal[active]], -slack[self.equal], error, -error])
        self.tests = np.vstack([self.tests, tests[tests.any(axis=1)]])
        self.ends = np.append(self.ends, len(self.tests))
        half = y.T @ (self.hessian @ y / 2 + self.costs)
        self.forms = np.concatenate([self.forms, [half + half.T]])
        return True

    def _active_set(self, cost: Array, side: Array) -> Array | None:
        """Independent tight rows, those with a price first."""
        found = self._solve(cost, side)
        if found is None:
            return None
        y, prices = found
        scale = np.abs(self.matrix) @ np.abs(y) + np.abs(side)
        slack = (side - self.matrix @ y) / (scale + 1e-3 * scale.max(initial=0.0) + 1e-300)
        pull = np.abs(prices) / (np.abs(prices).max(initial=0.0) or 1.0)
        tight = np.flatnonzero(self.equal | (slack < np.maximum(pull, 1e-9)))
        basis, kept = np.zeros((0, y.size)), []
        for row in tight[np.argsort(-(pull + 2 * self.equal)[tight], kind="stable")]:
            rest = self.matrix[row] - (basis @ self.matrix[row]) @ basis
            if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(self.matrix[row]):
                basis = np.vstack([basis, rest / np.linalg.norm(rest)])
                kept.append(row)
        return np.array(kept, dtype=np.int64)

    def _solve(self, cost: Array, side: Array) -> tuple[Array, Array] | None:
        equal, matrix = self.equal, self.matrix
        if not self.hessian.any():
            # The simplex method ends at a vertex, which an interior point method may not.
            rows = matrix[~equal], side[~equal], matrix[equal], side[equal]
            found = linprog(cost, *rows, bounds=(None, None), method="highs-ds")
            if not found.success:
                return None
            return found.x, np.concatenate([found.eqlin.marginals, found.ineqlin.marginals])
        cones = [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int((~equal).sum())),
        ]
        data = sp.csc_array(np.triu(self.hessian)), cost, sp.csc_array(matrix), side
        found = clarabel.DefaultSolver(*data, cones, clarabel_settings(1e-11)).solve()
        return (np.array(found.x), np.array(found.z)) if "Solved" in str(found.status) else None


def _cleaned(values: Array, scale: Array) -> Array:
    return np.where(np.abs(values) > 1e-11 * scale, values, 0.0)


@jit
def _look_up(
    thetas: Array, start: int, used: Array, tests: Array, ends: Array, forms: Array, results: Array
) -> int:
    """Serve draws from `start` on, and return the first that lies in no region."""
    u = np.ones(used.size + 1)
    for draw in range(start, len(thetas)):
        for j in range(used.size):
            u[j] = thetas[draw, used[j]]
        home = -1
        for region in range(len(forms)):
            home = region
            for row in range(ends[region], ends[region + 1]):
                value = size = 0.0
                for j in range(u.size):
                    value += tests[row, j] * u[j]
                    size += abs(tests[row, j] * u[j])
                if value < -1e-9 * size:
                    home = -1
                    break
            if home >= 0:
                break
        if home < 0:
            return draw
        for i in range(u.size):
            slope = 0.0
            for j in range(u.size):
                slope += forms[home, i, j] * u[j]
            results[draw, 0] += slope * u[i] / 2
            if i < used.size:
                results[draw, 1 + used[i]] += slope
    return len(thetas)
