"""What it means when the solution of a sample average runs off along a ray."""

import numpy as np

from monoincl.solvers.exact.existence import Evidence
from monoincl.solvers.sampled.pilot import Pilot

_RUNNING = 1e-5  # of the largest entry: the others are taken to stay where they are
_STANDARD_ERRORS = 6


def ray_evidence(pilot: Pilot) -> Evidence | None:
    """Monotonicity gives ``⟨r, x - x*⟩ >= 0``. So no solution lies within reach if the residual r
    pushes the running entries outward by more than noise and the other entries can make up for.
    """
    point, residual, first = pilot.point, pilot.residual, pilot.gauges[0]
    sizes = np.abs(point) / first.units
    running = sizes > _RUNNING * sizes.max()
    noise = _STANDARD_ERRORS * pilot.yardstick.spread / np.sqrt(pilot.base.count)
    reach = np.abs(point) + first.scaling.typical * first.units
    doubt = noise @ np.abs(point) + 3 * np.abs(residual) @ (reach * ~running)
    if not (pilot.distance() > 1 and -residual @ (point * running) > doubt):
        return None
    is_dual = pilot.certain.is_dual
    infeasible = bool(is_dual[np.argmax(sizes)])
    reason = (
        f"on {pilot.base.count:,} draws the {'multipliers' if infeasible else 'variables'} run "
        f"off along a ray, and are still pushed on by over {_STANDARD_ERRORS} standard errors"
    )
    return Evidence(running & (is_dual == infeasible), infeasible, reason, ray=True)
