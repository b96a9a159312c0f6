"""``method="auto"``, with a check that the draws' prices support the first stage.

Their mean force on the first stage may jump, and then the solution tends to lie on the jump.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from monoincl.errors import MonotonicityWarning, warn
from monoincl.program.equilibrium import Outcome, Regularization
from monoincl.solvers import auto
from monoincl.solvers.driver import Run
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampling.equilibria import DrawEquilibria
from monoincl.solvers.splittings.regularized_draws import RegularizedDraws, can_regularize
from monoincl.solvers.stopping import support

_NOT_MONOTONE = (
    "V is not monotone: in one draw, the symmetric part of its Jacobian has a negative eigenvalue. "
    "The solve goes on, but it may not converge, and there may be other solutions. Check the "
    "signs: `clearing` takes supply less demand."
)


def solve(run: Run, pieces: Auto) -> str:
    if (equilibria := DrawEquilibria.of(run.program)) is None:
        status = auto.solve(run, pieces)
        if status == "solved":
            _keep_the_tables_choice(run)
        return status
    # The first stage sees only the draws' outcome, which may look monotone when they are not.
    if equilibria.outcome.stage.bends_down(equilibria.some_theta(run.start)):
        warn(_NOT_MONOTONE, MonotonicityWarning)
    status = auto.solve(run, pieces)
    if status != "solved" or not (miss := support.miss(run, equilibria)):
        return status
    run.best = unsupported = replace(run.best, residual=miss, regret=np.nan, settled=False)
    run.late = None
    if can_regularize(run):
        build = partial(RegularizedDraws, run, equilibria, unsupported.point)
        run.follow("regularized draws", "the draws' prices did not support the first stage", build)
    run.best, run.evidence = unsupported, support.UNSUPPORTED
    return "iteration_limit"


def _keep_the_tables_choice(run: Run) -> None:
    """An exact solve has checked the equilibria of one batch. Any other must choose the same."""
    tape = run.program.certain.tape
    for slot, stage in tape.active_stages():
        if isinstance(stage.kernel, Outcome) and (draw := stage.kernel.stage).is_affine:
            thetas = tape.argument(slot, run.best.point, {}, {}).reshape(-1, draw.width)
            run.best = replace(run.best, selection=Regularization(0.0, draw.batch_units(thetas)))
