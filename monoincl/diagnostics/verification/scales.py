"""The sizes that make a check's figures free of units: of each entry, and of the forces on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.reference.copies import bounds
from monoincl.bridge.reference.implicit import SecondStages
from monoincl.bridge.reference.values import NoReference, Point, masks_of
from monoincl.bridge.trees import Expression
from monoincl.diagnostics.verification.instance import Cost, Field, Instance, summands
from monoincl.diagnostics.verification.lengths import Values, reach_of, rms
from monoincl.numerics.matrices import Array

# Each term's slope at a point, along a direction.
Slopes = Callable[[Values, Values], Array]

_PROBES, _STRIDE, _NUDGE = 5, 0.25, 1e-4


@dataclass
class Scales:
    """Moving an entry by its `reach` changes a cost by about its `force`.

    `stake` is the size of the terms of a gap: an error of `tol` may cost about `tol` times it.
    """

    reach: Values
    force: Values
    stake: float = 1.0

    @classmethod
    def at(cls, instance: Instance, answer: Values, rng: np.random.Generator) -> "Scales":
        reach = reach_of(instance, answer, rng)
        prober, stake = _Prober(instance, answer, reach, rng), 0.0
        force = {key: np.zeros(value.shape) for key, value in answer.items()}
        terms: list[Cost | Field] = [*instance.costs, *instance.fields]
        for term in terms:
            masks, (slope, bend) = prober.force_of(term)
            for key, mask in masks.items():
                force[key] = force[key] + (slope + bend) * mask
                stake += (slope + _share_of_bend(term) * bend) * mask.sum()
            stake += prober.kinks_of(term) if isinstance(term, Cost) and not instance.sampled else 0
        forces = np.concatenate([value.ravel() for value in force.values()])
        common = rms(forces[forces > 0]) if forces.any() else 1.0
        # Owners who share no constraint may each count their costs in a unit of their own.
        apart = instance.is_separable
        force = {key: np.where((own > 0) & apart, own, common) for key, own in force.items()}
        return cls(reach, force, float(stake) or 1.0)

    def moves(self, start: Values, end: Values) -> Array:
        """Each entry's move, in multiples of its reach."""
        return np.concatenate([np.ravel((end[k] - x) / self.reach[k]) for k, x in start.items()])


def _share_of_bend(term: Cost | Field) -> float:
    """A field's gap is linear in an error. A smooth cost rises by the square of its owner's error,
    but may be linear in another's."""
    return 1.0 if isinstance(term, Field) else _NUDGE if term.own is None else 0.05


class _Prober:
    """A term's force is its slope, and the change of that slope over a stride in all variables."""

    def __init__(
        self, instance: Instance, answer: Values, reach: Values, rng: np.random.Generator
    ) -> None:
        self.answer, self.reach, self.rng = answer, reach, rng
        self.bounds = {variable.id: bounds(variable) for variable in instance.variables}
        # Moves in proportion to each entry keep its sign, which a domain may need.
        sizes = {key: np.abs(value) for key, value in answer.items()}
        self.attempts = [(reach, _STRIDE), (sizes, _STRIDE), (sizes, 0.01)]
        # Each value of a second stage takes a solve.
        nodes = trees.bottom_up([cost.expr for cost in instance.costs])
        count = 2 if any(isinstance(node, SecondStages) for node in nodes) else _PROBES
        self.moved = [[self._moved(*attempt) for _ in range(count)] for attempt in self.attempts]

    def _moved(self, sizes: Values, stride: float) -> Values:
        moved = {}
        for key, value in self.answer.items():
            move = stride * sizes[key] * self.rng.choice([-1, 1], value.shape)
            lower, upper = self.bounds[key]
            inward = np.where((value + move < lower) | (value + move > upper), -move, move)
            moved[key] = np.clip(value + inward, lower, upper)
        return moved

    def force_of(self, term: Cost | Field) -> tuple[Values, Array]:
        """The entries that it acts on, and its typical slope and bend on one."""
        if isinstance(term, Field):
            masks = masks_of([term.target])
            return masks, self._size(partial(_field_slopes, term), masks)
        masks = _owned(term)
        parts = [part for _, part in summands(term.expr) if part.variables()]
        return masks, self._size(partial(_cost_slopes, parts), masks) if parts else np.zeros(2)

    def kinks_of(self, cost: Cost) -> float:
        """The jumps of its slope at the answer, which a central difference misses."""
        parts = [part for _, part in summands(cost.expr) if part.variables()]
        moves = {
            key: _NUDGE * self.reach[key] * mask * self.rng.choice([-1, 1], mask.shape)
            for key, mask in _owned(cost).items()
        }
        ahead, here, behind = (_values(parts, self.answer, moves, step) for step in (1, 0, -1))
        return (
            float(np.nansum(np.abs(ahead + behind - 2 * here), where=np.isfinite(ahead + behind)))
            / _NUDGE
        )

    def _size(self, slopes: Slopes, masks: Values) -> Array:
        count = sum(int(mask.sum()) for mask in masks.values())
        found: Array = np.array(np.nan)
        for (sizes, stride), points in zip(self.attempts, self.moved, strict=True):
            probes = []
            for point in points:
                direction = {
                    key: mask * sizes[key] * self.rng.choice([-1, 1], mask.shape)
                    for key, mask in masks.items()
                }
                here = slopes(self.answer, direction)
                try:
                    there = slopes(point, direction)
                except (ValueError, ArithmeticError, NoReference):
                    there = here * np.nan  # a user's function may refuse a point outside its set
                probes.append([here, (there - here) / stride])
            found = np.where(np.isfinite(found), found, np.sqrt(np.mean(np.square(probes), axis=0)))
            if np.isfinite(found).all():
                break
        return np.sum(found, axis=1, where=np.isfinite(found)) / np.sqrt(count)


def _owned(cost: Cost) -> Values:
    return cost.own or {v.id: np.ones(v.shape, dtype=bool) for v in cost.expr.variables()}


def _values(parts: list[Expression], point: Values, direction: Values, step: float) -> Array:
    moved = Point(point | {key: point[key] + step * move for key, move in direction.items()})
    return np.array([moved(part).item() for part in parts])


def _cost_slopes(parts: list[Expression], point: Values, direction: Values) -> Array:
    ahead, behind = (_values(parts, point, direction, step) for step in (_NUDGE, -_NUDGE))
    return (ahead - behind) / (2 * _NUDGE)


def _field_slopes(field: Field, point: Values, direction: Values) -> Array:
    move = Point(direction)(field.target)
    return np.array([np.sum(term * move) for term in field.terms(Point(point))])
