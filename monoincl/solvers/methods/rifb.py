"""Relaxed inertial forward-backward."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from monoincl.errors import warn
from monoincl.numerics.matrices import Array
from monoincl.solvers.kernels import forward, toward
from monoincl.solvers.methods.oracles import Oracles, batches_of, steps_of
from monoincl.solvers.methods.schedules import Parameter, check_parameters, default_batch, sequence


@dataclass(frozen=True)
class RIFB:
    """The method of Attouch and Cabot, with the parameters of `RISFBF`::

        Z = X + inertia (X - X_previous)
        Y = J(Z - step A)                        A: the mean of `batch` draws of V at Z
        X = (1 - relaxation) Z + relaxation Y

    It needs a cocoercive ``V``, and warns unless that is known. The step is the constant of
    cocoercivity by default, which for a gradient is ``1 / L``.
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
            self._steps(model),
            sequence("inertia", self.inertia),
            sequence("relaxation", self.relaxation),
            batches_of(model, self.batch, default_batch),
            strict=False,
        ):
            z = toward(x, previous, -inertia)
            y = resolvent(forward(z, V(z, batch), step), step)
            x, previous = toward(z, y, relaxation), x
            if averaged:
                weight += relaxation
                average = toward(average, y, relaxation / weight)
            yield average if averaged else x

    def _steps(self, model: Oracles) -> Iterator[float]:
        if not model._constants.cocoercive:
            warn(
                "RIFB needs a cocoercive V, and this one is not known to be: a skew part, such as "
                "dual variables bring, rules it out. It may diverge. RISFBF has no such need."
            )
        elif self.step is None and 0 < (modulus := model._constants.cocoercivity()) < math.inf:
            return sequence("step", modulus)
        return steps_of(model, self.step)
