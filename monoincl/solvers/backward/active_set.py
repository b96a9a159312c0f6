"""The backward step from a good guess: Newton steps on one face after another.

The factors are kept for as long as the face and the model's slope stay the same, so that most
steps of a sampled solve cost two triangular solves. Where faces cycle, the table of routes serves.
"""

import contextlib

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.resolvents.hull import hulls_in
from monoincl.solvers.backward.hull_faces import HullResponse
from monoincl.solvers.backward.hull_steps import solved_over_hulls
from monoincl.solvers.backward.response import Face, Response
from monoincl.solvers.backward.surrogate import Surrogate
from monoincl.solvers.situation import InnerSolver
from monoincl.solvers.stopping.residual import Candidate, backward

_STEPS = 12
_SHORT = 1e-3  # a step of the resolvent that finds the face, and hardly moves the point
_FALL, _ROUNDING = 1e-6, 1e-12  # of the first residual, and of the terms
_STALE = 0.1  # factors that shrink the residual by less are renewed
_INNER_TOL = 1e-9


class ActiveSet:
    def __init__(self, fallback: InnerSolver) -> None:
        self._fallback, self._key = fallback, None
        self.response: Response | HullResponse | None = None

    def solve(self, model: Surrogate, start: Array, units: Array) -> Candidate:
        if hulls_in(model.T):
            return self._over_hulls(model, start, units)
        if self._key is not model.slope:
            self._key, self.response = model.slope, None
        try:
            found = self._newton(model, start, units)
        except mx.TooDense:
            found = None
        if found is not None:
            return found
        self.response = None
        return self._fallback(model, start, _INNER_TOL).best

    def _over_hulls(self, model: Surrogate, start: Array, units: Array) -> Candidate:
        found, self.response = solved_over_hulls(self._fallback, model, start), None
        with contextlib.suppress(mx.TooDense):
            jacobian = mx.finite_part(model.jacobian(found.point))
            self.response = HullResponse(model.T, jacobian, found.point, found.element, units)
        return found

    def _newton(self, model: Surrogate, point: Array, units: Array) -> Candidate | None:
        steps, errors = _SHORT * units**2, [np.inf]
        terms = np.linalg.norm(model.value * units) + np.linalg.norm(point / units)
        for count in range(_STEPS):
            inside = point if model.affine else np.clip(point, *model.T.domain)
            found = backward(model, point - steps * model.V(inside), steps)
            residual = found.value + found.element
            errors.append(float(np.linalg.norm(residual * units)))
            if not np.isfinite(errors[-1]):
                return None
            if count and errors[-1] <= max(_FALL * errors[1], _ROUNDING * terms):
                return found
            face = Face.of(model.T, [found.point])
            known = None if self.response is None else self.response.face
            changed = face is not None and not face.equals(known)
            is_exact = face is not None and model.affine
            if (
                self.response is None
                or changed
                or not is_exact
                and errors[-1] > _STALE * errors[-2]
            ):
                jacobian = mx.finite_part(model.jacobian(found.point))
                self.response = Response(model.T, jacobian, found.point, found.element, units)
            point = found.point + self.response(residual)
        return None
