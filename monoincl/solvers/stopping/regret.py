"""The regret of an exact model's point.

For r in ``(V + T)(x)``, convexity bounds the loss in the Lagrangian by ``⟨r, x - x*⟩``, and the
loss in the cost exceeds that by at most the constraints' misses at their prices. Newton's step
estimates ``x - x*``. Neither changes with the units or with a linear change of variables. Where no
step is affordable, the distance is taken to be the size of the point.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.backward.response import Response
from monoincl.solvers.stopping.residual import Candidate, LocalScale

# A loss that stays within the least allowance even this far beyond the point needs no Newton step.
_FAR_BEYOND = 1e6
# Where rows are nearly dependent, the true multiplier may be this many times the present one.
_FAR_PRICE = 100.0
_ROUNDING = 1e-14  # of a row's terms


def exact_regret(
    local: LocalScale, found: Candidate, objective: Callable[[Array], float] | None, *, newton: bool
) -> tuple[float, float]:
    """The regret, and the size of the value that it is a share of."""
    model, point, residual = local.model, found.point, found.value + found.element
    terms, work = local.work(point, found.element)
    value = np.nan if objective is None else abs(objective(point))
    size = max(value, settings.ZERO_VALUE * terms) if value < np.inf else work
    rounding = _ROUNDING * local.rows(point, found.element)[1]
    misses, reach = np.maximum(np.abs(residual) - rounding, 0.0), local.reach(point)
    prices = np.maximum(np.abs(point), local.prices) * model.is_dual
    regret = float(misses @ np.maximum(reach, prices))
    negligible = _FAR_BEYOND * regret <= settings.LEAST_EXACT_REGRET * size
    if newton and local.jacobian is not None and not negligible:
        with contextlib.suppress(mx.TooDense):
            response = Response(model.T, local.jacobian, point, found.element, local.units)
            distance = np.abs(response(np.sign(residual) * misses))
            # Along a flat direction of a face, the step is as long as the damping lets it be.
            distance = np.minimum(distance, reach * np.where(model.is_dual, _FAR_PRICE, 1.0))
            if np.isfinite(distance).all():
                regret = float(misses @ (distance + prices))
    regret += settings.ROUNDING * min(work, size)
    return regret, max(size - regret, size / 2)
