"""The plan for a sampled model."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Answer
from monoincl.solvers.driver import Run
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled.averaging import Averaging
from monoincl.solvers.sampled.batches import Sampler
from monoincl.solvers.sampled.bias import Bias
from monoincl.solvers.sampled.cutting_planes import CuttingPlanes
from monoincl.solvers.sampled.local_model import LocalModel
from monoincl.solvers.sampled.start import sampled_start
from monoincl.solvers.sampled.yardstick import probed_sizes

# The local model takes one pass over its buffer for each entry that the sampled terms read.
_LARGEST_MODELLED, _MANY_KINKED = 400, 60
_DEAREST_JACOBIAN = 1e5  # numbers read for each draw


def solve_sampled(run: Run, pieces: Auto) -> str:
    run.has_regret = False
    sampler = Sampler(run)
    bias = Bias(sampler)
    start = sampled_start(sampler, pieces)
    run.best = Answer(start, np.zeros(start.size), sampled_value=np.nan)
    if not (pieces.local_model and _suits_a_local_model(sampler, start)):
        run.pieces_used["averaging"] = None
        return Averaging(sampler, start, pieces, bias).solve()
    run.pieces_used["local_model"] = None
    model = LocalModel(sampler, start, pieces, bias)
    if status := model.solve():
        return status
    if model.pilot.suits_cutting_planes():
        run.pieces_used["cutting_planes"] = None
        if status := CuttingPlanes(model.pilot).solve():
            return status
    run.pieces_used["averaging"] = None
    averaging = Averaging(sampler, run.best.point, pieces, bias)
    if not model.pilot.sizes.jagged:
        # Newton steps may have failed only for being too far from the solution.
        if status := averaging.approach():
            return status
        model.pilot.restart(run.best.point)
        if status := model.solve():
            return status
    averaging.jagged = True
    return averaging.solve()


def _suits_a_local_model(sampler: Sampler, start: Array) -> bool:
    random, left = sampler.random, sampler.run.draws_left
    reads = int(random.inputs().sum())
    if reads > _LARGEST_MODELLED or left < (2000 * reads if random.simulators else 2 * reads + 16):
        return False
    if random.second_stages and reads * random.cost > _DEAREST_JACOBIAN:
        return False
    if not (random.kinked and reads > _MANY_KINKED and left > 1e4):
        return True
    # Wide differences are dear, and entries that do not interact need no full Jacobian.
    return probed_sizes(sampler, sampler.kept(64, 2), start).coupling > 2
