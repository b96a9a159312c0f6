"""Evidence against monotonicity, from a Jacobian that is itself an estimate."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.sampled.pilot import Pilot
from monoincl.solvers.sampled.statistics import spread
from monoincl.solvers.stopping.residual import LocalScale

_LARGEST_DENSE = 1000
_STANDARD_ERRORS = 6


def inspect(inspector: Inspector, pilot: Pilot, local: LocalScale) -> None:
    if pilot.run.program.monotone or pilot.rough and not _secant_falls(pilot, local):
        return
    inspector.inspect(local, mx.add_diagonal(pilot.slopes.noise, 1e-5 / local.units**2))


def _secant_falls(pilot: Pilot, local: LocalScale) -> bool:
    """Wide differences of a monotone V are only nearly monotone. So their worst direction counts
    only if two points along it give ``⟨V(a) - V(b), a - b⟩ < 0`` on common draws, beyond doubt.
    """
    units, simulated, V = local.units, pilot.random.simulators, pilot.certain.V
    parts = pilot.buffer[:16] if simulated else pilot.buffer
    price = 2 * sum(part.count for part in parts) if simulated else 0
    if local.jacobian is None or units.size > _LARGEST_DENSE or price > pilot.run.draws_left:
        return False
    scaled = mx.dense(mx.scale_both(local.jacobian, units, units))
    way = 0.1 * local.size(local.center) * units * np.linalg.eigh(scaled + scaled.T)[1][:, 0]
    a, b = (np.clip(local.center + move, *local.model.T.domain) for move in (way, -way))
    above, below = (pilot.sampler.if_feasible(parts, end) for end in (a, b))
    if above is None or below is None:
        return False
    terms = (V(a) - V(b) + (above.mean - below.mean)[:-1]) * (a - b)
    noise = spread((above.deviations - below.deviations)[:, :-1] @ (a - b)) / np.sqrt(above.count)
    return bool(terms.sum() < -_STANDARD_ERRORS * noise - 1e-6 * np.abs(terms).sum())
