"""The plan for a sampled model."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import Answer, Run, Stop
from monoincl.solvers.gauge import Gauge
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.sampled.averaging import Averaging
from monoincl.solvers.sampled.batches import Sampler
from monoincl.solvers.sampled.local_model import LocalModel
from monoincl.solvers.sampled.surrogate import Surrogate
from monoincl.solvers.sampled.yardstick import probed_sizes
from monoincl.solvers.start import finite_start

# The local model takes one pass over its buffer for each entry that the sampled terms read.
_LARGEST_MODELLED, _MANY_KINKED = 400, 60


def solve_sampled(run: Run, pieces: Auto) -> str:
    sampler, inspector = Sampler(run), Inspector(run.program)
    start = _feasible_start(sampler, pieces)
    run.best = Answer(start, np.zeros(start.size), sampled_value=np.nan)
    reads = int(sampler.random.inputs().sum())
    needed = 2000 * reads if sampler.random.simulators else max(2 * reads, 16)
    modelled = pieces.local_model and reads <= _LARGEST_MODELLED and run.draws_left >= needed
    if modelled and sampler.random.kinked and reads > _MANY_KINKED and run.draws_left > 1e4:
        # Wide differences are dear, and entries that do not interact need no full Jacobian.
        parts = sampler.kept(64, 2)
        base = sampler.again(parts, [start])[0]
        modelled = probed_sizes(sampler, parts, start, base).coupling > 2
    if modelled:
        run.pieces_used["local_model"] = None
        status = LocalModel(sampler, start, pieces, inspector).solve()
        if status is not None:
            return status
        start = run.best.point
    run.pieces_used["averaging"] = None
    return Averaging(sampler, start, pieces, jagged=modelled).solve()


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
