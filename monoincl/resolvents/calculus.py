"""New resolvents from old: conjugate, shift and scale, add a square, add bounds, join."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Interval, Polyhedron, Resolvent


@dataclass(frozen=True)
class Derived(Resolvent):
    inner: Resolvent

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def groups(self) -> Array:
        return self.inner.groups

    @property
    def one_step_per_group(self) -> bool:
        return self.inner.one_step_per_group


@dataclass(frozen=True)
class Conjugate(Derived):
    """``T^-1``, by Moreau's identity. For a function, this is the conjugate's subdifferential."""

    title: str = ""

    @property
    def name(self) -> str:
        return self.title or f"conjugate of {self.inner.name}"

    def __call__(self, point: Array, step: Array) -> Array:
        scaled = point / step
        # In this order, an entry that the inner resolvent leaves alone comes out exactly zero.
        return step * (scaled - self.inner(scaled, 1 / step))

    def domain(self) -> Interval:
        return self.inner.range()

    def range(self) -> Interval:
        return self.inner.domain()

    def inverse(self) -> Resolvent:
        return self.inner

    def jacobian(self, point: Array, step: Array) -> Matrix:
        inner = self.inner.jacobian(point / step, 1 / step)
        return mx.add_diagonal(mx.scale_both(inner, -step, 1 / step), np.ones(point.size))


def conjugate(resolvent: Resolvent) -> Resolvent:
    return resolvent.inverse() or Conjugate(resolvent)


@dataclass(frozen=True)
class Shifted(Derived):
    """``x ↦ g(scale x + shift)``. The scale's size is constant where the step must be."""

    scale: Array
    shift: Array

    def __call__(self, point: Array, step: Array) -> Array:
        moved = self.inner(self.scale * point + self.shift, self.scale**2 * step)
        return (moved - self.shift) / self.scale

    def domain(self) -> Interval:
        return self._preimage(self.inner.domain())

    def range(self) -> Interval:
        lower, upper = (side * self.scale for side in self.inner.range())
        return np.minimum(lower, upper), np.maximum(lower, upper)

    def polyhedron(self) -> Polyhedron | None:
        inner = self.inner.polyhedron()
        if inner is None:
            return None
        rows = mx.scale_both(inner.rows, np.ones(inner.offset.size), self.scale)
        offset = inner.offset - inner.rows @ self.shift
        return Polyhedron(self._preimage(inner.bounds), rows, offset, inner.dual_bounds)

    def jacobian(self, point: Array, step: Array) -> Matrix:
        inner = self.inner.jacobian(self.scale * point + self.shift, self.scale**2 * step)
        return mx.scale_both(inner, 1 / self.scale, self.scale)

    def _preimage(self, interval: Interval) -> Interval:
        lower, upper = ((side - self.shift) / self.scale for side in interval)
        return np.minimum(lower, upper), np.maximum(lower, upper)


def shifted(resolvent: Resolvent, scale: Array, shift: Array) -> Resolvent:
    plain = np.allclose(scale, 1, rtol=1e-15, atol=0) and not shift.any()
    return resolvent if plain else Shifted(resolvent, scale, shift)


@dataclass(frozen=True)
class PlusSquares(Derived):
    """``g(x) + sum(weights x²) / 2``. With the 1-norm for g, this is the elastic net."""

    weights: Array

    @property
    def name(self) -> str:
        known = {"1-norm": "elastic net", "free": "squares"}
        return known.get(self.inner.name, f"{self.inner.name} plus squares")

    def __post_init__(self) -> None:
        vars(self).update(strong_monotonicity=float(self.weights.min()))

    def __call__(self, point: Array, step: Array) -> Array:
        shrink = 1 / (1 + step * self.weights)
        return self.inner(point * shrink, step * shrink)

    def domain(self) -> Interval:
        return self.inner.domain()

    def jacobian(self, point: Array, step: Array) -> Matrix:
        shrink = 1 / (1 + step * self.weights)
        inner = self.inner.jacobian(point * shrink, step * shrink)
        return mx.scale_both(inner, np.ones(point.size), shrink)


@dataclass(frozen=True)
class Bounded(Derived):
    """A separable function plus a box: in one dimension, clip the unconstrained minimizer."""

    lower: Array
    upper: Array

    @property
    def name(self) -> str:
        return f"{self.inner.name} on a box"

    def __call__(self, point: Array, step: Array) -> Array:
        return np.clip(self.inner(point, step), self.lower, self.upper)

    def domain(self) -> Interval:
        return self._within(self.inner.domain())

    def range(self) -> Interval:
        lower, upper = self.inner.range()
        return (
            np.where(np.isfinite(self.lower), -np.inf, lower),
            np.where(np.isfinite(self.upper), np.inf, upper),
        )

    def polyhedron(self) -> Polyhedron | None:
        inner = self.inner.polyhedron()
        return inner and dataclasses.replace(inner, bounds=self._within(inner.bounds))

    def jacobian(self, point: Array, step: Array) -> Matrix:
        free = self.inner(point, step)
        inside = (self.lower < free) & (free < self.upper)
        return mx.scale_rows(self.inner.jacobian(point, step), inside.astype(float))

    def _within(self, interval: Interval) -> Interval:
        return np.maximum(interval[0], self.lower), np.minimum(interval[1], self.upper)


def innermost(resolvent: Resolvent) -> Resolvent:
    while isinstance(resolvent, Derived):
        resolvent = resolvent.inner
    return resolvent


def kind(resolvent: Resolvent) -> Hashable:
    """Equal for resolvents that `join` can merge."""
    if not resolvent.joins:
        return id(resolvent)
    fields = (value for value in _fields(resolvent).values() if not isinstance(value, np.ndarray))
    return type(resolvent).__name__, *(kind(v) if isinstance(v, Resolvent) else v for v in fields)


def identity(resolvent: Resolvent) -> Hashable:
    """Equal for resolvents of the same operator."""
    fields = _fields(resolvent).values()
    arrays = [value.tobytes() for value in fields if isinstance(value, np.ndarray)]
    inner = [identity(value) for value in fields if isinstance(value, Resolvent)]
    return kind(resolvent), *arrays, *inner


def join(resolvents: Sequence[Resolvent]) -> Resolvent:
    """One resolvent for the product of several of one kind."""
    if len(resolvents) == 1:
        return resolvents[0]
    merged = _fields(resolvents[0])
    for name, first in merged.items():
        values = [getattr(resolvent, name) for resolvent in resolvents]
        if isinstance(first, Resolvent):
            merged[name] = join(values)
        elif isinstance(first, np.ndarray):
            merged[name] = np.concatenate(values)
    return type(resolvents[0])(**merged)


def _fields(resolvent: Any) -> dict[str, Any]:
    return {field.name: getattr(resolvent, field.name) for field in dataclasses.fields(resolvent)}
