"""``method="auto"``: the plan that suits the model."""

from monoincl.solvers.driver import Answer, Run
from monoincl.solvers.exact.search import Search
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled.plan import solve_sampled


def solve(run: Run, pieces: Auto) -> str:
    return _solve_exact(run, pieces) if run.program.random is None else solve_sampled(run, pieces)


def _solve_exact(run: Run, pieces: Auto) -> str:
    program, inspector = run.program, Inspector(run.program)
    search = Search(program.certain, run.start, run.tol, pieces, run.is_warm)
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
    if search.status == "solved" and not program.affine:
        inspector.inspect(search.gauge)
    if search.status != "no_solution":
        return search.status
    checked = program.affine and search.gauge.jacobian is not None and not inspector.refuted
    if not (program.monotone or checked):
        return "diverged"
    run.evidence = search.evidence()
    return "no_solution"
