"""RISFBF with parameters that one of the paper's theorems covers, from the model's constants.

`inertia` is constant. `batch` is a schedule; left out, it is one that the theorem allows if the
model is sampled, and tables are not sampled.
"""

import math
from typing import Any

from monoincl.compiler.compiled import CompiledProgram
from monoincl.errors import ModelError
from monoincl.solvers.methods.risfbf import RISFBF
from monoincl.solvers.methods.schedules import Parameter, checked
from monoincl.theory import regimes
from monoincl.theory.batches import geometric, polynomial

# How much of a strict inequality's room is used.
_SHARE = 0.95


def almost_sure(problem: Any, *, inertia: float = 0.1, batch: Parameter | None = None) -> RISFBF:
    """The last iterate converges almost surely. The step is just under ``1 / (4L)``."""
    inertia, (lipschitz, batch) = checked("inertia", inertia), _monotone_setting(problem, batch)
    relaxation = _SHARE * regimes.almost_sure(inertia, inertia, _SHARE / 4)
    return RISFBF(_SHARE / (4 * lipschitz), inertia, relaxation, batch, "last")


def longer_step(problem: Any, *, inertia: float = 0.1, batch: Parameter | None = None) -> RISFBF:
    """The last iterate converges almost surely. The step is just under ``1 / (2L)``."""
    inertia, (lipschitz, batch) = checked("inertia", inertia), _monotone_setting(problem, batch)
    relaxation = _SHARE * regimes.longer_step(inertia, _SHARE / 2)
    return RISFBF(_SHARE / (2 * lipschitz), inertia, relaxation, batch, "last")


def gap_rate(problem: Any, *, inertia: float = 0.1, batch: Parameter | None = None) -> RISFBF:
    """The expected gap of the average is ``O(1/K)``. The step is just under ``1 / (2L)``."""
    inertia, (lipschitz, batch) = checked("inertia", inertia), _monotone_setting(problem, batch)
    relaxation = regimes.gap_rate(inertia, inertia, _SHARE / 2)
    return RISFBF(_SHARE / (2 * lipschitz), inertia, relaxation, batch, "average")


def linear_rate(problem: Any, *, inertia: float = 0.1, batch: Parameter | None = None) -> RISFBF:
    """The last iterate converges linearly, even with a biased oracle, if ``μ > 0``.

    The step gives the best proved rate ``q``. The default batch grows by ``1 / √q``, which keeps
    the draws for a mean squared error ``ε`` at ``O(1/ε)``.
    """
    inertia = checked("inertia", inertia)
    run, known = regimes.programs(problem, batch)
    lipschitz, modulus = _lipschitz(known), known.strong_monotonicity
    if not modulus:
        raise ModelError(
            "The linear rate needs a strongly monotone model, but the μ found for this one is 0. "
            "Use theory.gap_rate or theory.almost_sure."
        )
    step = min(modulus / 2, regimes.longest_linear_step(lipschitz, modulus))
    relaxation = regimes.linear_rate(inertia, step, lipschitz, modulus)
    if batch is None and run.sampled:
        rate = regimes.contraction(step, modulus, relaxation)
        batch = geometric(max(1 / math.sqrt(rate), 1 + 1e-12))
    return RISFBF(step, inertia, relaxation, batch, "last")


def _monotone_setting(problem: Any, batch: Parameter | None) -> tuple[float, Parameter | None]:
    run, known = regimes.programs(problem, batch)
    # Where V is constant, any positive number is a Lipschitz constant.
    return _lipschitz(known) or 0.25, polynomial(1.1) if batch is None and run.sampled else batch


def _lipschitz(compiled: CompiledProgram) -> float:
    if compiled.lipschitz == math.inf:
        raise ModelError("The theorems need a Lipschitz constant of V, and none was found.")
    return float(compiled.lipschitz)
