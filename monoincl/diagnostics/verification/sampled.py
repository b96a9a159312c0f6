"""The check of a sampled model: draw until the answer is surely good, or surely not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monoincl.bridge.reference.values import NoReference
from monoincl.diagnostics.verification import far_moves, multipliers, wording
from monoincl.diagnostics.verification.comparison import Comparison, Interval
from monoincl.diagnostics.verification.corrections import corrected
from monoincl.diagnostics.verification.instance import Instance
from monoincl.diagnostics.verification.lengths import Values, size_of
from monoincl.diagnostics.verification.report import Check, Report
from monoincl.diagnostics.verification.responses import Responses
from monoincl.diagnostics.verification.scales import Scales
from monoincl.numerics.matrices import Array

# In multiples of `tol`: a figure refutes once it is surely above what a solve promises, and passes
# once it is surely below the second number. Between them either verdict is right.
_LOSS, _MISS, _STEP = (5, 10), (10, 15), (2, 6)
# The size of the value rests on an estimated spread, and may be too small by this factor.
_SIZE_ERROR = 1.3
# The first round's sample average holds about this many entries, within these numbers of draws.
_ENTRIES, _FEWEST_DRAWS, _MOST_DRAWS = 60_000, 40, 4000
# For each round: that average's growth, and the entries that NumPy evaluates beside it.
_ROUNDS = ((1, 2e6), (4, 2e7), (16, 2e8))
# An average that is corrected gives only the shape, which more draws than this hardly improve.
_MOST_CORRECTED = 16_000
# With `samples` given, NumPy evaluates up to this many draws for each of them.
_EVALUATED_PER_SAMPLE = 64
# Independent parts whose spread gives the noise: of steps, and of evaluations.
_REPLICATES, _FEWEST_CHUNKS = 8, 24
# A chunk takes some tens of megabytes.
_CHUNK_ENTRIES = 1_000_000
_SHARES = (1.0, 1 / 3, 1 / 16)


class Round(NamedTuple):
    """The draws of a sample average that CVXPY solves, and of the evaluations that correct it."""

    solved: int
    evaluated: int


def rounds(pilot: Instance, samples: int | None) -> list[Round]:
    work, cheap = max(pilot.work, 1), pilot.is_cheap
    if samples is not None and not cheap:
        return [Round(samples, 0), Round(4 * samples, 0)]
    if samples is not None:
        most = max(samples, min(_EVALUATED_PER_SAMPLE * samples, int(_ROUNDS[-1][1] / work)))
        # With fewer draws than variables, an average would have no curvature to go by.
        fewest = min(4 * sum(variable.size for variable in pilot.variables), 4 * _ENTRIES // work)
        return [Round(max(samples // _REPLICATES, fewest), n) for n in (most // 8, most)]
    first = int(np.clip(_ENTRIES // work, _FEWEST_DRAWS, _MOST_DRAWS))
    if not cheap:
        return [Round(growth * first, 0) for growth, _ in _ROUNDS]
    solved = [min(growth * first, _MOST_CORRECTED) for growth, _ in _ROUNDS]
    pairs = zip(solved, _ROUNDS, strict=True)
    return [Round(n, max(int(entries / work), _FEWEST_CHUNKS * n)) for n, (_, entries) in pairs]


class Figure(NamedTuple):
    """A confidence interval for something that is zero at a solution, and its two thresholds."""

    low: float
    high: float
    promised: float
    allowed: float

    @classmethod
    def of(cls, interval: Interval, multiples: tuple[int, int], unit: float) -> "Figure":
        return cls(*interval, multiples[0] * unit, multiples[1] * unit)

    @classmethod
    def sure(cls, found: float, allowed: float) -> "Figure":
        return cls(found, found, allowed, allowed)

    @property
    def passes(self) -> bool:
        return self.high <= self.allowed

    @property
    def refutes(self) -> bool:
        return not self.passes and self.low > self.promised


class _Infeasible(Exception):
    """No sample average has a feasible point."""


@dataclass
class _Sampler:
    """Fresh sample averages of one model, around one answer."""

    build: Callable[[int], Instance]
    answer: Values
    scales: Scales
    work: int

    def chunks(self, draws: int, fewest: int) -> tuple[Iterator[Instance], int]:
        """At least `fewest` averages that share about `draws`, and the draws of each."""
        count = max(fewest, -(-draws * self.work // _CHUNK_ENTRIES))
        each = max(draws // count, 1)
        return (self.build(each) for _ in range(count)), each

    def responses(self, size: Round, prices: list[Array]) -> Responses:
        instance = self.build(size.solved)
        if size.evaluated:
            instance = corrected(instance, self.chunks(size.evaluated, 1)[0], self.answer, prices)
        return Responses(instance, self.answer, self.scales)


def check(
    pilot: Responses,
    suspects: list[Values],
    stated: multipliers.Multipliers,
    tol: float,
    sizes: list[Round],
    rng: np.random.Generator,
) -> Report:
    instance, answer, model = pilot.instance, pilot.answer, pilot.instance.model
    fresh = _Sampler(lambda n: Instance(model, n, rng), answer, pilot.scales, instance.work)
    cones = any(limit.sampled and not limit.signs for limit in instance.limits)
    convex = not (pilot.linearized or instance.fields or instance.resolvents or cones)
    try:
        figures = _certain_constraints(pilot, tol) if convex else {}
        for size in sizes:
            figures |= (_by_loss if convex else _by_steps)(fresh, pilot, size, tol)
            refuted = any(figure.refutes for figure in figures.values())
            if refuted or all(figure.passes for figure in figures.values()):
                break
    except _Infeasible:
        return Report(False, wording.route(model), notes=[wording.INFEASIBLE])
    if suspects:
        averages = (fresh.build(sizes[0].solved) for _ in range(_REPLICATES))
        gains = [far_moves.gains(Responses(a, answer, fresh.scales), suspects) for a in averages]
        figures[wording.FAR] = Figure.sure(far_moves.surest(gains), 5 * tol * fresh.scales.stake)
    if stated and not refuted:
        figures[wording.MULTIPLIERS] = _multipliers(fresh, instance, stated, sizes[0], tol, rng)
    route = f"{wording.route(model)}, on {max(size):,} fresh draws"
    return _report(route, figures, [wording.BY_SLOPES] * pilot.linearized)


def _report(route: str, figures: dict[str, Figure], notes: list[str]) -> Report:
    ok = all(figure.passes for figure in figures.values())
    conclusive = ok or any(figure.refutes for figure in figures.values())
    ranges = [
        f"the {name} is between {figure.low:.2g} and {figure.high:.2g}"
        for name, figure in figures.items()
        if figure.low < figure.high
    ]
    if not conclusive:
        ranges.append("this check's own noise hides the verdict. Raise `samples`, or loosen `tol`")
    checks = {name: Check(figure.high, figure.allowed) for name, figure in figures.items()}
    return Report(ok, route, checks, ranges + notes, conclusive)


def _certain_constraints(pilot: Responses, tol: float) -> dict[str, Figure]:
    """A point that breaks these may well cost less than the optimum."""
    limits = [limit for limit in pilot.instance.limits if not limit.sampled]
    alone = Responses(pilot.instance.but(costs=[], limits=limits), pilot.answer, pilot.scales)
    if (nearest := alone.step()) is None:
        raise _Infeasible
    distance = size_of(pilot.scales.moves(pilot.answer, nearest))
    return {wording.DISTANCE: Figure.sure(distance, _STEP[1] * tol)}


def _by_loss(fresh: _Sampler, pilot: Responses, size: Round, tol: float) -> dict[str, Figure]:
    """CVXPY can state every cost, so its optimum is a rival, and bounds the loss."""
    instance, answer = pilot.instance, fresh.answer
    prices = _no_prices(instance)
    if size.evaluated and any(limit.sampled for limit in instance.limits):
        _, prices = _best(fresh.responses(Round(size.solved, size.evaluated // 8), prices))
    responses = fresh.responses(size, prices)
    rival, prices = _best(responses)
    foreseen = np.inf if rival is None else responses.cost(answer) - responses.cost(rival)
    comparison = _compare(fresh, size, rival or answer, prices, _FEWEST_CHUNKS)
    loss = comparison.loss(foreseen if np.isfinite(foreseen) else np.inf, max(size))
    return _figures(instance, comparison, loss, tol)


def _best(responses: Responses) -> tuple[Values | None, list[Array]]:
    """A player's best response may be unbounded, and so may a program on few draws."""
    rival = responses.best(nearby=False)[1] if responses.instance.model.kind == "program" else None
    rival = rival or responses.best(nearby=True)[1]
    return rival, responses.prices() if rival else _no_prices(responses.instance)


def _by_steps(fresh: _Sampler, pilot: Responses, size: Round, tol: float) -> dict[str, Figure]:
    instance = pilot.instance
    step, rival, prices = _steps(fresh, instance, size)
    figures = {wording.STEP: Figure.of(step, _STEP, tol)}
    if not instance.costs and not any(limit.sampled for limit in instance.limits):
        return figures
    comparison = _compare(fresh, size, rival, prices, _REPLICATES)
    has_loss = not instance.fields and not instance.resolvents
    return figures | _figures(instance, comparison, comparison.loss() if has_loss else None, tol)


def _steps(fresh: _Sampler, like: Instance, size: Round) -> tuple[Interval, Values, list[Array]]:
    """Independent sample averages each take a proximal step: its length, its end, its prices."""
    # Draws that nothing corrects are dear, and the replicates share them.
    solved = size.solved if size.evaluated else max(size.solved // _REPLICATES, _FEWEST_DRAWS // 4)
    part = Round(solved, size.evaluated // _REPLICATES)
    steps, prices, all_prices = [], _no_prices(like), []
    for _ in range(_REPLICATES):
        responses = fresh.responses(part, prices)
        if (step := responses.step()) is not None:
            steps.append(step)
            all_prices.append(responses.prices())
            prices = [np.mean(each, axis=0) for each in zip(*all_prices, strict=True)]
    if not steps:
        raise _Infeasible
    if len(steps) < _REPLICATES // 2:
        raise NoReference("most sample averages have no feasible point. Raise `samples`")
    moves = [fresh.scales.moves(fresh.answer, step) for step in steps]
    found = size_of(np.mean(moves, axis=0))
    noise = _noise(np.std(moves, axis=0, ddof=1) / np.sqrt(len(moves)))
    end = {key: np.mean([step[key] for step in steps], axis=0) for key in fresh.answer}
    return Interval(max(found - noise, 0.0), found + noise), end, prices


def _noise(errors: Array) -> float:
    """Four standard errors for one entry. The size of many varies less, but may be biased."""
    entries = (errors**2).sum() ** 2 / (errors**4).sum() if errors.max() > 1e-30 else 1.0
    return float(2.5 + 1.5 / np.sqrt(entries)) * size_of(errors)


def _compare(
    fresh: _Sampler, size: Round, rival: Values, prices: list[Array], fewest: int
) -> Comparison:
    chunks, each = fresh.chunks(max(size.evaluated // 2, size.solved), fewest)
    shares = _SHARES if size.evaluated else _SHARES[:1]
    return Comparison(chunks, each, fresh.answer, rival, prices, shares)


def _figures(
    instance: Instance, comparison: Comparison, loss: Interval | None, tol: float
) -> dict[str, Figure]:
    figures = {}
    # With no cost, any feasible point is a solution.
    if loss is not None and any(cost.expr.variables() for cost in instance.costs):
        # Both sides of a saddle have the same value.
        size = comparison.size / (2 if instance.model.kind == "saddle" else 1)
        # Only noise earns the wider allowance: a loss that is surely above the promise has none.
        figure = Figure.of(loss, _LOSS, tol * size)
        allowed = min(figure.allowed, _SIZE_ERROR * figure.promised + loss.high - loss.low)
        figures[wording.loss(instance.model)] = figure._replace(allowed=allowed)
    if (miss := comparison.miss()) is not None:
        figures[wording.MISS] = Figure.of(miss, _MISS, tol)
    return figures


def _multipliers(
    fresh: _Sampler,
    pilot: Instance,
    stated: multipliers.Multipliers,
    size: Round,
    tol: float,
    rng: np.random.Generator,
) -> Figure:
    """A solve promises no accuracy for them, so only the error that is sure counts."""
    lagrangian = multipliers.priced(pilot, stated)
    scales = Scales.at(lagrangian, fresh.answer, rng)
    priced = _Sampler(
        lambda n: multipliers.priced(fresh.build(n), stated), fresh.answer, scales, fresh.work
    )
    few = Round(max(size.solved // 4, _FEWEST_DRAWS), size.evaluated // 2)
    slack = multipliers.paid_for_slack(pilot, fresh.answer, stated) / scales.stake
    return Figure.sure(max(_steps(priced, lagrangian, few)[0].low, slack), _LOSS[1] * tol)


def _no_prices(instance: Instance) -> list[Array]:
    return [np.zeros(limit.original.expr.shape if limit.signs else ()) for limit in instance.limits]
