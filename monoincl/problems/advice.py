"""What to try after a solve that did not end as "solved"."""

import math

import numpy as np

from monoincl.solvers import settings
from monoincl.solvers.driver import Run
from monoincl.solvers.stopping.support import UNSUPPORTED
from monoincl.solvers.stopping.verdict import allowed_regret

_ADVICE = {
    "iteration_limit": "Raise `max_iters`, loosen `tol`, or go on with `start=result`.",
    "sample_limit": "Raise `max_samples` (fourfold halves the residual), or loosen `tol`.",
    "time_limit": "Raise `time_limit`, loosen `tol`, or go on with `start=result`.",
    "interrupted": "Go on with `start=result`.",
    "diverged": "Check that the model is monotone and has a solution, or take a shorter step.",
    "no_solution": "Check the constraints, and the signs in the objective.",
}
_STALLED = (
    "The residual has stopped falling, and the point is still pushed on a million times farther "
    "out, so the model may have no solution: check that the constraints can be met, and that the "
    "cost has a minimum."
)
_ITERATIONS_TO_JUDGE, _FARTHER = 500, 1e6


def shortfall(status: str, run: Run) -> str:
    residual = f"{run.best.residual:.2g}" if run.best.residual < math.inf else "not measured"
    figures = "" if status == "no_solution" else f" (residual {residual}, tol {run.tol:g})"
    advice = "" if run.evidence == UNSUPPORTED else _ADVICE[status]
    if status.endswith("_limit") and _has_stalled(run) and _is_pushed_on(run):
        advice = f"{_STALLED} If both hold, {advice[0].lower()}{advice[1:]}"
    reason = run.evidence or (_what_is_missing(run) if status.endswith("_limit") else "")
    return " ".join(filter(None, [f'The solve ended as "{status}"{figures}.', reason, advice]))


def _what_is_missing(run: Run) -> str:
    """A residual within `tol` leaves the reader wondering."""
    best = run.best
    if not best.residual <= run.tol:
        return ""
    if best.regret > (allowed := allowed_regret(best.value_size, run.tol, sampled=run.sampled)):
        return f"The regret is {best.regret:.2g}, and at most {allowed:.2g} is allowed."
    if best.miss > settings.SAMPLED_MISS * run.tol:
        return f"A sampled constraint may be missed by {best.miss:.2g} of its limit."
    if run.sampled and run.options.tol is None and run.samples < settings.LEAST_DRAWS:
        return (
            f"Unless you pass a `tol`, it takes {settings.LEAST_DRAWS:,} draws, so that rare "
            "events can show themselves."
        )
    return "The regret is not yet known closely enough."


def _is_pushed_on(run: Run) -> bool:
    """Whether ``V + T`` still points back along the way that the solve has come, far beyond it."""
    model, way = run.program.certain, run.best.point - run.start
    if run.sampled or not way.any():
        return False
    argument = run.start + _FARTHER * way
    with np.errstate(all="ignore"):
        far = model.T(argument, np.ones(way.size))
        return bool((model.V(far) + argument - far) @ way < 0)


def _has_stalled(run: Run) -> bool:
    """Whether the last nine tenths of the iterations have not even halved a large residual."""
    early = [
        r.residual for r in run.history if r.iteration <= run.iterations / 10 and r.residual >= 0
    ]
    floor = max(min(early, default=math.inf) / 2, 1e-2)
    return run.iterations >= _ITERATIONS_TO_JUDGE and floor < run.best.residual < math.inf
