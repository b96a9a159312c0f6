"""Relaxed inertial stochastic forward-backward-forward, as in the paper."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from monoincl.errors import ModelError
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array
from monoincl.solvers.methods.protocol import Oracles
from monoincl.solvers.methods.schedules import Parameter, checked, sequence


@dataclass(frozen=True)
class RISFBF:
    """Each parameter is a number or a function of k = 1, 2, ...::

        Z = X + inertia (X - X_previous)
        Y = J(Z - step A)                        A: the mean of `batch` draws of V at Z
        X = (1 - relaxation) Z + relaxation (Y + step (A - B))     B: of fresh ones at Y

    `output` is "average", of the Ys weighted by the relaxations, or "last".
    """

    step: Parameter | None = None
    inertia: Parameter = 0.0
    relaxation: Parameter = 1.0
    batch: Parameter | None = None
    output: str = "average"

    def __post_init__(self) -> None:
        for name in ("step", "inertia", "relaxation", "batch"):
            value = getattr(self, name)
            if value is not None and not callable(value):
                checked(name, value)
        if self.output not in ("average", "last"):
            raise ModelError(f'`output` must be "average" or "last", but it is {self.output!r}.')

    def iterate(self, model: Oracles) -> Iterator[Array]:
        steps = sequence("step", self.step or 1 / (4 * (model.lipschitz or 1.0)))
        inertias, relaxations = (
            sequence("inertia", self.inertia),
            sequence("relaxation", self.relaxation),
        )
        batches = sequence("batch", self.batch or (lambda k: k**1.01) if model.sampled else 1)
        V, resolvent, averaged = model.V, model.resolvent, self.output == "average"
        x, z, average, weight = model.start.copy(), model.start, np.zeros(model.start.size), 0.0
        next(inertias)  # The first iterate has no predecessor.
        for step, relaxation, batch, inertia in zip(
            steps, relaxations, batches, inertias, strict=False
        ):
            a = V(z, batch)
            y = resolvent(_forward(z, a, step), step)
            b = V(y, batch)
            weight += relaxation
            z = _relax(x, z, y, a, b, average, step, relaxation, inertia, relaxation / weight)
            yield average if averaged else y


@jit
def _forward(z: Array, a: Array, step: float) -> Array:
    return z - step * a


@jit
def _relax(
    x: Array, z: Array, y: Array, a: Array, b: Array, average: Array,
    step: float, relaxation: float, inertia: float, share: float,
) -> Array:  # fmt: skip
    """Updates X and the average in place, and returns the next Z."""
    following = np.empty(x.size)
    for i in range(x.size):
        new = (1 - relaxation) * z[i] + relaxation * (y[i] + step * (a[i] - b[i]))
        following[i] = new + inertia * (new - x[i])
        x[i] = new
        average[i] += share * (y[i] - average[i])
    return following
