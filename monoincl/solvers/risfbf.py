"""The one iteration, under ``mi.RISFBF`` and under every route of the default.

For any monotone ``M``, ``V + T = (V - M) + (M + T)``. On that splitting, in a metric ``P``, the
method of Cui, Shanbhag, Staudigl and Vuong is::

    Z      = X + α (X - X_previous)
    Y      solves  0 ∈ P (Y - Z) / λ + M(Y) + T(Y) + (A - M(Z))
    X_next = (1 - ρ) Z + ρ (Y + λ P⁻¹ ((A - M(Z)) - (B - M(Y))))

where A and B estimate ``V(Z)`` and ``V(Y)``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Answer
from monoincl.solvers.kernels import toward


class Step(NamedTuple):
    point: Array  # Y
    corrected: Array  # Y plus the forward correction. With M = V that is Y itself.
    answer: Answer | None = None  # the best so far, if this step has measured it


class Splitting:
    """A choice of ``M`` and ``P``, with its estimates of ``V`` and its rules.

    ``M = 0`` gives Tseng's (2000) forward-backward-forward method, ``M = V`` Rockafellar's (1976)
    proximal point method, and a Jacobian gives Monteiro and Svaiter's (2012) Newton proximal
    extragradient. Rules adapt the attributes between steps.
    """

    start: Array
    length: float = math.inf  # λ
    inertia: float = 0.0  # α
    relaxation: float = 1.0  # ρ
    batch: int = 0
    solver: str | None = None  # an outside solver that does the backward step
    pieces: tuple[str, ...] = ()  # for `result.pieces`
    remark: str = ""  # is added to the route's reason

    def step(self, z: Array) -> Step | None:
        """None ends the leg, and the table of routes is asked for the next one."""
        raise NotImplementedError

    def accelerated(self, x: Array) -> Array:
        """The point to go on from. Any other than `x` is a restart, which drops the inertia."""
        return x

    def finish(self, interrupted: bool) -> Answer | None:
        """The answer at the end of the leg, if there is more to say than the last step said.

        If the solve is `interrupted`, by a limit or otherwise, this must be quick and draw nothing.
        """
        return None

    def parameters(self) -> Splitting:
        """What the history needs of a leg that has ended, so that its matrices are freed."""
        bare = Splitting()
        bare.length, bare.inertia = self.length, self.inertia
        bare.relaxation, bare.batch = self.relaxation, self.batch
        return bare


def iterate(
    splitting: Splitting, inertia: float | None = None, relaxation: float | None = None
) -> Iterator[tuple[Step, Array]]:
    """Each step with its X. A value that is given replaces the splitting's own."""
    x = previous = splitting.start
    while True:
        alpha = splitting.inertia if inertia is None else inertia
        rho = splitting.relaxation if relaxation is None else relaxation
        z = toward(x, previous, -alpha) if alpha else x
        if (step := splitting.step(z)) is None:
            return
        x, previous = step.corrected if rho == 1 else toward(z, step.corrected, rho), x
        yield step, x
        if (restart := splitting.accelerated(x)) is not x:
            x = previous = restart
