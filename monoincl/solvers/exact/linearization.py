"""Josephy's Newton method: a model whose ``V`` is costly, solved as a series of affine ones."""

from collections.abc import Callable, Iterator

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers.gauge import Candidate, Exact, Gauge


class Linearized:
    affine = True

    def __init__(self, model: Exact, at: Candidate, slope: Matrix) -> None:
        self.size, self.is_dual, self.T = model.size, model.is_dual, model.T
        self.slope, self.offset = slope, at.value - slope @ at.point

    def V(self, point: Array, /) -> Array:
        return self.slope @ point + self.offset

    def jacobian(self, point: Array) -> Matrix:
        return self.slope

    def magnitude(self, point: Array) -> Array:
        return np.abs(self.offset)

    def evaluation_cost(self) -> float:
        return mx.stored(self.slope)


def linearized_steps(
    gauge: Gauge, current: Candidate, solve: Callable[[Exact, Candidate], Candidate]
) -> Iterator[Candidate]:
    """For a start near the answer: it ends with the first step that does not help.

    A Jacobian is kept for as long as its steps converge fast. The caller judges each candidate.
    """
    model, slope = gauge.model, gauge.jacobian
    while True:
        found = solve(Linearized(model, current, slope), current)
        yield (following := Candidate(found.point, found.element, model.V(found.point)))
        if not following.residual < current.residual:
            return
        if following.residual > 0.03 * current.residual:
            slope = mx.finite_part(model.jacobian(following.point))
        current = following
