"""Evidence that there is no solution: a contradiction among linear rows, or a ray.

For r in ``(V + T)(x)``, monotonicity gives ``⟨r, x - x*⟩ >= 0``, and so ``‖x*‖ >= -⟨r, x⟩ / ‖r‖``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.backward.cone_program import Certificate
from monoincl.solvers.stopping.contradiction import Contradiction
from monoincl.solvers.stopping.residual import Candidate, LocalScale, backward

OUT_OF_REACH = 1e9  # times the largest datum
_BEYOND_CERTIFICATE, _LEAST_CONIC_MARGIN = 1e7, 1e-5
RUNNING = 1e-5  # of the largest entry: the others are taken to stay where they are


@dataclass(frozen=True)
class Evidence:
    """`involved` marks the coordinates at fault. A `ray` counts only if the model is monotone."""

    involved: Array
    infeasible: bool
    reason: str
    ray: bool

    def told(self, names: str = "") -> str:
        if self.infeasible:
            return f"The constraints are infeasible: {self.reason}.{names}"
        return f"The problem is unbounded: {self.reason}.{names}"


class Refuted(Exception):
    """Ends a solve from any depth, with evidence that there is no solution."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence


class Existence:
    def __init__(self, local: LocalScale, linear: Array) -> None:
        self.local, self.model, self.linear = local, local.model, linear

    @cached_property
    def _contradiction(self) -> Contradiction:
        return Contradiction(self.local, self.linear)

    def by_contradiction(self, work: float, least_margin: float = 0.0) -> Evidence | None:
        found = self._contradiction.find(work, least_margin)
        if found is None:
            return None
        involved, limited, margin = found
        if not (involved & ~self.model.is_dual).any():
            reason = f"a weighted sum of them fails at every point, by {margin:.2g} of its terms"
            return Evidence(involved | limited & ~self.model.is_dual, True, reason, ray=False)
        reason = (
            "there is a direction that no constraint stops, and along which V points backward at "
            f"every point, by {margin:.2g} of its terms"
        )
        return Evidence(involved & ~self.model.is_dual, False, reason, ray=False)

    def by_certificate(self, found: Certificate | None) -> Evidence | None:
        """Clarabel's, for curved cones. Linear rows alone need a checked contradiction."""
        if found is None or self.model.T.polyhedron is not None:
            return None
        if not (found.distance > _BEYOND_CERTIFICATE and found.margin > _LEAST_CONIC_MARGIN):
            return None
        reason = f"a weighted sum of them fails at every point, by {found.margin:.2g} of its terms"
        sizes = np.abs(found.weights)
        return Evidence(sizes > RUNNING * sizes.max(), True, reason, ray=False)

    def by_penalty(self, point: Array) -> Evidence | None:
        """`point` solves the model with a pull on its multipliers: no solution's are smaller."""
        sizes = np.abs(point) / self.local.units * self.model.is_dual
        distance, running = sizes.max() / self.local.scaling.largest, sizes > RUNNING * sizes.max()
        prices = point * running
        margin = -self.model.V(point) @ prices / (self.model.magnitude(point) @ np.abs(prices))
        if not (distance > OUT_OF_REACH and margin > _LEAST_CONIC_MARGIN):
            return None
        reason = f"the point that misses them least still misses by {margin:.2g} of their terms"
        return Evidence(running, True, reason, ray=True)

    def by_drift(self, first: Candidate, latest: Candidate, work: float) -> Evidence | None:
        """Where there is no solution the iterates drift, and the evidence lies far along."""
        start, end = self._argument(first), self._argument(latest)
        drift = end - start
        sizes = np.abs(drift) / self.local.units
        if not 0 < sizes.max() < np.inf:
            return None
        length = 1e3 * OUT_OF_REACH * self.local.scaling.largest / sizes.max()
        for share in (1e-2, 1e-5, 1e-9):
            far = self._at(end + length * drift * (sizes > share * sizes.max()))
            if evidence := self.by_ray(far, work):
                return evidence
        return None

    def by_ray(self, candidate: Candidate, work: float) -> Evidence | None:
        units, largest = self.local.units, self.local.scaling.largest
        sizes = np.abs(candidate.point) / units
        if not sizes.max() > OUT_OF_REACH * largest:
            return None
        push, noise, length = self._outward(candidate)
        distance = (push - noise) * np.linalg.norm(sizes) / length / largest
        if not distance > OUT_OF_REACH or not self._keeps_pushing(candidate, push - noise):
            return None
        running = sizes > RUNNING * sizes.max()
        if proof := self.by_contradiction(work):
            return proof
        if self._contradiction.decided and self._is_linear(running):
            return None
        primal, dual = np.bincount(self.model.is_dual, sizes**2, 2)
        infeasible = bool(dual > primal)
        reason = (
            f"the {'multipliers' if infeasible else 'variables'} run off along a ray, and by "
            f"monotonicity any solution would be over {distance:.0e} times the size of the data"
        )
        return Evidence(running & (self.model.is_dual == infeasible), infeasible, reason, ray=True)

    def _argument(self, candidate: Candidate) -> Array:
        return candidate.point + self.local.units**2 * candidate.element

    def _at(self, argument: Array) -> Candidate:
        """A point and the element of ``T`` there that best cancels ``V``."""
        steps = self.local.units**2
        near = backward(self.model, argument, steps)
        return backward(self.model, near.point - steps * near.value, steps)

    def _outward(self, candidate: Candidate) -> tuple[float, float, float]:
        """The residual's part along the point, that part's rounding error, and a bound on all."""
        point, residual, units = (
            candidate.point,
            candidate.value + candidate.element,
            self.local.units,
        )
        rounding = 4e-16 * self.local.rows(point, candidate.element)[1]
        radius = np.linalg.norm(point / units)
        length = np.linalg.norm((np.abs(residual) + rounding) * units)
        return -residual @ point / radius, float(rounding @ np.abs(point) / radius), float(length)

    def _keeps_pushing(self, candidate: Candidate, push: float) -> bool:
        """On the way to a solution that is merely far, the push fades or turns round."""
        argument = self._argument(candidate)
        sizes = np.abs(argument) / self.local.units
        running = sizes > RUNNING * sizes.max()
        for factor in (1e2, 1e4, 1e7):
            far = backward(self.model, np.where(running, factor, 1) * argument, self.local.units**2)
            farther, noise, _ = self._outward(far)
            if not farther + 4 * noise > 0.9 * push:
                return False
        return True

    def _is_linear(self, running: Array) -> bool:
        """Whether a contradiction among the linear rows would have to explain this ray."""
        if self.local.jacobian is None or not self._contradiction.usable[running].all():
            return False
        return not (abs(self.local.jacobian) @ self._contradiction.curved)[running].any()
