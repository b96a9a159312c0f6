"""What any plan is worth, what it misses, and what each player could gain by leaving it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.atoms.pieces import Function
from monoincl.bridge import trees, variables
from monoincl.bridge.reference import copies
from monoincl.bridge.trees import Expression, Label
from monoincl.diagnostics import estimates, evaluation, plans
from monoincl.diagnostics.estimates import Estimate
from monoincl.errors import ModelError, SecondStageFailure, checked_number
from monoincl.numerics.matrices import Array
from monoincl.problems import deviations
from monoincl.solvers.driver import checked_seed

Values = dict[int, Array]
Estimator = Callable[[list[Expression], Values], list[Estimate]]

_ROWS_SHOWN = 10
# With these, the sides of a constraint sum to rows that must be zero, or at most zero.
_SIGNS = {"Inequality": (1, -1), "Equality": (1, -1), "Zero": (1,), "NonPos": (1,), "NonNeg": (-1,)}


@dataclass(frozen=True, eq=False)
class Assessment:
    """Each figure comes with its standard error, which is zero where no draws are needed.

    `value` is the objective or saddle function, and `difference` that less the other plan's. In a
    game, `costs` and `gains` have an entry for each player, and `difference` is of the costs.
    `misses` says by how much each constraint is broken, and each variable's bounds if they are.
    """

    value: float | None
    stderr: float | None
    misses: dict[Any, Any]
    miss_stderr: dict[Any, Any]
    draws: int
    difference: Any = None
    difference_stderr: Any = None
    costs: Array | None = None
    cost_stderr: Array | None = None
    gains: Array | None = None
    gain_stderr: Array | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        figures = [
            ("value", self.value, self.stderr),
            ("cost", self.costs, self.cost_stderr),
            ("gain", self.gains, self.gain_stderr),
            ("difference", self.difference, self.difference_stderr),
        ]
        rows = [row for figure in figures if figure[1] is not None for row in _rows(*figure)]
        missed = [key for key, miss in self.misses.items() if np.any(miss != 0)]
        for key in missed[:_ROWS_SHOWN]:
            worst = np.argmax(self.misses[key])
            figure = (np.ravel(each[key])[worst] for each in (self.misses, self.miss_stderr))
            rows += _rows(f"miss of {Label(key)}", *figure)
        column = max((len(name) for name, _ in rows), default=0)
        title = f"on {self.draws:,} fresh draws, ± a standard error" if self.draws else "exactly"
        lines = [f"{name:<{column}}  {text}" for name, text in rows]
        lines += [f"and {len(missed) - _ROWS_SHOWN:,} more misses"] * (len(missed) > _ROWS_SHOWN)
        lines += ["no constraint is missed"] * (not missed)
        return "\n  ".join([f"assessed {title}", *lines, *self.notes])


def _rows(name: str, values: Any, errors: Any) -> list[tuple[str, str]]:
    pairs = zip(np.ravel(values)[:_ROWS_SHOWN], np.ravel(errors), strict=False)
    texts = [
        f"{value + 0.0:.6g}" + (f" ± {error:.2g}" if error > 0 else "") for value, error in pairs
    ]
    if not np.ndim(values):
        return [(name, texts[0])]
    more = [("...", f"{np.size(values):,} players")] * (np.size(values) > _ROWS_SHOWN)
    return [(f"{name} of player {index}", text) for index, text in enumerate(texts)] + more


def assess(problem: Any, plan: Any, against: Any, draws: int | None, seed: Any) -> Assessment:
    model: Model = problem._model
    count = estimates.default_draws(model.nodes, bool(model.adaptive))
    count = count if draws is None else int(checked_number("draws", draws, 2, whole=True))
    # A stream apart from the solve's, so that the same seed still gives unseen draws.
    stream = np.random.SeedSequence(checked_seed(seed), spawn_key=(2**32 - 4,))
    values = _values(model, plan, "`plan`")
    others = None if against is None else _values(model, against, "`against`")
    problem.compile()  # for its errors, which name a model's mistakes
    serials, notes = evaluation.serials(model.nodes), list[str]()
    estimate = partial(estimates.estimates, count=count, stream=stream, serials=serials)
    players = [p for p in model.pieces if isinstance(p, Function) and p.owned is not None]
    functions = players if model.kind == "game" else model.pieces[: abs(model.sense)]
    stated = [function.cost for function in functions if isinstance(function, Function)]
    with np.errstate(all="ignore"):
        at_plan = _with_later_choices(problem, values, estimate, seed)
        costs = _costs(stated, values, at_plan, notes)
        signed = _misses(model, values, at_plan)
        figures: dict[str, Any] = {"value": None, "stderr": None}
        if model.kind == "game":
            figures["costs"], figures["cost_stderr"] = _stacked(costs)
        elif costs:
            figures["value"], figures["stderr"] = _scalar(costs[0], model.sense)
        if others is not None and costs:
            at_other = _with_later_choices(problem, others, estimate, seed)
            changes = list(map(Estimate.__sub__, costs, _costs(stated, others, at_other, notes)))
            found = _stacked(changes) if model.kind == "game" else _scalar(changes[0], model.sense)
            figures["difference"], figures["difference_stderr"] = found
        if players and model.adaptive:
            notes.append("gains are not found for players with adaptive variables")
        elif players:
            gains = _gains(problem, players, values, signed, estimate, seed, notes)
            figures["gains"], figures["gain_stderr"] = _stacked(gains)
    sampled = any(len(each.sections) > 1 for each in [*costs, *signed.values()])
    return Assessment(
        misses={key: np.abs(miss.value)[()] for key, miss in signed.items()},
        miss_stderr={key: np.nan_to_num(miss.stderr)[()] for key, miss in signed.items()},
        draws=count * sampled,
        notes=notes,
        **figures,
    )


def _values(model: Model, plan: Any, subject: str) -> Values:
    if getattr(plan, "status", None) == "no_solution":
        raise ModelError(f'{subject} is a result that ended as "no_solution", so it has no values.')
    return plans.values_of(model, plan, subject)


def _with_later_choices(problem: Any, plan: Values, estimate: Estimator, seed: Any) -> Estimator:
    """Adaptive variables take the values that solve the rest of the model, given the plan."""
    if not problem._model.adaptive:
        return estimate
    rest = deviations.after_the_plan(type(problem), problem._model, plan, seed)
    return lambda exprs, values: estimate([rest._resolved(expr) for expr in exprs], values)


def _costs(
    costs: list[Expression], values: Values, estimate: Estimator, notes: list[str]
) -> list[Estimate]:
    try:
        return estimate(costs, values)
    except SecondStageFailure as failure:
        if len(costs) > 1:
            return [_costs([cost], values, estimate, notes)[0] for cost in costs]
        notes.append(f"a cost counts as infinite: {failure}")
        return [_sure(np.inf)]


def _misses(model: Model, values: Values, estimate: Estimator) -> dict[Any, Estimate]:
    """That of an equation keeps its sign."""
    sides = iter(estimate([arg for each in model.constraints for arg in each.args], values))
    found = {c: _miss(c, [next(sides) for _ in c.args]) for c in model.constraints}
    for variable in model.variables:
        value, (lower, upper) = values[variable.id], copies.bounds(variable)
        miss = np.abs(value - np.clip(value, lower, upper) * variables.pattern(variable))
        if not miss.any() and variable.ndim == 2 and variable.is_symmetric():
            miss = np.abs(value - cp.Expression.cast_to_const(variable.project(value)).value)
        if miss.any():
            found[variable] = _sure(miss)
    return found


def _miss(constraint: Any, sides: list[Estimate]) -> Estimate:
    kind = trees.kinds(constraint)[0]
    if kind not in _SIGNS:
        return _sure(constraint.copy([cp.Constant(side.value) for side in sides]).residual)
    value = sum(sign * side.value for sign, side in zip(_SIGNS[kind], sides, strict=True))
    count = max(len(side.sections) for side in sides)
    sections = np.zeros((count, *np.shape(value)))
    for index in range(count):
        pairs = zip(_SIGNS[kind], sides, strict=True)
        sections[index] = sum(
            sign * side.sections[index % len(side.sections)] for sign, side in pairs
        )
    return Estimate(
        np.asarray(value if kind in ("Equality", "Zero") else np.maximum(value, 0)), sections
    )


def _gains(
    problem: Any,
    players: list[Function],
    plan: Values,
    misses: dict[Any, Estimate],
    estimate: Estimator,
    seed: Any,
    notes: list[str],
) -> list[Estimate]:
    missed = {key: miss.value for key, miss in misses.items()}
    moves = [deviations.deviation(problem._model, player, plan, missed) for player in players]
    gains = []
    for index, result in enumerate(deviations.best_responses(type(problem), moves, seed)):
        if result.status == "solved":
            saving = players[index].cost - moves[index].cost
            (gain,) = _costs([saving], result._values | plan, estimate, notes)
            gains.append(Estimate(np.maximum(gain.value, 0), gain.sections))
        else:
            notes.append(f'the best response of player {index} ended as "{result.status}"')
            unbounded = result.status == "no_solution" and "infeasible" not in result.evidence
            gains.append(_sure(np.inf if unbounded else np.nan))
    return gains


def _sure(value: Any) -> Estimate:
    return Estimate(np.asarray(value, dtype=float), np.asarray(value, dtype=float)[None])


def _scalar(estimate: Estimate, sign: int = 1) -> tuple[float, float]:
    return sign * estimate.value.item() + 0.0, estimate.stderr.item()


def _stacked(several: list[Estimate]) -> tuple[Array, Array]:
    values, errors = np.reshape([_scalar(each) for each in several], (-1, 2)).T
    return values, errors
