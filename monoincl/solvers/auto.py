"""``method="auto"``: the plan that suits the model."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.program.program import Program
from monoincl.solvers.driver import Answer, Run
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
    if search.status == "solved" and not program.affine:
        inspector.inspect(search.gauge)
    if search.refutation is None:
        return search.status
    checked = program.affine and search.gauge.jacobian is not None and not inspector.refuted
    if search.refutation.ray and not (program.monotone or checked):
        return "diverged"
    run.evidence = search.refutation.told(_culprits(program, search.refutation.involved))
    return "no_solution"


def _linear_rows(program: Program) -> Array:
    linear = np.ones(program.size, dtype=bool)
    for slot, link in program.certain.tape.output.links.items():
        if slot:
            linear &= link.absolute.sum(axis=1) == 0
    return linear


def _culprits(program: Program, involved: Array) -> str:
    """A sentence that names the variables or the constraints at these coordinates."""
    labels = {placed.dual: placed.label for placed in program.placements if placed.dual}
    blocks = [b for b, at in program.layout.starts.items() if involved[at : at + b.size].any()]
    names = list(dict.fromkeys(f"`{labels.get(block.name, block.name)}`" for block in blocks[:5]))
    more = f" and {len(blocks) - 5} more" if len(blocks) > 5 else ""
    return f" It involves {', '.join(names)}{more}." if names else ""
