"""A method's parameters on a model, as the numbers that the theorems speak of."""

import math
from typing import Any

import numpy as np

from monoincl.errors import ModelError
from monoincl.numerics.matrices import Array
from monoincl.solvers.methods.risfbf import RISFBF
from monoincl.solvers.methods.schedules import ENDLESS_BATCH, Parameter, value_at
from monoincl.solvers.methods.sfbf import SFBF
from monoincl.theory import regimes
from monoincl.theory.batches import Schedule, constant, polynomial

# A function of k is read at these places. The last stands for its limit.
PLACES = [*range(1, 1001), *(int(k) for k in np.geomspace(1100, 1e12, 200))]


class Setting:
    """`steps`, `inertias` and `relaxations` are the values at `PLACES`."""

    def __init__(self, problem: Any, method: Any) -> None:
        if isinstance(method, SFBF):
            method = RISFBF(method.step, batch=method.batch, output=method.output)
        if not isinstance(method, RISFBF):
            raise ModelError(
                f"The paper's theorems are about mi.RISFBF(...) and mi.SFBF(...), not {method!r}."
            )
        self.output = method.output
        self.compiled, known = regimes.programs(problem, method.batch)
        self.lipschitz, self.modulus = known.lipschitz, known.strong_monotonicity
        self.monotone = known._constants.least_slope >= 0
        step = 1 / (4 * self.lipschitz or 1.0) if method.step is None else method.step
        self.steps = _values("step", step)
        self.inertias = _values("inertia", method.inertia)
        self.relaxations = _values("relaxation", method.relaxation)
        self.batch: Parameter | None = None  # as long as the model is exact
        if self.compiled.sampled:
            batch = polynomial(1.01) if method.batch is None else method.batch
            self.batch = batch if callable(batch) else constant(int(batch))

    def batch_power(self) -> float:
        """The θ for which the batch grows like ``k^θ``. It is infinite for faster growth."""
        if self.batch is None:
            return math.inf
        if isinstance(self.batch, Schedule):
            return math.inf if self.batch.growth > 1 else self.batch.power
        sizes = self.batch_sizes()
        if sizes[-1] >= ENDLESS_BATCH:
            return math.inf
        return round(math.log(sizes[-1] / sizes[-21]) / math.log(PLACES[-1] / PLACES[-21]), 3)

    def batch_sizes(self) -> Array:
        """They end at the first endless one, since a whole power such as ``2**k`` takes long."""
        sizes: list[float] = []
        for k in PLACES:
            sizes.append(value_at("batch", self.batch or 1, k))
            if sizes[-1] >= ENDLESS_BATCH:
                break
        return np.array(sizes, dtype=float)


def _values(name: str, parameter: Any) -> Array:
    """Far out, k is a float, so that a power overflows and ends. The theorems check the ranges."""
    if not callable(parameter):
        return np.full(len(PLACES), float(parameter))
    values = [value_at(name, parameter, 1)]
    for k in PLACES[1:]:
        try:
            values.append(float(parameter(k if k <= 1000 else float(k))))
        except OverflowError:
            values.append(values[-1])
    return np.array(values)
