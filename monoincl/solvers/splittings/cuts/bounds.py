"""What a sample's lower bound says about a point.

Over all scenarios, the gap between the bounds is the regret itself. On a fresh sample, its mean is
at least the regret (Mak, Morton and Wood, 1999), and its error is that of the difference between
the point and the sample's own minimizer (Bayraksan and Morton, 2006).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.splittings.cuts.box_step import BoxStep, Visited

# A sample is this many independent stratified sets, whose scatter gives its errors.
REPLICATES = 8
_ONE_SIDED, _TWO_SIDED = special.stdtrit(REPLICATES - 1, [0.95, 0.975])
_NORMAL = special.ndtri(0.975)
# An event that n draws have not shown has a probability below this over n, with 95% confidence.
UNSEEN = 3


def terms(search: BoxStep, visited: Visited) -> float:
    """The size of the terms that sum to the cost, without its constant."""
    certain, point = search.master.program.certain, visited.seen.point
    point = point * ~certain.is_dual
    linear = np.abs(point * mx.finite_part(certain.V(point))).sum()
    size = linear + search.sample.weights @ np.abs(visited.seen.outcomes[:, 0])
    return float(max(size, settings.ZERO_VALUE * search.units.functions[0]))


def value_size(search: BoxStep, visited: Visited) -> float:
    """Of a sampled value: itself, clipped to a range around one draw's standard deviation."""
    deviation = float((visited.seen.outcomes @ np.append(1.0, _prices(search))).std())
    size = np.clip(abs(visited.cost), settings.ZERO_SAMPLED_VALUE * deviation, deviation)
    return float(max(size, settings.ZERO_VALUE * terms(search, visited)))


def _prices(search: BoxStep) -> Array:
    """Those of the sampled constraints, which make their scatter a part of the value's."""
    model, duals = search.bound or search.latest, search.sample.parts.duals
    return np.zeros(duals.size) if model is None else np.abs(model.point[duals])


def unproved(search: BoxStep, visited: Visited) -> Answer:
    """The point with the model's multipliers, and its value on the sample."""
    model, point = search.bound or search.latest, visited.seen.point
    element = np.zeros(point.size)
    if model is not None:
        point = np.where(search.master.program.certain.is_dual, model.point, point)
        element = model.element
    value = float(search.sample.weights @ visited.seen.outcomes[:, 0])
    error = visited.seen.outcomes[:, 0].std() / np.sqrt(search.sample.count)
    return Answer(point, element, 1.0, value, error, settled=False)


def exact(search: BoxStep, *, settled: bool) -> Answer:
    assert search.best is not None
    best, size = search.best, terms(search, search.best)
    return replace(
        unproved(search, best),
        residual=min(search.gap / size, 1.0),
        value_error=0.0,
        errors=np.zeros((1, best.seen.point.size)).copy,
        regret=search.gap if search.gap < np.inf else np.nan,
        value_size=max(abs(best.cost), settings.ZERO_VALUE * size),
        settled=settled,
    )


def sampled(search: BoxStep, candidate: Visited, draws: int) -> Answer:
    """For a candidate that was found from `draws` other draws, before this sample was taken."""
    assert search.best is not None and search.bound is not None
    outcomes, prices = candidate.seen.outcomes, _prices(search)
    weights = np.append(1.0, prices)
    gap = max(candidate.cost + prices @ candidate.excess - search.bound.value, 0.0)
    gap += _ONE_SIDED * _error((outcomes - search.best.seen.outcomes) @ weights)
    doubts = _ONE_SIDED * _error(outcomes[:, 1:])
    # A miss counts at its price, which the Lagrangian holds already. Slack is a loss beyond that.
    regret = float(gap + prices @ np.maximum(doubts - candidate.excess, 0.0))
    # Where both samples end at one vertex, the gap and its error are zero. One more draw could
    # still have told them apart.
    regret += value_size(search, candidate) / search.sample.count
    unseen = UNSEEN / min(draws, search.sample.count)
    return replace(
        unproved(search, candidate),
        residual=max(regret / terms(search, candidate), unseen),
        value_error=_value_error(outcomes @ weights),
        value_bias=regret + prices @ np.abs(candidate.excess),
        regret=regret,
        value_size=value_size(search, candidate),
        miss=float(((candidate.excess + doubts) / _limits(search, outcomes)).max(initial=0.0)),
        settled=True,
    )


def improved(search: BoxStep, answer: Answer, old: Visited, new: Visited) -> Answer:
    """A point that beats an earlier answer on fresh draws inherits its bound."""
    outcomes = new.seen.outcomes[:, 0]
    rise = new.cost - old.cost + _ONE_SIDED * _error(outcomes - old.seen.outcomes[:, 0])
    regret = answer.regret + max(float(rise), 0.0)
    return replace(
        answer,
        point=np.where(search.master.program.certain.is_dual, answer.point, new.seen.point),
        sampled_value=float(outcomes.mean()),
        value_error=_value_error(outcomes),
        value_bias=regret,
        regret=regret,
        settled=False,
    )


def _error(outcomes: Array) -> Array:
    means = np.array([part.mean(axis=0) for part in np.split(outcomes, REPLICATES)])
    return means.std(axis=0, ddof=1) / np.sqrt(REPLICATES)


def _value_error(outcomes: Array) -> float:
    """Widened, so that the normal interval is Student's."""
    return float(_TWO_SIDED * _error(outcomes)) / _NORMAL


def _limits(search: BoxStep, outcomes: Array) -> Array:
    """Those of the sampled constraints. For one that stands for zero, the scatter of its draws."""
    certain, deviations = search.master.program.certain, outcomes[:, 1:].std(axis=0)
    origin = np.clip(0.0, *certain.T.domain)
    limits = np.abs(mx.finite_part(certain.V(origin)))[search.sample.parts.duals]
    limits = np.where(limits > settings.ZERO_SAMPLED_VALUE * deviations, limits, deviations)
    return np.maximum(limits, settings.ZERO_VALUE * search.units.functions[1:])
