"""A model whose variables all lie in hulls: Newton steps in the weights of the known points.

Given the variables, the backward step has each multiplier in closed form. What is left is the
augmented Lagrangian of Hestenes and Powell, as in Larsson and Patriksson's (1995) traffic solver.
"""

import numpy as np

from monoincl.numerics import factored, simplices
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.hull import INNER_SHARE, hulls_in
from monoincl.solvers.backward.restricted import joined, reweighted
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings.hull import OverHulls
from monoincl.solvers.stopping.residual import Candidate, Exact

# Newton steps between two calls of the minimizers, while multipliers reach or leave their bounds.
_NEWTON_STEPS = 10
# Over the number of coordinates, since a row holds only its share of the model's work. A long
# step makes the sweeps ill-conditioned, and a short one soon grows.
_FIRST_STEP = 30.0
# The leg ends after this many steps in a row that left most of the gap among the known points. The
# general solver's cost grows faster with their number, so one more is allowed for so many points.
_FAILURES, _POINTS_PER_FAILURE = 6, 20
_SOLVED_GAP = 1e-13  # relative: what is left below this is rounding
# A line search ends where the slope is within this share of its first value.
_FLAT, _HALVINGS = 0.5, 40
# The relative width of a difference, and the share of a Jacobian off its diagonal that is ignored.
_NUDGE, _COUPLING = 1e-6, 1e-4


def has_only_hulls(model: Exact) -> bool:
    """Beside multipliers that are only bounded."""
    rest = ~(model.is_dual & model.T.in_box)
    return sum(at.size for at, _ in hulls_in(model.T)) == rest.sum()


class HullNewton(OverHulls):
    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self.length = _FIRST_STEP / self.inside.size
        self._failures, self._separable = 0, not self.model.affine
        self._directions = np.random.default_rng(0).uniform(0.2, 1.0, (2, self.inside.size))
        self._in_order = np.array_equal(self.inside, np.arange(self.model.size))

    def advance(self, z: Array) -> Candidate | None:
        known = joined(self.known)
        allowed = _FAILURES + known.weights.size / _POINTS_PER_FAILURE
        if self._failures > allowed or not self.metric[self.outside].all():
            return None
        current = self._at(known.point, z)
        if self.gap == np.inf and known.weights.size == known.starts.size - 1:
            return current
        weights, cost = known.weights, current.value[self.inside]
        first = left = simplices.restricted_gap(known.points @ cost, known.starts, weights)
        for _ in range(_NEWTON_STEPS):
            try:
                slope = self._slope(current)
            except mx.TooDense:
                return None
            target = simplices.equilibrated(
                known.points, known.starts, weights, cost, slope, INNER_SHARE * first
            )
            before = self._free(current)
            weights, current = self._searched(known.points, weights, target, current, z)
            cost = current.value[self.inside]
            left = simplices.restricted_gap(known.points @ cost, known.starts, weights)
            if left <= 2 * INNER_SHARE * first or np.array_equal(before, self._free(current)):
                break
        stuck = left > max(first / 2, _SOLVED_GAP * float(np.abs(cost) @ np.abs(known.point)))
        self._failures = self._failures + 1 if stuck else 0
        self.known = reweighted(self.known, weights)
        return current

    def _at(self, x: Array, z: Array) -> Candidate:
        """With the multipliers that the backward step gives for x."""
        point, element, duals = np.zeros(z.size), np.zeros(z.size), self.outside
        point[self.inside] = x
        value = self.model.V(point)
        if duals.size:
            lower, upper = (side[duals] for side in self.model.T.domain)
            wished = z[duals] - value[duals] / self.metric[duals]
            point[duals] = np.clip(wished, lower, upper)
            pushed = (point[duals] != wished) & ((wished < lower) == (value[duals] > 0))
            element[duals] = -value[duals] * pushed
            value = self.model.V(point) if point[duals].any() else value
        return Candidate(point, element, value)

    def _free(self, current: Candidate) -> Array:
        """The multipliers that are strictly within their bounds."""
        lower, upper = self.model.T.domain
        return self.outside[((lower < current.point) & (current.point < upper))[self.outside]]

    def _slope(self, current: Candidate) -> Matrix:
        """Of the cost, as the multipliers follow. A diagonal comes as a vector."""
        free = self._free(current)
        if self._separable and not free.size:
            if (diagonal := self._by_differences(current)) is not None:
                return diagonal
            self._separable = False
        whole = slope = mx.finite_part(self.model.jacobian(current.point))
        if not self._in_order:
            rows = whole[self.inside]
            slope = rows[:, self.inside]
            if free.size:
                following = mx.scale_rows(whole[free][:, self.inside], -1 / self.metric[free])
                slope = mx.add([slope, factored.product(rows[:, free], following)])
        if isinstance(slope, factored.Factored):
            return slope
        diagonal = slope.diagonal()
        return diagonal if mx.nonzeros(slope) == np.count_nonzero(diagonal) else slope

    def _by_differences(self, current: Candidate) -> Array | None:
        """A diagonal Jacobian from two values of ``V``, or None if two directions disagree on it.

        That of a user's function would otherwise take one value for each entry.
        """
        sizes, slopes = np.abs(current.point[self.inside]), []
        sizes += sizes.mean() / 100 or 1.0
        for move in _NUDGE * sizes * self._directions:
            near = current.point.copy()
            near[self.inside] += move
            slopes.append((self.model.V(near) - current.value)[self.inside] / move)
        disagreement = np.abs(slopes[0] - slopes[1]) @ sizes**2
        return (
            slopes[0] if disagreement <= _COUPLING * np.abs(slopes[0]) @ sizes**2 < np.inf else None
        )

    def _searched(
        self, points: Matrix, weights: Array, target: Array, current: Candidate, z: Array
    ) -> tuple[Array, Candidate]:
        """All the way to `target`, or else to where the cost stops falling in that direction."""
        move = (target - weights) @ points
        flat = _FLAT * abs(current.value[self.inside] @ move)
        low, high, length, best = 0.0, 1.0, 1.0, (weights, current)
        for _ in range(_HALVINGS):
            mixed = (1 - length) * weights + length * target
            trial = self._at(mixed @ points, z)
            slope = trial.value[self.inside] @ move
            if -np.inf < slope <= flat:
                best, low = (mixed, trial), length
                if length == 1 or slope >= -flat:
                    break
            else:
                high = length
            length = (low + high) / 2
        return best
