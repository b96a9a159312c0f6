"""The plan for a sampled model."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Answer, Run, Stop
from monoincl.solvers.gauge import Gauge
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled.averaging import Averaging
from monoincl.solvers.sampled.batches import Sampler
from monoincl.solvers.sampled.bias import Bias
from monoincl.solvers.sampled.cutting_planes import CuttingPlanes
from monoincl.solvers.sampled.local_model import LocalModel
from monoincl.solvers.sampled.surrogate import Surrogate
from monoincl.solvers.sampled.yardstick import probed_sizes
from monoincl.solvers.start import finite_start

# The local model takes one pass over its buffer for each entry that the sampled terms read.
_LARGEST_MODELLED, _MANY_KINKED = 400, 60
_DEAREST_JACOBIAN = 1e5  # numbers read for each draw


def solve_sampled(run: Run, pieces: Auto) -> str:
    sampler = Sampler(run)
    bias = Bias(sampler)
    start = _feasible_start(sampler, pieces)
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
    parts = sampler.kept(64, 2)
    return probed_sizes(sampler, parts, start, sampler.again(parts, [start])[0]).coupling > 2


def _feasible_start(sampler: Sampler, pieces: Auto) -> Array:
    """A point that meets the constraints that are not sampled, since a second stage may need it."""
    run, random = sampler.run, sampler.random
    certain = run.program.certain
    start = finite_start(certain.V, certain.T, run.start)
    held = ~certain.is_dual | random.touched
    if not held.all():
        weights = 10 * held / Gauge(certain, start).units ** 2
        search = Surrogate(certain, start, 0 * start, mx.diagonal(weights)).solve(
            run, start, pieces
        )
        if search.status == "no_solution":
            run.evidence = search.evidence()
            raise Stop("no_solution")
        start = search.best.point
    if random.affine or random.simulators or run.draws_left < 1000:
        return start
    parts = sampler.kept(16, 1)
    return finite_start(
        lambda x: certain.V(x) + sampler.again(parts, [x])[0].mean[:-1], certain.T, start
    )
