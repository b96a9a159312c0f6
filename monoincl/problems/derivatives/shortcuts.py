"""Two ways around one compilation for each entry of a large parameter.

Neither suits every model, so each is tested against a plain difference in one random direction.
"""

from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import trees
from monoincl.bridge.constraints import save_multiplier
from monoincl.bridge.reference.values import NoReference, Point, gradient
from monoincl.bridge.trees import Expression
from monoincl.compiler.compiled import CompiledProgram
from monoincl.diagnostics.verification.instance import Instance, Masks
from monoincl.numerics.matrices import Array, Matrix
from monoincl.problems import variants
from monoincl.problems.derivatives.linearization import Linearization

# A hundred times the error of a difference, and below what one wrong entry among many makes.
_AGREEMENT = 1e-4
# Of each entry's size, for a central difference of a gradient.
_NUDGE = 1e-5


class Probe:
    """The plain difference that the shortcuts are tested against."""

    def __init__(self, linear: Linearization) -> None:
        self._linear, sizes = linear, linear.varied.sizes
        self.direction = sizes * np.random.default_rng(0).uniform(1, 2, sizes.size)

    @cached_property
    def change(self) -> Array:
        return self._linear.change(self.direction)


def separable_changes(linear: Linearization, probe: Probe) -> Matrix | None:
    """The change for every entry, if each row reads only one, as for costs, limits and weights.

    Two more differences give the slope in each row, and by their ratio the entry that it reads.
    """
    sizes = linear.varied.sizes
    plain = linear.change(sizes)
    numbered = linear.change(sizes * (1 + np.arange(sizes.size) / sizes.size))
    rows = np.flatnonzero(plain)
    places = np.rint((numbered[rows] / plain[rows] - 1) * sizes.size)
    places = np.clip(np.nan_to_num(places), 0, sizes.size - 1).astype(int)
    changes = sp.csc_array((plain[rows] / sizes[places], (rows, places)), (plain.size, sizes.size))
    scales = np.ones(plain.size)
    scales[: 2 * linear.units.size] = np.concatenate([linear.units, 1 / linear.units])
    errors, found = (
        (each * scales) for each in (changes @ probe.direction - probe.change, probe.change)
    )
    agrees = np.abs(errors) <= _AGREEMENT * (np.abs(found) + 1e-2 * np.abs(found).max())
    return changes if agrees.all() else None


class Lagrangian:
    """The user's costs, fields and constraints, with the parameter as a variable.

    The gradient of an output is the change of this function's gradient in the parameter, as the
    solution and its multipliers move along the adjoint. That misses a parameter inside a kink.
    """

    def __init__(self, linear: Linearization, compiled: CompiledProgram) -> None:
        self._linear, self._compiled, leaf = linear, compiled, linear.varied.leaf
        self._stand_in = cp.Variable(leaf.shape)
        model = variants.with_leaves(compiled._model, {id(leaf): self._stand_in})
        self._instance = Instance(model, 1, np.random.default_rng(0))
        self._values = self._read(linear.point)

    def gradient(self, weights: Array, direct: Array, probe: Probe) -> Array | None:
        """Of ``weights · point``. None where it fails the test, in which `direct` counts too."""
        linear, size = self._linear, self._linear.point.size
        adjoint, on_shift = linear.pulled_back(weights)
        move = np.where(linear.assembly.program.certain.is_dual, -adjoint, adjoint)
        push = -(adjoint @ linear.jacobian + weights)
        forces = np.abs(linear.element) + linear.reach / linear.units**2
        nudge = _NUDGE / (max(np.abs(move / linear.reach).max(), np.abs(push / forces).max()) or 1)
        try:
            ahead, behind = (self._slope(by * move, by * push) for by in (nudge, -nudge))
        except NoReference:
            return None
        found = linear.varied.symmetrized((ahead - behind) / (2 * nudge))
        expected = adjoint @ probe.change[:size] + on_shift @ probe.change[size : 2 * size]
        terms = found * probe.direction
        allowed = _AGREEMENT * np.linalg.norm([terms, direct * probe.direction])
        return found if abs(terms.sum() - expected) <= allowed else None

    def _slope(self, move: Array, push: Array) -> Array:
        linear, instance, held = self._linear, self._instance, self._values
        moved = self._read(linear.point + move)
        normals = linear.assembly.multipliers(linear.point + move, linear.element + push)
        costs = list(instance.costs)
        for limit in instance.limits:
            if limit.signs and any(map(self._reads, limit.args)):
                twin = limit.original.copy(list(limit.original.args))
                save_multiplier(twin, normals.get(twin.id))
                costs += [] if twin.dual_value is None else [limit.at_price(twin.dual_value)]

        def seen(own: Masks) -> Point:
            if own is None:
                return Point(moved)
            return Point(held | {k: np.where(mask, moved[k], held[k]) for k, mask in own.items()})

        terms = [(c.expr, np.ones(c.expr.shape), seen(c.own)) for c in costs if self._reads(c.expr)]
        for field in instance.fields:
            if field.expr is not None and self._reads(field.expr):
                shift = Point(moved)(field.target) - Point(held)(field.target)
                terms.append((field.expr, shift.reshape(field.expr.shape), Point(held)))
        slopes = [np.ravel(gradient(*term)[self._stand_in.id]) for term in terms]
        return sum(slopes, np.zeros(self._stand_in.size))

    def _reads(self, expr: Expression) -> bool:
        return any(variable is self._stand_in for variable in trees.variables([expr]))

    def _read(self, point: Array) -> dict[int, Array]:
        values = {v.id: self._compiled._read(v, point) for v in self._compiled._model.variables}
        return values | {self._stand_in.id: self._linear.varied.value.reshape(self._stand_in.shape)}
