"""``method="auto"``: the plan that suits the model."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Program
from monoincl.solvers.driver import Answer, Run
from monoincl.solvers.exact.existence import Evidence
from monoincl.solvers.exact.search import Search
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled.plan import solve_sampled
from monoincl.solvers.start import cold_start


def solve(run: Run, pieces: Auto) -> str:
    return _solve_exact(run, pieces) if run.program.random is None else solve_sampled(run, pieces)


def _solve_exact(run: Run, pieces: Auto) -> str:
    program, inspector = run.program, Inspector(run.program)
    linear = _linear_rows(program)
    start = run.start if run.is_warm else cold_start(program.certain, linear)
    search = Search(program.certain, start, run.tol, pieces, run.is_warm, linear)
    run.pieces_used = search.used
    inspector.survey(search.gauge)
    try:
        for point, residual in search:
            if residual == residual:
                run.best = Answer(search.best.point, search.best.element, search.best.residual)
            run.tick(point, residual)
    finally:
        best = search.best
        run.best = Answer(best.point, best.element)
        # A point within `tol` counts as solved even at a limit, so it must be confirmed.
        run.best.residual = (search.confirmed() if best.residual <= run.tol else best).residual
        run.evidence = search.evidence() if search.refutation is None else ""
    if search.status == "solved" and not program.affine:
        inspector.inspect(search.gauge)
    if search.refutation is None:
        return search.status
    if search.refutation.ray and not _ray_counts(program, search, inspector):
        return "diverged"
    run.evidence = search.refutation.told(_culprits(program, search.refutation))
    return "no_solution"


def _ray_counts(program: Program, search: Search, inspector: Inspector) -> bool:
    """A ray refutes a monotone model, or convex constraints whatever the rest of the model is."""
    assert search.refutation is not None
    if program.monotone:
        return True
    if search.gauge.jacobian is None or search.refutation.involved[program.unpaired].any():
        return False
    if program.affine and not inspector.refuted and not program.unpaired.size:
        return True
    if not search.refutation.infeasible:
        return False
    # In a game, a constraint on the variables of others is no constraint on the whole.
    model, point = program.certain, search.gauge.reach(search.best.point)
    jacobian = mx.finite_part(model.jacobian(np.clip(point, *model.T.domain)))
    running = search.refutation.involved
    rows, mirrored = jacobian[running], mx.transpose(jacobian)[running]
    return bool(abs(rows + mirrored).max() <= 1e-9 * abs(rows).max())


def _linear_rows(program: Program) -> Array:
    linear = np.ones(program.size, dtype=bool)
    for slot, link in program.certain.tape.output.links.items():
        if slot:
            linear &= link.absolute.sum(axis=1) == 0
    return linear


def _culprits(program: Program, evidence: Evidence) -> str:
    """A sentence that names the constraints and the variables at fault."""
    labels = {placed.dual: placed.label for placed in program.placements if placed.dual}
    starts = program.layout.starts
    names = [b.name for b in starts if evidence.involved[starts[b] : starts[b] + b.size].any()]
    names.sort(key=lambda name: name not in labels)
    role = "the constraints on " if evidence.infeasible else ""
    told = [f"`{labels[name]}`" if name in labels else f"{role}`{name}`" for name in names[:5]]
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return f" It involves {', '.join(dict.fromkeys(told))}{more}." if names else ""
