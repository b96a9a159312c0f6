"""The relative residual.

For x and t in ``T(x)``, each row of ``r = V(x) + t`` is set against the sizes of the terms that
sum to it, and ``Σ|x r|``, which bounds the gap, against the same sum of those terms. Neither
ratio has a unit or depends on a method's step.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import starts_of
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.implied_sizes import curved_blocks, implied_sizes
from monoincl.solvers.scaling import Data, Scaling, from_jacobian, from_probes

_COMPUTED_ZERO = 1e-12


class Exact(Protocol):
    size: int
    affine: bool
    is_dual: Array
    T: BlockResolvent

    def V(self, point: Array, /) -> Array: ...
    def jacobian(self, point: Array) -> Matrix: ...
    def magnitude(self, point: Array) -> Array: ...
    def evaluation_cost(self) -> float: ...


@dataclass
class Candidate:
    """`element` is in ``T(point)``, and `value` is ``V(point)``."""

    point: Array
    element: Array
    value: Array
    residual: float = np.inf
    excess: float = 1.0  # the worst miss by measures that no large entry softens, at most 1


def backward(model: Exact, argument: Array, steps: Array) -> Candidate:
    point = model.T(argument, steps)
    return Candidate(point, (argument - point) / steps, model.V(point))


class LocalScale:
    """The units and the sizes of a model's terms near `center`."""

    def __init__(self, model: Exact, center: Array, known: "LocalScale | None" = None) -> None:
        self.model, self.center = model, center
        self.jacobian: Matrix | None
        try:
            self.jacobian = mx.finite_part(model.jacobian(center))
            self._absolute = abs(self.jacobian)
        except mx.TooDense:
            self.jacobian = None
        self._forces = self._without_rounding(mx.finite_part(model.magnitude(center)))
        self._first_center: Array = center if known is None else known._first_center
        self._at_zero: Array = self._forces
        if known is not None:
            self._at_zero = known._at_zero
        elif center.any() and not model.affine:
            self._at_zero = mx.finite_part(model.magnitude(np.clip(0.0, *model.T.domain)))

    def _without_rounding(self, forces: Array) -> Array:
        """A right-hand side such as 1e-16, beside bounds of ordinary size, is a zero that was
        computed. Taken for data, it would set the scale of the whole model."""
        sizes = self.model.T.sizes * ~self.model.is_dual
        suspects = self.model.is_dual & (forces > 0)
        if self.jacobian is None or not sizes.any() or not suspects.any():
            return forces
        ordinary = min(float(np.median(sizes[sizes > 0])), 10.0) * mx.row_maxima(self._absolute)
        return forces * ~(suspects & (forces < _COMPUTED_ZERO * ordinary))

    @cached_property
    def scaling(self) -> Scaling:
        T, value = self.model.T, mx.finite_part(self.model.V(self.center))
        data = Data(
            self._forces + T.slopes, T.sizes, self._pushed(self.center, value), self.model.is_dual
        )
        found = self._scaled(data)
        if blocks := curved_blocks(T):
            sizes, slopes = implied_sizes(blocks, self.center, value, found, data)
            slopes *= T.slopes == 0
            if sizes.any() or slopes.any():
                return self._scaled(
                    replace(data, forces=data.forces + slopes, hints=data.hints + sizes)
                )
        return found

    def _scaled(self, data: Data) -> Scaling:
        if self.jacobian is None:
            return from_probes(self._response, data, self.model.T.shared_steps)
        return from_jacobian(self._absolute, data, self.model.T)

    def _pushed(self, point: Array, value: Array) -> Array:
        lower, upper = self.model.T.domain
        return ((point <= lower) & (value > 0)) | ((point >= upper) & (value < 0))

    @property
    def units(self) -> Array:
        return self.scaling.units

    def size(self, point: Array) -> float:
        """The scaled size of a point. A solution at zero is judged by the size of the start."""
        typical = self.scaling.typical if self._has_data else _rms(self._first_center / self.units)
        return max(_rms(point / self.units), 1e-3 * (typical or 1.0))

    @cached_property
    def _least(self) -> float:
        """The size that counts as zero. One huge datum must not make the others negligible."""
        size = self.size(np.zeros(self.model.size))
        return float(np.clip(self.scaling.smallest, 1e-9 * size, size)) if self._has_data else size

    @cached_property
    def _has_data(self) -> bool:
        return bool(self._constants.any() or self.model.T.sizes.any())

    @cached_property
    def _constants(self) -> Array:
        """For each row, the size of the terms that do not vanish with the point."""
        return self._at_zero + self.model.T.slopes

    def _response(self, sizes: Array) -> Array:
        rng, (lower, upper) = np.random.default_rng(0), self.model.T.domain
        width = 1.0 if self.model.affine else 1e-2
        base, squares = self.model.V(self.center), np.zeros(sizes.size)
        for _ in range(3):
            move = width * sizes * rng.standard_normal(sizes.size)
            move[(self.center + move < lower) | (self.center + move > upper)] *= -1
            squares += (
                mx.finite_part(self.model.V(np.clip(self.center + move, lower, upper)) - base) ** 2
            )
        return np.sqrt(squares / 3) / width

    @cached_property
    def _probed_rows(self) -> Array:
        return self._response(self.reach(self.center))

    def reach(self, point: Array) -> Array:
        """Each entry's size, with a floor for those near zero."""
        return np.abs(point) + 0.01 * self.size(point) * self.units

    def rows(self, point: Array, element: Array) -> tuple[Array, Array]:
        """For each row, the size of the terms that are not linear, and of all terms."""
        forces = self._forces if self.model.affine else self.model.magnitude(point)
        plain = forces + np.abs(element)
        floors = 0.01 * max(_rms(point / self.units), self._least) * self.units
        # The multiplier of a slack constraint is known to be zero, however large others are.
        floors[self.model.is_dual & (point == 0) & (element != 0)] *= 1e-8
        linear = (
            self._probed_rows
            if self.jacobian is None
            else self._absolute @ (np.abs(point) + floors)
        )
        whole = plain + linear
        # A row's entry of T may be a difference of terms as large as those of its group.
        lower, upper = self.model.T.domain
        for at, starts, sizes in self._groups:
            free = (lower[at] < point[at]) & (point[at] < upper[at])
            means = np.add.reduceat(whole[at] * self.units[at] * free, starts)
            means /= np.maximum(np.add.reduceat(free, starts, dtype=float), 1)
            share = 0.01 * np.repeat(means, sizes) / self.units[at]
            capped = np.clip(100 * whole[at], 1e-4 * share, share)
            whole[at] += np.where(self._constants[at] > 0, capped, share)
        return plain, whole

    @cached_property
    def _groups(self) -> list[tuple[Array, Array, Array]]:
        blocks = [(at, part.groups) for at, part in self.model.T.others]
        return [(at, starts_of(sizes), sizes) for at, sizes in blocks if sizes.max() > 1]

    def judge(self, candidate: Candidate) -> float:
        """Sets the residual. On the box, the element is first replaced by the best one."""
        point, pushed = candidate.point, self._pushed(candidate.point, candidate.value)
        candidate.element = np.where(
            self.model.T.in_box, -candidate.value * pushed, candidate.element
        )
        candidate.residual, candidate.excess = self._measures(
            point, candidate.element, candidate.value + candidate.element
        )
        return candidate.residual

    def _measures(self, point: Array, element: Array, residual: Array) -> tuple[float, float]:
        plain, whole = self.rows(point, element)
        # An element of T that comes from a resolvent carries the rounding error of the point.
        rounding = 4e-15 * min(self.size(point), 1e3 * self.scaling.largest) / self.units
        # Where the row has terms of its own to go by, poor units must not widen that allowance.
        own = whole - np.abs(element) + self._constants
        rounding = np.where(own > 0, np.minimum(rounding, 1e-12 * own), rounding)
        residual = np.maximum(np.abs(residual) - rounding * ~self.model.T.in_box, 0.0)
        relative, sizes = residual / np.maximum(whole, 1e-300), np.abs(point)
        # Linear terms count only up to the constants, or a point that runs off would look right.
        terms = sizes @ (plain - np.abs(element) + np.minimum(whole - plain, self._forced))
        works = np.abs(np.bincount(self._group_labels, point * element, point.size))
        terms += works.sum()
        floor, beyond = (1e-2 * self._least) ** 2, np.maximum(residual - 1e-15 * whole, 0)
        gap, is_dual = sizes @ residual / (terms + floor), self.model.is_dual
        missed = np.maximum(sizes, self.prices) @ (beyond * is_dual)
        worth = works.sum() + floor + (self._dual_work(point) if missed else 0.0)
        violation = missed / (worth + 1e-8 * terms) / 50
        drift = self._drift(point, (own == 0) & ~self.model.T.in_box) / 100
        measures = np.array([_rms(relative), relative.max() / 100, gap, violation, drift])
        if not np.isfinite(measures).all():
            return np.inf, 1.0
        excess = max((beyond * self._inverse_constants).max(), missed / worth / 50)
        return float(measures.max()), float(min(excess, 1.0))

    def work(self, point: Array, element: Array) -> tuple[float, float]:
        """The sizes of the terms that sum to ``⟨x, V(x) + t⟩``: the cost's own, and all."""
        whole = float(np.abs(point) @ self.rows(point, element)[1]) + (1e-2 * self._least) ** 2
        sizes = self.reach(point) * ~self.model.is_dual
        linear = self._probed_rows if self.jacobian is None else self._absolute @ sizes
        penalties = (self.prices * self.model.is_dual) @ self.rows(point, 0 * element)[1]
        return float(sizes @ (self._constants + linear) + penalties) or whole, whole

    def _drift(self, point: Array, bare: Array) -> float:
        """Where ``V`` has no term, a short step may lose ``T`` in rounding. A long one cannot."""
        if not bare.any() or not self.model.T.closed_form:
            return 0.0
        moved = self.model.T(point, 1e40 * self.units**2) - point
        return float((np.abs(moved) / self.reach(point))[bare].max())

    def _dual_work(self, point: Array) -> float:
        """What the multipliers are worth. It does not grow with a level common to the data."""
        duals = point * self.model.is_dual
        if self.jacobian is None:
            force = self.model.V(point) - self.model.V(point - duals)
        else:
            force = self.jacobian @ duals
        # How far the force bends a curved cost: it may do no work, as when it projects onto a cone.
        bend = np.minimum(np.abs(force) * self._compliance, np.abs(point - duals))
        return float(abs(force @ (point - duals)) + np.abs(force) @ bend)

    @cached_property
    def _compliance(self) -> Array:
        if self.jacobian is None:
            return self.units**2
        curvature = self._absolute.diagonal()
        return (curvature > 0) / np.maximum(curvature, 1e-200)

    @cached_property
    def prices(self) -> Array:
        """A penalty charges its full slope for a miss, whatever its multiplier is now."""
        return mx.finite_part(np.abs(self.model.T.domain).max(axis=0))

    @cached_property
    def _forced(self) -> Array:
        """For each row, its terms at the point nearest zero that ``T`` allows."""
        nearest = np.abs(self.model.T(np.zeros(self.model.size), 1e-12 * self.units**2))
        return self._at_zero + (
            self._response(nearest) if self.jacobian is None else self._absolute @ nearest
        )

    @cached_property
    def _group_labels(self) -> Array:
        labels = np.arange(self.model.size)
        for at, starts, sizes in self._groups:
            labels[at] = np.repeat(at[starts], sizes)
        return labels

    @cached_property
    def _inverse_constants(self) -> Array:
        above_noise = self._constants * self.units > 1e-13 * self.scaling.typical
        return above_noise / np.maximum(self._constants, 1e-200)


def _rms(values: Array) -> float:
    return float(np.sqrt(values @ values / values.size))
