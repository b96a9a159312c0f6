"""Evidence against monotonicity, from a Jacobian that is itself an estimate."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.solvers.backward.surrogate import Surrogate
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.sampling.local_model import LocalModel
from monoincl.solvers.sampling.statistics import spread
from monoincl.solvers.stopping.residual import LocalScale

_LARGEST_DENSE = 1000
_STANDARD_ERRORS = 6


def inspect(inspector: Inspector, model: LocalModel) -> None:
    if model.sampler.run.program.monotone:
        return
    point = model.linearized_at
    local = LocalScale(Surrogate(model.certain, point, model.table[0, :-1], model.slope), point)
    if (model.random.kinked or model.random.simulators) and not _secant_falls(model, local):
        return
    noise = mx.diagonal(1e-5 / local.units**2)
    inspector.inspect(
        local, noise if model.slopes.noise is None else mx.add([model.slopes.noise, noise])
    )


def _secant_falls(model: LocalModel, local: LocalScale) -> bool:
    """Smoothed jumps of a monotone V are only nearly monotone. So their worst direction counts
    only if two points along it give ``⟨V(a) - V(b), a - b⟩ < 0`` on common draws, beyond doubt.
    """
    units, V, sampler, parts = local.units, model.certain.V, model.sampler, model.buffer.parts
    price = 2 * model.buffer.count if model.random.simulators else 0
    if local.jacobian is None or units.size > _LARGEST_DENSE or price > sampler.run.draws_left:
        return False
    scaled = mx.dense(mx.scale_both(local.jacobian, units, units))
    way = 0.1 * local.size(local.center) * units * np.linalg.eigh(scaled + scaled.T)[1][:, 0]
    a, b = (np.clip(local.center + move, *local.model.T.domain) for move in (way, -way))
    above, below = (sampler.if_feasible(parts, end) for end in (a, b))
    if above is None or below is None:
        return False
    terms = (V(a) - V(b) + (above.mean - below.mean)[:-1]) * (a - b)
    noise = spread((above.deviations - below.deviations)[:, :-1] @ (a - b)) / np.sqrt(above.count)
    return bool(terms.sum() < -_STANDARD_ERRORS * noise - 1e-6 * np.abs(terms).sum())
