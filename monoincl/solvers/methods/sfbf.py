"""Stochastic forward-backward-forward: RISFBF with no inertia and no relaxation."""

from collections.abc import Iterator
from dataclasses import dataclass

from monoincl.numerics.matrices import Array
from monoincl.solvers.methods.oracles import Oracles
from monoincl.solvers.methods.risfbf import RISFBF
from monoincl.solvers.methods.schedules import Parameter, check_parameters


@dataclass(frozen=True)
class SFBF:
    """Tseng's method on batches, with the parameters and defaults of `RISFBF`::

        Y = J(X - step A)          A: the mean of `batch` draws of V at X
        X = Y + step (A - B)       B: of fresh ones at Y

    `output` is "average", the mean of the Ys, or "last", the latest X.
    """

    step: Parameter | None = None
    batch: Parameter | None = None
    output: str = "average"

    def __post_init__(self) -> None:
        check_parameters(self)

    def iterate(self, model: Oracles) -> Iterator[Array]:
        return RISFBF(self.step, batch=self.batch, output=self.output).iterate(model)
