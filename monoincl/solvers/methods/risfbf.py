"""Relaxed inertial stochastic forward-backward-forward, as in the paper."""

from collections.abc import Iterator
from dataclasses import dataclass

from monoincl.numerics.matrices import Array
from monoincl.solvers.methods.kernels import corrected, forward, toward
from monoincl.solvers.methods.oracles import Oracles, batches_of, steps_of
from monoincl.solvers.methods.schedules import Parameter, check_parameters, default_batch, sequence


@dataclass(frozen=True)
class RISFBF:
    """The paper's method. Each parameter is a number or a function of k = 1, 2, ...::

        Z = X + inertia (X - X_previous)
        Y = J(Z - step A)                        A: the mean of `batch` draws of V at Z
        X = (1 - relaxation) Z + relaxation (Y + step (A - B))     B: of fresh ones at Y

    The step is ``1 / (4L)`` by default, and the batch ``⌊k^1.01⌋``. `output` is "average", of the
    Ys weighted by the relaxations, or "last", the latest X, which may lie outside the constraints.
    """

    step: Parameter | None = None
    inertia: Parameter = 0.0
    relaxation: Parameter = 1.0
    batch: Parameter | None = None
    output: str = "average"

    def __post_init__(self) -> None:
        check_parameters(self)

    def iterate(self, model: Oracles) -> Iterator[Array]:
        V, resolvent, averaged = model.V, model.resolvent, self.output == "average"
        x = previous = average = model.start
        weight = 0.0
        for step, inertia, relaxation, batch in zip(
            steps_of(model, self.step),
            sequence("inertia", self.inertia),
            sequence("relaxation", self.relaxation),
            batches_of(model, self.batch, default_batch),
            strict=False,
        ):
            z = toward(x, previous, -inertia) if inertia else x
            a = V(z, batch)
            y = resolvent(forward(z, a, step), step)
            x, previous = corrected(z, y, a, V(y, batch), step, relaxation), x
            if averaged:
                weight += relaxation
                average = toward(average, y, relaxation / weight)
            yield average if averaged else x
