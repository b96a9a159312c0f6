"""The one place that grants "solved"."""

from monoincl.solvers import settings
from monoincl.solvers.answer import Answer


def allowed_regret(value_size: float, tol: float, *, sampled: bool) -> float:
    if sampled:
        return settings.SAMPLED_REGRET * tol * value_size
    return max(settings.EXACT_REGRET * tol, settings.LEAST_EXACT_REGRET) * value_size


def is_solved(answer: Answer, tol: float, *, sampled: bool, has_regret: bool) -> bool:
    """A model that `has_regret` needs a figure for it. Any other is held to one that it has."""
    if not (tol and answer.settled and answer.residual <= tol):
        return False
    if not answer.miss <= settings.SAMPLED_MISS * tol:
        return False
    if answer.regret != answer.regret:
        return not has_regret
    return answer.regret <= allowed_regret(answer.value_size, tol, sampled=sampled)
