"""Newton's method on Robinson's normal map, inside a proximal point loop. It needs only the
derivative of the resolvent, so it serves any ``T``."""

from collections.abc import Iterator

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factorization import Factorizer, refined
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.gauge import Candidate, Gauge, backward

_INNER_STEPS = 8
_IMBALANCE = 100


def normal_system(
    gauge: Gauge, jacobian: Matrix, argument: Array, damping: float, units: Array | None = None
) -> tuple[Matrix, Matrix]:
    """The scaled derivatives of the normal map and of the resolvent."""
    units = gauge.units if units is None else units
    slopes = mx.scale_both(gauge.model.T.jacobian(argument, units**2), 1 / units, units)
    scaled = mx.add_diagonal(
        mx.scale_both(jacobian, units, units), np.full(units.size, damping - 1)
    )
    if not mx.is_dense(scaled) and mx.product_fill(scaled, slopes) > 2e7:
        raise mx.TooDense
    return mx.add_diagonal(mx.product(scaled, slopes), np.ones(units.size)), slopes


class Semismooth:
    """`allowance` is the most that one factorization may cost."""

    def __init__(self, gauge: Gauge, start: Candidate, allowance: float, damping: float) -> None:
        self.gauge, self.model, self.allowance = gauge, gauge.model, allowance
        self.damping, self.weight = damping, 1.0
        self.units, self.steps = gauge.units, gauge.units**2
        self.anchor = start.point + self.steps * start.element
        self.cost = 0.0  # of the latest factorization
        self._factorizer: Factorizer | None = None

    def __iter__(self) -> Iterator[Candidate]:
        while self.damping < 1e4:
            current = backward(self.model, self.anchor, self.steps)
            self._rebalance(current)
            argument = self.anchor
            center = current.point
            recent = [float(np.linalg.norm(self._error(current, center)))]
            for count in range(_INNER_STEPS):
                found = self._step(argument, current, center, max(recent[-2:]))
                if found is None:
                    break
                argument, current, error = found
                recent.append(error)
                yield Candidate(current.point, current.element, current.value)
                pull = self.damping * np.linalg.norm((current.point - center) / self.units)
                if error <= max(0.5 * pull, 0.1 * recent[0]):
                    self.anchor = argument
                    self.damping = max(self.damping / (10 if count < 2 else 3), 1e-13)
                    break
            if self.anchor is not argument or len(recent) == 1:
                self.anchor = argument if recent[-1] < 0.5 * recent[0] else self.anchor
                self.damping *= 20

    def _rebalance(self, current: Candidate) -> None:
        """Keep the sizes in the primal space near those in the dual space."""
        is_dual, units = self.model.is_dual, self.gauge.units
        points = np.bincount(is_dual, (current.point / units) ** 2, 2)
        elements = np.bincount(is_dual, (current.element * units) ** 2, 2)
        primal, dual = np.sqrt(points + elements[::-1]) + self.gauge.scaling.typical
        weight = np.clip(primal / dual, 1e-5, 1e5)
        if abs(np.log(weight / self.weight)) > np.log(_IMBALANCE):
            self.weight, self.units = weight, units * np.where(is_dual, 1 / weight, weight) ** 0.5
            self.steps = self.units**2
            self.anchor = current.point + self.steps * current.element

    def _error(self, candidate: Candidate, center: Array) -> Array:
        units = self.units
        pull = self.damping * (candidate.point - center) / units
        return (candidate.value + candidate.element) * units + pull

    def _step(
        self, argument: Array, current: Candidate, center: Array, bar: float
    ) -> tuple[Array, Candidate, float] | None:
        jacobian = mx.finite_part(self.model.jacobian(current.point))
        system = normal_system(self.gauge, jacobian, argument, self.damping, self.units)[0]
        if self._factorizer is None or mx.stored(system) > 1.5 * self._factorizer.stored:
            self._factorizer = Factorizer(system)
        self.cost = self._factorizer.cost + (10 if mx.is_dense(system) else 300) * mx.stored(system)
        if self.cost > self.allowance:
            raise mx.TooDense
        right = -self._error(current, center)
        move = refined(self._factorizer(system), system.__matmul__, right)
        if not np.isfinite(move).all():
            return None
        for halvings in range(14):
            moved = argument + 0.5**halvings * move * self.units
            candidate = backward(self.model, moved, self.steps)
            error = float(np.linalg.norm(self._error(candidate, center)))
            if error < (1 - 1e-3 * 0.5**halvings) * bar:
                return moved, candidate, error
        return None
