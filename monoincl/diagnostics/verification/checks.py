"""The checks of an answer, and how large each figure may be."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.bridge.reference.values import NoReference, Point
from monoincl.diagnostics import plans
from monoincl.diagnostics.verification import (
    adaptive,
    far_moves,
    hulls,
    multipliers,
    sampled,
    wording,
)
from monoincl.diagnostics.verification.instance import Instance
from monoincl.diagnostics.verification.lengths import Values, size_of
from monoincl.diagnostics.verification.report import Check, Report
from monoincl.diagnostics.verification.responses import Responses
from monoincl.diagnostics.verification.scales import Scales
from monoincl.errors import ModelError, checked_number

_EXACT_TOL, _SAMPLED_TOL = 1e-6, 2e-3
_PILOT_DRAWS, _FEWEST_SAMPLES = 48, 80


def verify(
    problem: Any,
    result: Any,
    *,
    tol: float | None = None,
    samples: int | None = None,
    seed: int | None = 0,
) -> Report:
    """Check a `Result`, or a dict ``{variable: value}``, with CVXPY and SciPy alone.

    `tol` is the accuracy that the answer is held to, by default that of its solve. A sampled model
    is checked on fresh draws, of which about `samples` go to CVXPY; by default they grow until the
    verdict is clear. The report's `ok` is the verdict, and `conclusive` is false where noise hides
    it. The model's values and duals stay as they are.
    """
    model = getattr(problem, "_model", None)
    if not isinstance(model, Model):
        hint = " Wrap it in mi.from_cvxpy." if isinstance(problem, cp.Problem) else ""
        raise ModelError(
            f"The first argument of mi.verify must be a problem, not a {type(problem).__name__}."
            + hint
        )
    if tol is None:
        # A method may sample the rows of a table, and is then held to a sampled model's standard.
        tol = getattr(result, "tol", 0.0) or _SAMPLED_TOL * bool(getattr(result, "samples", 0))
    tol = checked_number("tol", tol)
    if samples is not None:
        samples = int(checked_number("samples", samples, _FEWEST_SAMPLES, whole=True))
    if seed is not None:
        seed = int(checked_number("seed", seed, whole=True))
    claims_none = getattr(result, "status", None) == "no_solution"
    answer = (
        _origin(model)
        if claims_none
        else plans.values_of(model, result, "The second argument of mi.verify")
    )
    problem.compile()  # for its errors, which name a model's mistakes
    # A stream apart from the solve's, so that the same seed still gives unseen draws.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2**32 - 2,)))
    route = wording.route(model)
    if not all(np.isfinite(value).all() for value in answer.values()):
        return Report(False, route, notes=["the answer is not finite"])
    if hulls.holds_hulls(model) and not model.adaptive:
        plain = partial(verify, tol=tol, samples=samples, seed=seed)
        return hulls.check(problem, result, answer, tol or _EXACT_TOL, plain)
    with np.errstate(all="ignore"):
        try:
            if model.adaptive:
                return adaptive.check(model, result, answer, tol, samples, rng, verify)
            pilot = Instance(model, _PILOT_DRAWS, rng)
            rounds = sampled.rounds(pilot, samples)
            if claims_none:
                return _check_no_solution(Instance(model, rounds[0].solved, rng), answer)
            stated = multipliers.stated(model, result)
            scales = Scales.at(pilot, answer, rng)
            responses = Responses(pilot, answer, scales)
            suspects = far_moves.suspects(responses, rng)
            if pilot.sampled:
                return sampled.check(responses, suspects, stated, tol or _SAMPLED_TOL, rounds, rng)
            tol = max(tol or _EXACT_TOL, 1e-8)
            prices = multipliers.check(pilot, answer, stated, _longest_step(tol), rng)
            return _check_exact(responses, suspects, prices, tol, getattr(result, "value", None))
        except NoReference as reason:
            return Report(False, route, notes=[str(reason)], conclusive=False)


def _check_exact(
    responses: Responses,
    suspects: list[Values],
    prices: dict[str, Check],
    tol: float,
    stated: float | None,
) -> Report:
    instance, answer, model = responses.instance, responses.answer, responses.instance.model
    route, step = wording.route(model), responses.step()
    if step is None:
        return Report(False, route, notes=[wording.INFEASIBLE])
    moves = responses.scales.moves(answer, step)
    checks = {wording.STEP: Check(size_of(moves), _longest_step(tol)), **prices}
    if instance.resolvents:
        return _report("a proximal step in CVXPY, with the given resolvents", checks, [])

    whole = model.kind == "program" and not responses.linearized
    best = responses.best(nearby=False)[1] if whole else None
    best = best or responses.best(nearby=True)[1] or step
    # Rounding may put a right answer just outside a domain, and the step is then a close stand-in.
    own = next(filter(np.isfinite, map(responses.cost, (answer, step))), np.nan)
    least = responses.least_cost_towards(best) if responses.linearized else responses.cost(best)
    if not np.isfinite(least):
        least = responses.cost(step)
    allowed, notes = 100 * tol * responses.scales.stake, []
    if np.isfinite(own - least):
        most = _largest_excess(least, responses.scales.stake, tol) if whole else allowed
        checks[wording.loss(model)] = Check(own - least, min(most, allowed))
    if suspects:
        checks[wording.FAR] = Check(
            far_moves.surest([far_moves.gains(responses, suspects)]), allowed
        )
    if model.sense and stated is not None:
        value = own if whole else Point(answer)(instance.costs[0].expr).item()
        if np.isfinite(value):
            rounding = 1e-12 * abs(value)
            checks["error of `value`"] = Check(stated - model.sense * value, allowed + rounding)
    if whole:
        notes.append(f"CVXPY's optimal value is {model.sense * least:.8g}")
    if responses.linearized:
        notes.append(f"{wording.BY_SLOPES}, and SciPy searched the true costs")
    if responses.rough and not all(check.ok for check in checks.values()):
        notes.append("CVXPY's own solve was inaccurate, so the fault may lie with either answer")
        return Report(False, route, checks, notes, conclusive=False)
    return _report(route, checks, notes)


def _longest_step(tol: float) -> float:
    """An interior-point solution is only good to about the root of its tolerance."""
    return max(np.sqrt(tol), 5 * tol)


def _largest_excess(optimum: float, stake: float, tol: float) -> float:
    """Twice what a solve promises, since large terms may cancel in a small value."""
    if abs(optimum) <= 10 * tol * stake:
        return np.inf  # the value stands for zero
    return max(2 * max(10 * tol, 1e-4) * abs(optimum), tol * stake)


def _check_no_solution(instance: Instance, origin: Values) -> Report:
    """CVXPY can show that the constraints clash, or that a program is unbounded."""
    route, ones = "a CVXPY solve", {key: np.ones(value.shape) for key, value in origin.items()}
    is_program = not instance.fields and not instance.resolvents
    is_program = is_program and all(cost.own is None for cost in instance.costs)
    if not is_program:
        instance.costs, instance.fields = [], []
        for limit in instance.limits:
            limit.own = None
    responses = Responses(instance, origin, Scales(ones, ones))
    status, point = responses.best(nearby=False)
    if responses.linearized and status != cp.INFEASIBLE or not is_program and point is not None:
        raise NoReference("the constraints can be met, and CVXPY cannot rule out a solution")
    return Report(point is None, route, notes=[f"CVXPY finds the model {status}"])


def _report(route: str, checks: dict[str, Check], notes: list[str]) -> Report:
    return Report(all(check.ok for check in checks.values()), route, checks, notes)


def _origin(model: Model) -> Values:
    return {variable.id: np.zeros(variable.shape) for variable in model.variables}
