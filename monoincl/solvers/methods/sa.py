"""Stochastic approximation."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from monoincl.numerics.matrices import Array
from monoincl.solvers.kernels import forward, toward
from monoincl.solvers.methods.oracles import Oracles, batches_of, inverse_lipschitz
from monoincl.solvers.methods.schedules import Parameter, check_parameters, sequence


@dataclass(frozen=True)
class SA:
    """The method of Robbins and Monro, with a resolvent::

        X = J(X - step A)          A: the mean of `batch` draws of V at X

    The step is ``1 / (L √k)`` by default, and the batch 1. `output` is "average", of the new Xs
    weighted by the steps, or "last".
    """

    step: Parameter | None = None
    batch: Parameter | None = None
    output: str = "average"

    def __post_init__(self) -> None:
        check_parameters(self)

    def iterate(self, model: Oracles) -> Iterator[Array]:
        V, resolvent, averaged = model.V, model.resolvent, self.output == "average"
        x = average = model.start
        weight = 0.0
        for step, batch in zip(self._steps(model), batches_of(model, self.batch, 1), strict=False):
            x = resolvent(forward(x, V(x, batch), step), step)
            if averaged:
                weight += step
                average = toward(average, x, step / weight)
            yield average if averaged else x

    def _steps(self, model: Oracles) -> Iterator[float]:
        if self.step is not None:
            return sequence("step", self.step)
        first = inverse_lipschitz(model)
        return (first / math.sqrt(k) for k in itertools.count(1))
