"""What a step of each kind costs on an exact model, in the units of `settings`."""

from functools import cached_property

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factorization import Factorizer
from monoincl.solvers import settings
from monoincl.solvers.backward.box_form import BoxForm
from monoincl.solvers.backward.cone_program import ConeForm
from monoincl.solvers.stopping.residual import LocalScale

# The overheads of one explicit step, of a resolvent that calls a solver, and of one Newton step.
_EXPLICIT_CALLS, _SOLVER_CALL, _NEWTON_CALLS = 30_000, 1e6, 3e5
_PER_COORDINATE = 30


class Costs:
    """Each figure is worked out when it is first needed, since planning has its own cost."""

    def __init__(self, local: LocalScale, *, newton: bool) -> None:
        self._local, self._newton, model = local, newton, local.model
        self.step = 2 * model.evaluation_cost() + _PER_COORDINATE * model.size + _EXPLICIT_CALLS
        self.step += 0 if model.T.closed_form else _SOLVER_CALL
        sparse = local.jacobian is not None and not mx.is_dense(local.jacobian)
        stored = mx.stored(local.jacobian) if sparse else 0
        self.planning = settings.ORDERING_COST * stored * (stored >= settings.ORDERING_NOTICED)

    @cached_property
    def factorizer(self) -> Factorizer | None:
        local, model, jacobian = self._local, self._local.model, self._local.jacobian
        if jacobian is None or model.size > settings.LARGEST_FOR_NEWTON:
            return None
        if not model.affine and not mx.is_dense(jacobian):
            # The start may have zeros that other points do not.
            point = local.center
            nearby = point + local.reach(point) * np.random.default_rng(0).random(point.size)
            nearby = np.minimum(nearby, (point + model.T.domain[1]) / 2)
            jacobian = mx.add([abs(jacobian), abs(mx.finite_part(model.jacobian(nearby)))])
        return Factorizer(self._form.pattern(jacobian) if model.T.polyhedron else jacobian)

    @cached_property
    def newton(self) -> float:
        """Infinite where no Newton step is taken."""
        model, cost = self._local.model, self._factors
        if cost < np.inf and model.T.polyhedron is None:
            # The derivative of the resolvent fills each group's block.
            sizes = np.concatenate([part.groups for _, part in model.T.others]).astype(float)
            cost += 100 * sizes @ sizes + 0.05 * (sizes**3).sum()
        return cost if cost < settings.DEAREST_NEWTON else np.inf

    @cached_property
    def cone_form(self) -> ConeForm | None:
        if self._factors >= settings.DEAREST_NEWTON or not self._local.model.affine:
            return None
        return ConeForm.of(self._form, self._local.jacobian)

    @cached_property
    def clarabel(self) -> float:
        """One of its iterations. Only a semidefinite cone fills its block there."""
        if self._local.model.T.polyhedron is not None:
            return self.newton
        if self.cone_form is None:
            return np.inf
        return self.newton if self.cone_form.semidefinite else self._factors

    @cached_property
    def has_dense_factors(self) -> bool:
        """Whether the factors are large, and mostly of rows that BLAS handles best."""
        local = self._local
        rows = mx.stored(local.jacobian) / local.model.size
        return self.newton > settings.CHEAP / 3 and rows > settings.DENSE_ROWS

    @property
    def evaluation_leads(self) -> bool:
        """Whether one value of ``V`` costs more than a factorization and its overheads."""
        factors = np.inf if self.factorizer is None else self.factorizer.cost
        return self._local.model.evaluation_cost() >= factors + _NEWTON_CALLS / 2

    @cached_property
    def douglas_rachford(self) -> Factorizer | None:
        """A plan for the factors of an affine ``V``, if they are small."""
        if not self._local.model.affine or self.factorizer is None:
            return None
        plan = Factorizer(self._local.jacobian)
        quick = plan.fill < settings.STEPS_PER_SOLVE * self.step
        return plan if quick and plan.cost < settings.STEPS_PER_FACTORIZATION * self.step else None

    @cached_property
    def _factors(self) -> float:
        if not self._newton or self.factorizer is None:
            return np.inf
        evaluations = 3 if self._local.model.affine else 10
        return self.factorizer.cost + evaluations * self.step + _NEWTON_CALLS

    @cached_property
    def _form(self) -> BoxForm:
        return BoxForm(self._local.model, self._local.units, self._local.scaling.typical)
