"""``method="auto"``: one leg after another, each by the first row of the table that applies."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Program
from monoincl.solvers import routes
from monoincl.solvers.answer import Answer
from monoincl.solvers.backward.hull_boxes import within_known_points
from monoincl.solvers.costs import Costs
from monoincl.solvers.driver import Run, Stop
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.situation import Situation, Solved
from monoincl.solvers.start import cold_start, finite_start
from monoincl.solvers.stopping.existence import Evidence, Refuted
from monoincl.solvers.stopping.incumbent import Incumbent
from monoincl.solvers.stopping.residual import Candidate, Exact, LocalScale


def solve(run: Run, pieces: Auto) -> str:
    run.method, program, inspector = pieces, run.program, Inspector(run.program)
    situation = _situation(run, inspector)
    try:
        return _follow_routes(situation)
    except Refuted as refuted:
        evidence = refuted.evidence
        if evidence.ray and not _ray_counts(program, situation, evidence):
            return "diverged"
        run.evidence = evidence.told(_culprits(program, evidence))
        return "no_solution"
    finally:
        if run.is_solved and not (run.sampled or program.affine or program.monotone):
            near = within_known_points(program.certain, run.best.point)
            inspector.inspect(LocalScale(near, run.best.point))


def solve_inner(
    outer: Run, model: Exact, start: Array, tol: float, *, warm: bool = True, max_iters: int = 3000
) -> Solved:
    """An exact model inside a backward step, by the same table."""
    run = outer.nested(tol, max_iters)
    judge = cache(partial(_incumbent, run, model, start, np.full(model.size, model.affine), None))
    inner, inspector = partial(solve_inner, run), Inspector(run.program)
    situation = Situation(run, None, model, start, warm, inner, inspector, judge)

    def best() -> Candidate:
        if judge.cache_info().currsize:
            return judge().best
        return Candidate(
            run.best.point, run.best.element, model.V(run.best.point), run.best.residual
        )

    try:
        status = _follow_routes(situation)
    except Refuted as refuted:
        return Solved(best(), refuted.evidence)
    if status in ("time_limit", "interrupted"):
        raise Stop(status)
    return Solved(best())


def _follow_routes(situation: Situation) -> str:
    run = situation.run
    try:
        while True:
            route = routes.choose(situation)
            run.follow(route.name, route.reason, partial(route.splitting, situation))
            taken = (*situation.taken, route.name)
            situation = replace(situation, start=run.best.point, taken=taken)
    except Stop as stop:
        return stop.status


def _situation(run: Run, inspector: Inspector) -> Situation:
    program = run.program

    @cache
    def incumbent() -> Incumbent:
        assert not run.sampled, "The incumbent sees only the certain part of a sampled model."
        linear = _linear_rows(program)
        start = run.start if run.is_warm else cold_start(program.certain, linear)
        judge = _incumbent(run, program.certain, start, linear, program)
        inspector.survey(judge.local)
        return judge

    inner = partial(solve_inner, run)
    return Situation(
        run, program, program.certain, run.start, run.is_warm, inner, inspector, incumbent
    )


def _incumbent(
    run: Run, model: Exact, start: Array, linear: Array, program: Program | None
) -> Incumbent:
    local = LocalScale(model, finite_start(model.V, model.T, start))
    costs = Costs(local, newton=run.method.newton and run.method.step is None)
    objective = None if program is None else program.objective
    judge = Incumbent(local, run.tol, costs, linear, objective, with_regret=run.has_regret)
    run.best = Answer(judge.best.point, judge.best.element, judge.best.residual, settled=False)
    return judge


def _ray_counts(program: Program, situation: Situation, ray: Evidence) -> bool:
    """A ray refutes a monotone model, or convex constraints whatever the rest of the model is."""
    if program.monotone:
        return True
    inspector = situation.inspector
    if program.random is not None:
        return program.affine and not inspector.refuted
    judge = situation.incumbent
    if judge.local.jacobian is None or ray.involved[program.unpaired].any():
        return False
    if program.affine and not inspector.refuted and not program.unpaired.size:
        return True
    if not ray.infeasible:
        return False
    # In a game, a constraint on the variables of others is no constraint on the whole.
    model, point = program.certain, judge.local.reach(judge.best.point)
    jacobian = mx.finite_part(model.jacobian(np.clip(point, *model.T.domain)))
    running = ray.involved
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
