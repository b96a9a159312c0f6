"""``method="auto"``, with the care that an equilibrium in each draw needs.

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

_ROUTE = "regularized draws", "the first stage may lie where the draws have several equilibria"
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
    run.method = pieces
    stage, start = equilibria.outcome.stage, np.clip(run.start, *run.program.certain.T.domain)
    theta = equilibria.thetas(start, equilibria.random.draw(np.random.default_rng(0), 2))[0]
    # The first stage sees only the draws' outcome, which may look monotone when they are not.
    if stage.bends_down(theta):
        warn(_NOT_MONOTONE, MonotonicityWarning)
    # A likely jump is looked for first, since the other routes are slow to settle on one.
    if (stage.is_linear_program or stage.is_singular(theta)) and can_regularize(run):
        run.follow(*_ROUTE, partial(RegularizedDraws, run, equilibria, run.start, only_kinks=True))
    status = auto.solve(run, pieces)
    if status != "solved" or not (miss := support.miss(run, equilibria)):
        return status
    run.best = unsupported = replace(run.best, residual=miss, regret=np.nan, settled=False)
    run.late = None
    if can_regularize(run):
        run.follow(*_ROUTE, partial(RegularizedDraws, run, equilibria, unsupported.point))
    run.best, run.evidence = unsupported, support.UNSUPPORTED
    return "iteration_limit"


def _keep_the_tables_choice(run: Run) -> None:
    """An exact solve has checked the equilibria of one batch. Any other must choose the same."""
    tape = run.program.certain.tape
    for slot, stage in tape.active_stages():
        if isinstance(stage.kernel, Outcome) and (draw := stage.kernel.stage).is_affine:
            thetas = tape.argument(slot, run.best.point, {}, {}).reshape(-1, draw.width)
            run.best = replace(run.best, selection=Regularization(0.0, draw.batch_units(thetas)))
