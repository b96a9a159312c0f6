"""The answer against a rival point, on draws that neither has seen."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from monoincl.bridge.reference.values import NoReference, Point
from monoincl.diagnostics.verification.instance import Instance, Limit, Masks, summands
from monoincl.diagnostics.verification.lengths import Values
from monoincl.numerics.matrices import Array

# Standard errors to either side. A verdict is tried up to three times, on estimated errors.
CONFIDENCE = 3.0
# A value is sized by no less than this share of one draw's standard deviation.
_LEAST_SIZE = 1 / 20
# A tight constraint passes on far more noise than the value is large, so less of that counts.
_LEAST_PASSED_ON = 1 / 200


class Interval(NamedTuple):
    low: float
    high: float


class Comparison:
    """Each of `chunks` is an independent sample average of `draws` draws.

    The rival need not be feasible: constraints count at their `prices`. The points at `shares` of
    the way to it are tried, since a model from few draws may overshoot.
    """

    def __init__(
        self,
        chunks: Iterable[Instance],
        draws: int,
        answer: Values,
        rival: Values,
        prices: list[Array],
        shares: tuple[float, ...],
    ) -> None:
        self._draws, self._prices = draws, prices
        ends = [{k: x + share * (rival[k] - x) for k, x in answer.items()} for share in shares]
        costs, gains, rows, paid = [], [], [], []
        for chunk in chunks:
            here = Point(answer)
            costs.append([here(cost.expr).item() for cost in chunk.costs])
            rows.append([limit.rows(here) if limit.signs else 0.0 for limit in chunk.limits])
            start = self._terms(chunk, here, {})
            terms = [self._terms(chunk, Point(end), answer) for end in ends]
            gains.append([start.sum() - each.sum() for each in terms])
            paid.append([each[1:] for each in terms])
            self._limits = chunk.limits
        self._costs, self._gains = np.array(costs), np.array(gains)
        self._slack_of_rivals = np.maximum(-np.mean(paid, axis=0), 0).sum(axis=1)
        self._rows = [np.array(each) for each in zip(*rows, strict=True)]
        self._constants = [_constant_terms(limit, Point(answer)) for limit in self._limits]
        if not np.isfinite(self._costs).all():
            raise NoReference("a cost is not finite at the answer, for some draws")

    def _terms(self, chunk: Instance, point: Point, held: Values) -> Array:
        """Of the Lagrangian: the sum of the costs, and then each row at its price.

        A term sees its owner's entries at `point`, and the others at `held`.
        """

        def seen(own: Masks) -> Point:
            if own is None or not held:
                return point
            moved = {k: np.where(mask, point.values[k], held[k]) for k, mask in own.items()}
            return Point(held | moved)

        total = sum(seen(cost.own)(cost.expr).item() for cost in chunk.costs)
        pairs = zip(chunk.limits, self._prices, strict=True)
        paid = [_paid(p, limit.rows(seen(limit.own))).ravel() for limit, p in pairs if p.any()]
        return np.concatenate([[total], *paid])

    @property
    def size(self) -> float:
        """Of the value: clipped to the spread of one draw, so that no constant can dominate it."""
        means = np.abs(self._costs.mean(axis=0))
        spreads = np.std(self._costs - self._costs[0], axis=0, ddof=1) * np.sqrt(self._draws)
        # The noise of a constraint reaches the value through its price.
        passed_on = np.std(self._payments, ddof=1) * np.sqrt(self._draws)
        least, most = _LEAST_SIZE * spreads, np.hypot(spreads, passed_on)
        sizes = np.where(spreads > 0, np.clip(means, least, most), means)
        return float(max(sizes.sum(), _LEAST_PASSED_ON * passed_on))

    @property
    def _payments(self) -> Array:
        pairs = zip(self._prices, self._rows, strict=True)
        each = [_paid(price, rows).reshape(len(rows), -1).sum(axis=1) for price, rows in pairs]
        return sum(each, np.zeros(len(self._costs)))

    def loss(self, foreseen: float = 0.0, draws: int | None = None) -> Interval:
        """What the answer loses, with a missed constraint counted at its price.

        The rival's gain here is the lower end. The gain that was `foreseen` on the `draws` that
        chose it is too high on average (Bayraksan and Morton's single replication): the upper end.
        """
        pairs = zip(self._prices, self._rows, strict=True)
        paid = [_paid(price, rows.mean(axis=0)) for price, rows in pairs]
        missed = sum(np.maximum(each, 0).sum() for each in paid)
        gains, noises = self._gains.mean(axis=0), _noise(self._gains)
        usable, unsure = np.isfinite(gains), float(_noise(self._payments))
        # The prices are estimates, so a rival pays for its misses and earns nothing by its slack.
        saved = gains - self._payments.mean() - self._slack_of_rivals
        low = np.max(saved - noises - unsure, where=usable, initial=0.0)
        if not usable.any():
            return Interval(low, np.inf)
        best = np.argmax(np.where(usable, saved, -np.inf))
        high = max(saved[best] + missed, 0.0) + noises[best] + unsure
        if draws:
            rescaled = np.sqrt(len(self._gains) * self._draws / draws)
            high = max(high, foreseen + missed + rescaled * (noises[usable][0] + unsure))
        return Interval(float(low), float(high))

    def miss(self) -> Interval | None:
        """The worst row of the sampled constraints, relative to its limit."""
        lows, highs = [], []
        for limit, rows, constant in zip(self._limits, self._rows, self._constants, strict=True):
            if not limit.sampled or not limit.signs:
                continue
            mean, noise = rows.mean(axis=0), _noise(rows)
            mean = np.abs(mean) if limit.is_equation else mean
            # A limit of zero says nothing about size, and the spread of one draw stands in.
            size = np.where(constant > 0, constant, rows.std(axis=0) * np.sqrt(self._draws))
            kept = (size > 0) & np.isfinite(size)
            # The worst of many rows is worse by chance.
            wide = noise * np.sqrt(1 + 2 * np.log(mean.size) / CONFIDENCE**2)
            lows.append(np.max((mean - wide) / size, where=kept, initial=0.0))
            highs.append(np.max((mean + noise) / size, where=kept, initial=0.0))
        return Interval(float(np.max(lows)), float(np.max(highs))) if lows else None


def _paid(price: Array, rows: Array) -> Array:
    """A row with an infinite bound has no price."""
    return np.where(price != 0, price * rows, 0.0)


def _noise(chunks: Array) -> Array:
    return CONFIDENCE * np.std(chunks, axis=0, ddof=1) / np.sqrt(len(chunks))


def _constant_terms(limit: Limit, point: Point) -> Array:
    """The size of the limit that the user set, row by row."""
    if not limit.sampled or not limit.signs:
        return np.zeros(())
    fixed = [p for arg in limit.args for _, p in summands(arg) if not p.variables()]
    return np.asarray(sum(np.abs(point(part)) for part in fixed))
