"""The paper's bounds for strongly monotone models, evaluated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from monoincl.diagnostics.merit import flat_point
from monoincl.errors import ModelError, checked_number
from monoincl.numerics.matrices import Array
from monoincl.solvers.start import finite_start
from monoincl.theory import regimes
from monoincl.theory.batches import Schedule
from monoincl.theory.coverage import linear_failures
from monoincl.theory.setting import Setting

_BATCHES, _BATCH = 64, 16


@dataclass(frozen=True)
class Bounds:
    """Bounds on ``E‖X - x*‖²`` for the last iterate.

    `contraction` is the paper's ``q``. `distance` and `noise` are those that `bounds` used.
    """

    contraction: float
    distance: float
    noise: float
    _batch: Schedule | None
    _first: float  # the start's term at k = 0
    _forcing: float  # iteration k adds at most this, over its batch

    @property
    def rate(self) -> float:
        """The factor by which the bound falls in an iteration. It is 1 for polynomial batches."""
        q = self.contraction
        if self._batch is None or not self._forcing:
            return q
        p = 1 / self._batch.growth
        return math.sqrt(q) if p == q else max(p, q)

    def error(self, iterations: int) -> float:
        """The bound after this many iterations."""
        k, q = checked_number("iterations", iterations, whole=True), self.contraction
        batch = self._batch
        if batch is None or not self._forcing:
            return self._first * q**k
        # Rounding down leaves more than half of a batch.
        whole = all(float(n).is_integer() for n in (batch.scale, batch.power, batch.growth))
        forcing = self._forcing / batch.scale * (1 if whole else 2)
        if batch.growth > 1:
            p = 1 / batch.growth
            tail = math.e * math.log(self.rate / q) if p == q else 1 - min(p / q, q / p)
            return (self._first + forcing / tail) * self.rate**k
        early = forcing * (math.exp(2 * batch.power) / q - 1) / (1 - q)
        late = 2 * forcing / (q * -math.log(q))
        return (self._first + early) * q**k + late * (k + 1) ** -batch.power

    def iterations(self, error: float) -> int:
        """The fewest iterations after which the bound is at most `error`."""
        error, low, high = checked_number("error", error, strict=True), -1, 1
        while self.error(high) > error:
            low, high = high, 2 * high
            if high > 1e300:
                raise ModelError(f"The bound stays above {error:g} for 1e300 iterations.")
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.error(middle) > error else (low, middle)
        return high

    def draws(self, error: float) -> float:
        """Those of ``iterations(error)`` iterations, with two batches in each."""
        iterations = self.iterations(error)
        return 0.0 if self._batch is None else 2 * self._batch.total(iterations)

    def __repr__(self) -> str:
        power = self._batch.power if self._batch and self._forcing else 0
        order = f"k^-{power:g}" if power else f"{self.rate:.8g}^k"
        given = f"distance {self.distance:.3g}, noise {self.noise:.3g}"
        return f"mean squared error O({order}), with q = {self.contraction:.8g}, {given}"


def bounds(
    problem: Any,
    method: Any,
    *,
    start: Any = None,
    distance: float | None = None,
    noise: float | None = None,
) -> Bounds:
    """The bounds for a method that the linear-rate theorem covers.

    `distance` bounds that from `start` to the solution, and by default follows from ``μ``. `noise`
    is an s for which the mean of m draws of ``V`` has a mean squared error of at most ``s² / m``,
    everywhere. By default it is estimated near the start, which sees no bias.
    """
    setting = Setting(problem, method)
    if failures := list(linear_failures(setting)):
        raise ModelError(
            f"The linear-rate theorem does not apply: it {'; it '.join(failures)}. "
            "theory.linear_rate gives parameters that it covers."
        )
    batch = setting.batch
    if batch is not None and not isinstance(batch, Schedule):
        raise ModelError("The bounds need a batch from theory.geometric or theory.polynomial.")
    if distance is None or noise is None:
        found = _near_start(setting, start)
        distance = found[0] if distance is None else distance
        noise = found[1] if noise is None else noise
    distance, noise = checked_number("distance", distance), checked_number("noise", noise)

    step, modulus, inertias = float(setting.steps[0]), float(setting.modulus), setting.inertias
    q = regimes.contraction(step, modulus, float(setting.relaxations.min()))
    if q == 1:
        raise ModelError(f"μ = {modulus:.3g} is so small that the proved rate rounds to 1.")
    largest = regimes.linear_rate(0.0, step, setting.lipschitz, modulus)
    b = 2 * largest * noise**2 * (1 + 4 * largest * step**2)
    weight = 2 / (1 - float(inertias.max()))
    first = weight * (1 - float(inertias[0])) * distance**2
    return Bounds(q, distance, noise, batch, first, weight * b)


def _near_start(setting: Setting, start: Any) -> tuple[float, float]:
    """For v in ``V(y) + T(y)``, strong monotonicity gives ``‖y - x*‖ <= ‖v‖ / μ``."""
    compiled, step, rng = setting.compiled, float(setting.steps[0]), np.random.default_rng(0)
    certain = compiled._program.certain
    if start is None:
        point = finite_start(certain.V, certain.T, np.zeros(compiled.size))
    else:
        point = flat_point(compiled, start, "start")

    def sampled(at: Array) -> tuple[Array, float]:
        means = np.array([compiled.V(at, rng, _BATCH) for _ in range(_BATCHES * compiled.sampled)])
        if not means.size:
            return compiled.V(at), 0.0
        return means.mean(axis=0), math.sqrt(_BATCH * means.var(axis=0, ddof=1).sum())

    value, noise = sampled(point)
    image = compiled.resolvent(point - step * value, step)
    later, later_noise = sampled(image)
    length = np.linalg.norm(later + (point - image) / step - value)
    length += 3 * later_noise / math.sqrt(_BATCH * _BATCHES)
    distance = np.linalg.norm(point - image) + length / setting.modulus
    return float(distance), max(noise, later_noise)
