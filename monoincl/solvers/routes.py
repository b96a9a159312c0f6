"""The table of routes. Each leg of a solve takes the first row that applies."""

from collections.abc import Callable
from typing import NamedTuple

from monoincl.program.program import Program
from monoincl.resolvents.hull import hulls_in
from monoincl.solvers import settings
from monoincl.solvers.risfbf import Splitting
from monoincl.solvers.sampling.local_model import has_jacobian
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings import regularized_draws
from monoincl.solvers.splittings.averaging import Averaging
from monoincl.solvers.splittings.cuts import Cuts, has_second_stages
from monoincl.solvers.splittings.douglas_rachford import DouglasRachford
from monoincl.solvers.splittings.dual_momentum import DualMomentum, has_smooth_dual
from monoincl.solvers.splittings.explicit import Explicit
from monoincl.solvers.splittings.first_order import head_start
from monoincl.solvers.splittings.hull_master import RestrictedMaster
from monoincl.solvers.splittings.hull_newton import HullNewton, has_only_hulls
from monoincl.solvers.splittings.implicit import ByClarabel, ByInteriorPoint, ProximalNewton
from monoincl.solvers.splittings.josephy_newton import JosephyNewton
from monoincl.solvers.splittings.penalty import Penalty
from monoincl.solvers.splittings.sampled_newton import SampledNewton


class Route(NamedTuple):
    name: str
    reason: str
    applies: Callable[[Situation], bool]
    splitting: Callable[[Situation], Splitting]
    # What a model needs for `explain` to list the row.
    concerns: Callable[[Program], bool] = lambda program: True


def _warm(s: Situation) -> bool:
    return s.warm and not s.taken and s.incumbent.costs.newton < settings.WARM_NEWTON


def _warm_and_costly(s: Situation) -> bool:
    model = s.incumbent.model
    return _warm(s) and not model.affine and s.incumbent.costs.evaluation_leads


def _near(s: Situation) -> bool:
    judge = s.incumbent
    missed_narrowly = s.taken == ("cone program",) and judge.best.residual < settings.NEAR
    if missed_narrowly and judge.costs.newton < settings.CHEAP:
        return True
    untried = s.last not in (None, "Newton polish", "semismooth Newton")
    return judge.within_tol and untried and judge.costs.newton < judge.allowance


def _may_factorize(s: Situation) -> bool:
    """First-order steps get a head start on costly factors, and a turn after Newton's."""
    return head_start(s) <= 0 and s.last not in ("semismooth Newton", "penalty")


def _cone_program(s: Situation) -> bool:
    costs, tries = s.incumbent.costs, s.taken.count("cone program")
    if tries >= len(settings.CLARABEL_ATTEMPTS) or not _may_factorize(s):
        return False
    if costs.clarabel >= settings.DEAREST_NEWTON:
        return False
    model = s.incumbent.model
    # Clarabel gives each bound a row of its own, and ours only an entry on the diagonal.
    only_bounds = not (model.is_dual.any() or model.T.others) and costs.newton > settings.CHEAP
    if only_bounds and _interior_point(s):
        return False
    ours_first = model.T.polyhedron is not None and costs.has_dense_factors
    return (not ours_first or "interior point" in s.taken) and costs.cone_form is not None


def _interior_point(s: Situation) -> bool:
    if s.incumbent.model.T.polyhedron is None or not _may_factorize(s):
        return False
    tries = s.taken.count("interior point")
    in_a_row = 2 if s.incumbent.model.affine else 1
    return tries < min(in_a_row + s.taken.count("semismooth Newton"), len(settings.MARGINS))


def _out_of_reach(s: Situation) -> bool:
    """A long step in the multipliers shows it. Linear rows have a contradiction for that."""
    if s.program is None or s.last != "semismooth Newton" or "penalty" in s.taken:
        return False
    return not s.model.affine and bool(s.model.is_dual.any()) and not s.incumbent.within_tol


def _newton(s: Situation) -> bool:
    return _may_factorize(s) and s.incumbent.costs.newton < settings.DEAREST_NEWTON


def _is_tuned_by_us(s: Situation) -> bool:
    return (s.method.step, s.method.inertia, s.method.relaxation) == (None, None, None)


def _small_factors(s: Situation) -> bool:
    wanted = s.method.factorization and _is_tuned_by_us(s) and s.taken
    return bool(wanted) and s.incumbent.costs.douglas_rachford is not None


def _smooth_dual(s: Situation) -> bool:
    wanted = s.method.momentum and s.method.scaling and _is_tuned_by_us(s)
    return wanted and has_smooth_dual(s.incumbent.local)


def _hulls(s: Situation) -> bool:
    return s.method.newton and s.method.step is None and bool(hulls_in(s.model.T))


def _only_hulls(s: Situation) -> bool:
    return _hulls(s) and not s.taken and has_only_hulls(s.model)


def _has_hulls(program: Program) -> bool:
    return bool(hulls_in(program.certain.T))


def _has_stages(program: Program) -> bool:
    return program.random is not None and program.random.decomposition is not None


def _is_curved(program: Program) -> bool:
    return not program.affine


def _has_duals(program: Program) -> bool:
    return bool(program.certain.is_dual.any())


EXACT = (
    Route(
        "hull Newton",
        "every variable lies in a minimizer's set",
        _only_hulls,
        HullNewton,
        _has_hulls,
    ),
    Route("hull master", "a set is known by its minimizer", _hulls, RestrictedMaster, _has_hulls),
    Route(
        "Josephy-Newton",
        "the start is warm and V is costly",
        _warm_and_costly,
        JosephyNewton,
        _is_curved,
    ),
    Route("warm Newton", "a warm start often has the right active set", _warm, ProximalNewton),
    Route("Newton polish", "the point is near, and Newton steps settle it", _near, ProximalNewton),
    Route("cone program", "the model is a cone program", _cone_program, ByClarabel),
    Route("penalty", "curved constraints may be out of reach", _out_of_reach, Penalty, _is_curved),
    Route("interior point", "T is polyhedral and V has factors", _interior_point, ByInteriorPoint),
    Route("semismooth Newton", "V and the resolvent have derivatives", _newton, ProximalNewton),
    Route("Douglas-Rachford", "V is affine with small factors", _small_factors, DouglasRachford),
    Route(
        "dual momentum",
        "the cost is a plain sum of squares",
        _smooth_dual,
        DualMomentum,
        _has_duals,
    ),
    Route("explicit", "it needs only values of V and the resolvent", lambda s: True, Explicit),
)


def _has_model(s: Situation) -> bool:
    wanted = s.method.local_model and s.method.step is None
    return wanted and "sampled Newton" not in s.taken and has_jacobian(s.run)


SAMPLED = (
    Route(
        "regularized draws",
        "the first stage may lie where the draws have several equilibria",
        regularized_draws.may_lie_on_a_jump,
        regularized_draws.search_for_a_jump,
        regularized_draws.has_equilibria,
    ),
    Route("sampled Newton", "the sampled mean has a Jacobian", _has_model, SampledNewton),
    Route("averaging", "it needs only draws of V and the resolvent", lambda s: True, Averaging),
)

# Rows for the user's whole program, exact or sampled, that come before all others.
STRUCTURED: tuple[Route, ...] = (
    Route("cuts", "the program has second stages", has_second_stages, Cuts, _has_stages),
)


def table(*, sampled: bool) -> tuple[Route, ...]:
    return STRUCTURED + (SAMPLED if sampled else EXACT)


def choose(situation: Situation) -> Route:
    rows = EXACT if situation.program is None else table(sampled=situation.run.sampled)
    return next(route for route in rows if route.applies(situation))
