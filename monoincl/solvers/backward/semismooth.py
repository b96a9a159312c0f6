"""The resolvent of ``V + T``, by Newton's method on Robinson's normal map. It needs only the
derivative of the resolvent of ``T``, so it serves any ``T``."""

from collections.abc import Iterator

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factorization import Factorizer, refined
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.stopping.residual import Candidate, LocalScale, backward

_INNER_STEPS = 8
_IMBALANCE = 100
_LARGEST_FILL = 2e7
_LEAST_DAMPING, LARGEST_DAMPING = 1e-13, 1e4
# Solodov and Svaiter's relative error, and a fall of the error that serves as well.
_RELATIVE_ERROR, _FALL = 0.5, 0.1


def normal_system(
    T: BlockResolvent, jacobian: Matrix, argument: Array, damping: float, units: Array
) -> tuple[Matrix, Matrix]:
    """The scaled derivatives of the normal map and of the resolvent."""
    slopes = mx.scale_both(T.jacobian(argument, units**2), 1 / units, units)
    scaled = mx.add_diagonal(
        mx.scale_both(jacobian, units, units), np.full(units.size, damping - 1)
    )
    if not mx.is_dense(scaled) and mx.product_fill(scaled, slopes) > _LARGEST_FILL:
        raise mx.TooDense
    return mx.add_diagonal(mx.product(scaled, slopes), np.ones(units.size)), slopes


class Semismooth:
    """`allowance` is the most that one factorization may cost."""

    def __init__(
        self, local: LocalScale, start: Candidate, allowance: float, damping: float
    ) -> None:
        self.local, self.model, self.allowance = local, local.model, allowance
        self.damping, self.weight = damping, 1.0
        self.units, self.steps = local.units, local.units**2
        self.anchor = start.point + self.steps * start.element
        self.reached = start.point
        self.cost = 0.0  # of the latest factorization
        self._factorizer: Factorizer | None = None

    def toward(self, center: Array) -> Iterator[Candidate]:
        """Approximations of the proximal point of `center`, for the step ``1 / damping``.

        Afterwards `damping` suits the next center, and `reached` is the point to go on from.
        """
        current = backward(self.model, self.anchor, self.steps)
        self._rebalance(current)
        argument, self.reached = self.anchor, center
        errors = [float(np.linalg.norm(self._error(current, center)))]
        for count in range(_INNER_STEPS):
            if (found := self._step(argument, current, center, max(errors[-2:]))) is None:
                break
            argument, current, error = found
            errors.append(error)
            yield Candidate(current.point, current.element, current.value)
            pull = self.damping * np.linalg.norm((current.point - center) / self.units)
            if error <= max(_RELATIVE_ERROR * pull, _FALL * errors[0]):
                self.anchor, self.reached = argument, current.point
                self.damping = max(self.damping / (10 if count < 2 else 3), _LEAST_DAMPING)
                return
        if errors[-1] < errors[0] / 2:
            self.anchor, self.reached = argument, current.point
        self.damping *= 20

    def _rebalance(self, current: Candidate) -> None:
        """Keep the sizes in the primal space near those in the dual space."""
        is_dual, units = self.model.is_dual, self.local.units
        points = np.bincount(is_dual, (current.point / units) ** 2, 2)
        elements = np.bincount(is_dual, (current.element * units) ** 2, 2)
        primal, dual = np.sqrt(points + elements[::-1]) + self.local.scaling.typical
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
        system = normal_system(self.model.T, jacobian, argument, self.damping, self.units)[0]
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
