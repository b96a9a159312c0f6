"""The sampled terms of a model whose draws each have an equilibrium."""

from functools import partial
from typing import Any

import numpy as np

from monoincl.graph.elementwise import Step
from monoincl.graph.tape import Draws
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.equilibrium import Outcome, Regularization
from monoincl.program.program import Program


class DrawEquilibria:
    """The tape's `outcome`, for a regularization to take its place."""

    def __init__(self, program: Program, slot: int, outcome: Outcome) -> None:
        assert program.random is not None
        self.certain, self.random = program.certain, program.random
        self._tape, self._slot, self.outcome = program.random.tape, slot, outcome
        stages = self._tape.active_stages()
        self._steps = [at for at, stage in stages if isinstance(stage.kernel, Step)]
        self._bands: dict[int, Any] = {}

    @classmethod
    def of(cls, program: Program) -> "DrawEquilibria | None":
        for slot, stage in program.random.tape.active_stages() if program.random else ():
            if isinstance(stage.kernel, Outcome):
                return cls(program, slot, stage.kernel)
        return None

    def deciding(self) -> Array:
        """A mask of the entries that move the equilibria. A CVaR's threshold is seldom one."""
        (stage,) = (stage for slot, stage in self._tape.active_stages() if slot == self._slot)
        read = np.flatnonzero(self.outcome.stage.rows.inputs()[: self.outcome.stage.start])
        return stage.inputs[0].links[0].absolute[read].sum(axis=0) > 0

    def kernels(self, regularization: Regularization | None) -> dict[int, Any]:
        bands = self._bands if regularization else {}
        return {self._slot: self.outcome.regularized(regularization).value, **bands}

    def round_off_steps(
        self, point: Array, draws: Draws, regularization: Regularization, share: float
    ) -> None:
        """The steps of CVaRs become ramps, over this `share` of their arguments' size."""
        for slot in self._steps:
            arguments = self._tape.argument(slot, point, draws, self.kernels(regularization))
            sizes = np.abs(np.atleast_2d(arguments)).mean(axis=0)
            self._bands[slot] = partial(_ramp, share * np.where(sizes > 0, sizes, 1.0))

    def thetas(self, point: Array, draws: Draws) -> Array:
        return self._tape.argument(self._slot, point, draws, {}).reshape(
            -1, self.outcome.stage.width
        )

    def some_theta(self, start: Array) -> Array:
        """The data of one draw's equilibrium, near `start`."""
        point = np.clip(start, *self.certain.T.domain)
        return self.thetas(point, self.random.draw(np.random.default_rng(0), 2))[0]

    def each(self, point: Array, draws: Draws, regularization: Regularization | None) -> Array:
        """The sampled part of ``V``, with a row for each draw."""
        values = self._tape.values(point, draws, False, self.kernels(regularization))
        return np.atleast_2d(self._tape.output(values))[:, :-1]

    def row_sizes(self, point: Array, each: Array, reach: Array) -> Array:
        """The size of each row's terms. The slope of the mean is none: at a kink it is infinite."""
        linear = abs(mx.finite_part(self.certain.jacobian(point))) @ reach
        return self.certain.magnitude(point) + linear + np.abs(each.mean(axis=0)) + each.std(axis=0)


def _ramp(widths: Array, arguments: Array) -> Array:
    return np.clip(0.5 + arguments / widths, 0.0, 1.0)
