"""Relaxed inertial stochastic forward-backward-forward, as in the paper."""

from collections.abc import Iterator
from dataclasses import dataclass

from monoincl.numerics.matrices import Array
from monoincl.solvers import risfbf
from monoincl.solvers.kernels import corrected, forward, toward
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
        splitting, averaged = _Scheduled(self, model), self.output == "average"
        average, weight = model.start, 0.0
        for step, x in risfbf.iterate(splitting):
            if averaged:
                weight += splitting.relaxation
                average = toward(average, step.point, splitting.relaxation / weight)
            yield average if averaged else x


class _Scheduled(risfbf.Splitting):
    """``M = 0`` and ``P = I``, with parameters that follow their schedules."""

    def __init__(self, method: RISFBF, model: Oracles) -> None:
        self.start, self._V, self._resolvent = model.start, model.V, model.resolvent
        self._schedules = zip(
            steps_of(model, method.step),
            sequence("inertia", method.inertia),
            sequence("relaxation", method.relaxation),
            batches_of(model, method.batch, default_batch),
            strict=False,
        )
        self.accelerated(self.start)

    def step(self, z: Array) -> risfbf.Step:
        length, batch = self.length, self.batch
        a = self._V(z, batch)
        y = self._resolvent(forward(z, a, length), length)
        return risfbf.Step(y, corrected(y, a, self._V(y, batch), length))

    def accelerated(self, x: Array) -> Array:
        self.length, self.inertia, self.relaxation, self.batch = next(self._schedules)
        return x
