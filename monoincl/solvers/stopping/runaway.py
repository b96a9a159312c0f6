"""What it means when the solution of a sample average runs off along a ray."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.sampling.local_model import LocalModel
from monoincl.solvers.stopping.existence import OUT_OF_REACH, RUNNING, Evidence

_STANDARD_ERRORS = 6


def sizes(model: LocalModel) -> Array:
    """Of the point's entries, where 1 is too far for a solution to be expected."""
    first = model.first
    assert first is not None
    return np.abs(model.point / first.units) / first.scaling.largest / OUT_OF_REACH


def distance(model: LocalModel) -> float:
    return float(sizes(model).max())


def ray_evidence(model: LocalModel, residual: Array) -> Evidence | None:
    """Monotonicity gives ``⟨r, x - x*⟩ >= 0``. So no solution lies within reach if the residual r
    pushes the running entries outward by more than noise and the other entries can make up for.
    """
    first, point, is_dual = model.first, model.point, model.certain.is_dual
    assert first is not None
    sizes = np.abs(point) / first.units
    running = sizes > RUNNING * sizes.max()
    noise = _STANDARD_ERRORS * model.draws[:-1] / np.sqrt(model.count)
    reach = np.abs(point) + first.scaling.typical * first.units
    doubt = noise @ np.abs(point * running) + 3 * np.abs(residual) @ (reach * ~running)
    if not (distance(model) > 1 and -residual @ (point * running) > doubt):
        return None
    infeasible = bool(is_dual[np.argmax(sizes)])
    reason = (
        f"on {model.count:,} draws the {'multipliers' if infeasible else 'variables'} run off "
        f"along a ray, and are still pushed on by over {_STANDARD_ERRORS} standard errors"
    )
    return Evidence(running & (is_dual == infeasible), infeasible, reason, ray=True)
