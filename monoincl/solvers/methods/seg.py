"""Stochastic extragradient."""

from collections.abc import Iterator
from dataclasses import dataclass

from monoincl.numerics.matrices import Array
from monoincl.solvers.kernels import forward, toward
from monoincl.solvers.methods.oracles import Oracles, batches_of, steps_of
from monoincl.solvers.methods.schedules import Parameter, check_parameters, default_batch


@dataclass(frozen=True)
class SEG:
    """Korpelevich's method on batches, with the parameters and defaults of `RISFBF`::

        Y = J(X - step A)          A: the mean of `batch` draws of V at X
        X = J(X - step B)          B: of fresh ones at Y

    `output` is "average", the mean of the Ys, or "last", the latest X.
    """

    step: Parameter | None = None
    batch: Parameter | None = None
    output: str = "average"

    def __post_init__(self) -> None:
        check_parameters(self)

    def iterate(self, model: Oracles) -> Iterator[Array]:
        V, resolvent, averaged = model.V, model.resolvent, self.output == "average"
        steps, batches = steps_of(model, self.step), batches_of(model, self.batch, default_batch)
        x = average = model.start
        for k, (step, batch) in enumerate(zip(steps, batches, strict=False), 1):
            y = resolvent(forward(x, V(x, batch), step), step)
            x = resolvent(forward(x, V(y, batch), step), step)
            if averaged:
                average = toward(average, y, 1 / k)
            yield average if averaged else x
