"""The sizes that make a check's figures free of units: of each entry, and of the forces on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.reference.copies import bounds
from monoincl.bridge.reference.values import NoReference, Point, masks_of
from monoincl.bridge.trees import Expression
from monoincl.diagnostics.verification.instance import Cost, Field, Instance, summands
from monoincl.numerics.matrices import Array

Values = dict[int, Array]
# Each term's slope at a point, along a direction.
Slopes = Callable[[Values, Values], Array]

_PROBES, _STRIDE, _NUDGE = 5, 0.25, 1e-4


@dataclass
class Scales:
    """Moving an entry by its `reach` changes a cost by about its `force`."""

    reach: Values
    force: Values

    @classmethod
    def at(cls, instance: Instance, answer: Values, rng: np.random.Generator) -> "Scales":
        everything = np.concatenate([value.ravel() for value in answer.values()])
        floor = 0.01 * max(rms(everything), _length_in_data(instance, answer, rng))
        reach = {k: np.maximum(np.abs(v), max(rms(v), floor)) for k, v in answer.items()}
        prober = _Prober(instance, answer, reach, rng)
        force = {key: np.zeros(value.shape) for key, value in answer.items()}
        for term in [*instance.costs, *instance.fields]:
            masks, size = prober.force_of(term)
            for key, mask in masks.items():
                force[key] = force[key] + size * mask
        forces = np.concatenate([value.ravel() for value in force.values()])
        common = rms(forces[forces > 0]) if forces.any() else 1.0
        # Players who share no constraint may each count their costs in a unit of their own.
        apart = instance.is_separable
        return cls(reach, {k: np.where((f > 0) & apart, f, common) for k, f in force.items()})


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _length_in_data(instance: Instance, answer: Values, rng: np.random.Generator) -> float:
    """The least move that an affine part's offset stands for. It sizes a solution at zero.

    An inequality may be far from tight, so it can only shorten the length.
    """
    origin = Point({key: np.zeros(value.shape) for key, value in answer.items()})
    moved = Point({key: rng.normal(size=value.shape) for key, value in answer.items()})

    def lengths(parts: list[Expression]) -> list[float]:
        pairs = [(rms(origin(part)), rms(moved(part) - origin(part))) for part in parts]
        return [offset / slope for offset, slope in pairs if 0 < offset < np.inf and slope > 0]

    fields = [field.expr for field in instance.fields if field.expr is not None]
    firm = [field for field in fields if field.is_affine()]
    for node in trees.bottom_up([*fields, *(cost.expr for cost in instance.costs)]):
        if not trees.is_sealed(node) and "AffAtom" not in trees.kinds(node):
            firm += [arg for arg in node.args if arg.variables() and arg.is_affine()]
    loose = []
    for limit in instance.limits:
        kind = type(limit.original).__name__
        if kind in ("Equality", "Inequality") and all(arg.is_affine() for arg in limit.args):
            (firm if kind == "Equality" else loose).append(limit.args[0] - limit.args[1])
    return min([*(lengths(firm) or [1.0]), *lengths(loose)])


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
        self.moved = [[self._moved(*attempt) for _ in range(_PROBES)] for attempt in self.attempts]

    def _moved(self, sizes: Values, stride: float) -> Values:
        moved = {}
        for key, value in self.answer.items():
            move = stride * sizes[key] * self.rng.choice([-1, 1], value.shape)
            lower, upper = self.bounds[key]
            inward = np.where((value + move < lower) | (value + move > upper), -move, move)
            moved[key] = np.clip(value + inward, lower, upper)
        return moved

    def force_of(self, term: Cost | Field) -> tuple[Values, float]:
        """The entries that it acts on, and its typical force on one."""
        if isinstance(term, Field):
            masks = masks_of([term.target])
            return masks, self._size(partial(_field_slopes, term), masks)
        masks = term.own or {v.id: np.ones(v.shape, dtype=bool) for v in term.expr.variables()}
        parts = [part for _, part in summands(term.expr) if part.variables()]
        return masks, self._size(partial(_cost_slopes, parts), masks) if parts else 0.0

    def _size(self, slopes: Slopes, masks: Values) -> float:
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
                probes.append(np.abs(here) + np.abs(there - here) / stride)
            found = np.where(np.isfinite(found), found, np.sqrt(np.mean(np.square(probes), axis=0)))
            if np.isfinite(found).all():
                break
        return float(found[np.isfinite(found)].sum() / np.sqrt(count))


def _cost_slopes(parts: list[Expression], point: Values, direction: Values) -> Array:
    ahead, behind = (
        Point(point | {key: point[key] + step * move for key, move in direction.items()})
        for step in (_NUDGE, -_NUDGE)
    )
    return np.array([(ahead(part) - behind(part)).item() for part in parts]) / (2 * _NUDGE)


def _field_slopes(field: Field, point: Values, direction: Values) -> Array:
    move = Point(direction)(field.target)
    return np.array([np.sum(term * move) for term in field.terms(Point(point))])
