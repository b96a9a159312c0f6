"""What it means when the solution of a sample average runs off along a ray."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.sampled.yardstick import Yardstick
from monoincl.solvers.stopping.existence import Evidence
from monoincl.solvers.stopping.residual import LocalScale

_FAR = 1e9  # times the largest datum
_RUNNING = 1e-5  # of the largest entry: the others are taken to stay where they are
_STANDARD_ERRORS = 6


def distance(first: LocalScale, point: Array) -> float:
    """The size of the point, where 1 is too far for a solution to be expected."""
    return float(np.abs(point / first.units).max() / first.scaling.largest / _FAR)


def ray_evidence(
    first: LocalScale, here: Yardstick, residual: Array, count: int
) -> Evidence | None:
    """Monotonicity gives ``⟨r, x - x*⟩ >= 0``. So no solution lies within reach if the residual r
    pushes the running entries outward by more than noise and the other entries can make up for.
    """
    point, is_dual = here.point, first.model.is_dual
    sizes = np.abs(point) / first.units
    running = sizes > _RUNNING * sizes.max()
    noise = _STANDARD_ERRORS * here.spread / np.sqrt(count)
    reach = np.abs(point) + first.scaling.typical * first.units
    doubt = noise @ np.abs(point) + 3 * np.abs(residual) @ (reach * ~running)
    if not (distance(first, point) > 1 and -residual @ (point * running) > doubt):
        return None
    infeasible = bool(is_dual[np.argmax(sizes)])
    reason = (
        f"on {count:,} draws the {'multipliers' if infeasible else 'variables'} run off along a "
        f"ray, and are still pushed on by over {_STANDARD_ERRORS} standard errors"
    )
    return Evidence(running & (is_dual == infeasible), infeasible, reason, ray=True)
