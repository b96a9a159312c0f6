"""A simulator's estimate may have a bias that shrinks with the size of the call."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.sampling.batches import Sampler
from monoincl.solvers.sampling.statistics import spread

_SMALL_CALL, _LARGE_CALLS = 4, 4
_STANDARD_ERRORS = 4.5
# Calls for each batch of a biased simulator: as few as still show the noise.
CALLS = 2


class Bias:
    """As in the paper, a call with m draws is taken to be off by at most ``scale / √m``."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.measured = sampler, not sampler.random.simulators
        self.scale = np.zeros(sampler.run.program.size)

    def __bool__(self) -> bool:
        return bool(self.scale.any())

    def measure(self, point: Array) -> None:
        """Once, near the solution: do many small calls agree with a few large ones?"""
        run = self.sampler.run
        count = int(min(4 / max(run.tol, 2e-3), run.draws_left / 40))
        if self.measured or count < 16 * _LARGE_CALLS:
            return
        self.measured = True
        small = self.sampler.fresh(point, count, count // _SMALL_CALL)
        large = self.sampler.fresh(point, count, _LARGE_CALLS)
        noise = spread(np.vstack([small.deviations, large.deviations])) * np.sqrt(2 / count)
        gap = np.abs(small.mean - large.mean)
        if (gap > _STANDARD_ERRORS * noise + 1e-9 * np.abs(large.mean))[:-1].any():
            self.scale = (gap + noise)[:-1] / (_SMALL_CALL**-0.5 - (count / _LARGE_CALLS) ** -0.5)

    def of_batch(self, count: float) -> Array:
        return self.scale / np.sqrt(max(count / CALLS, 1))
