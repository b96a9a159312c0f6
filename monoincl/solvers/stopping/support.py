"""Whether the equilibria that are reported for the draws meet the first stage's condition.

On a kink of the mean, a solve shows only that some choice among each draw's equilibria does.
"""

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Run
from monoincl.solvers.sampling.equilibria import DrawEquilibria

UNSUPPORTED = (
    "The first stage lies on a kink, where the draws have several equilibria, and none were found "
    "that support it. It may be right, but the draws' prices and multipliers are not. Let demand "
    "respond a little to the price, or solve a risk-neutral model over a table, as "
    "`problem.sample(1000)`."
)
# A miss must show in a small sample, and again in one that holds the rare events.
_DRAWS = 1024, 65_536
_STANDARD_ERRORS, _TOLERANCES = 5, 5
_JUMP = 0.02  # of an outcome's size, over a move of the first stage by `tol`


def miss(run: Run, equilibria: DrawEquilibria) -> float:
    """The largest relative residual that noise and `tol` cannot explain, or else zero."""
    answer, random, certain = run.best, equilibria.random, equilibria.certain
    point, rng = answer.point, np.random.default_rng(run.options.seed)
    for count in _DRAWS:
        chunk = min(random.chunk, _DRAWS[0] * 8, count)
        moments = np.zeros((2, point.size))
        for _ in range(calls := count // chunk):
            draws = random.draw(rng, chunk)
            each = equilibria.each(point, draws, answer.selection)
            moments += np.array([each.mean(axis=0), (each**2).mean(axis=0)]) / calls
        mean, spread = moments[0], np.sqrt(np.maximum(moments[1] - moments[0] ** 2, 0.0))
        ends = np.array([mean - spread, mean + spread])
        rows = equilibria.row_sizes(point, ends, np.abs(point)) + np.abs(answer.element) + 1e-300
        residual = certain.V(point) + mean + answer.element
        # A bound takes up any push against it.
        lower, upper = certain.T.domain
        held = (point <= lower) & (residual > 0) | (point >= upper) & (residual < 0)
        allowed = _STANDARD_ERRORS * spread / np.sqrt(count) + _TOLERANCES * run.tol * rows
        missed = (np.abs(residual) > allowed) & ~held & random.touched
        if not missed.any():
            return 0.0
        # A missed row may be that of a CVaR on an atom, or of a mean that is merely steep.
        reach = np.where(point == 0, np.abs(point).max(), np.abs(point))
        moved = np.clip(point - run.tol * reach * np.sign(residual) * missed, lower, upper)
        if not _jumps(equilibria, *(equilibria.thetas(at, draws) for at in (point, moved))):
            return 0.0
    return float((np.abs(residual) / rows)[missed].max())


def _jumps(equilibria: DrawEquilibria, here: Array, there: Array) -> bool:
    before = equilibria.outcome.value(here)
    try:
        after = equilibria.outcome.value(there)
    except SecondStageFailure:
        return True
    sizes = np.abs(before).mean(axis=0) + np.abs(after).mean(axis=0)
    return bool((np.abs(after - before).mean(axis=0) > _JUMP * sizes).any())
