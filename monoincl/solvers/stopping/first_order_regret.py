"""The regret of an answer that was found without a Jacobian. One is taken for it afterwards."""

from dataclasses import replace

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Answer
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.batches import Sampler
from monoincl.solvers.sampling.local_model import LocalModel, has_jacobian
from monoincl.solvers.stopping.sampled_regret import Noise, with_regret
from monoincl.solvers.stopping.sampled_residual import SampledResidual

_SHARE_OF_DRAWS = 4  # a buffer takes at most one in this many of the draws left


def assessed(
    sampler: Sampler, answer: Answer, residual: Array, measure: SampledResidual, count: int
) -> Answer:
    """`residual` is that of a mean of `count` draws, whose noise `measure` holds."""
    run, point = sampler.run, answer.point
    deviations = np.column_stack([measure.deviations, measure.of_objective])
    if not has_jacobian(run) or len(deviations) < 4:
        return answer
    try:
        model = LocalModel(sampler, point)
        buffer = model.buffer
        wanted = min(buffer.wanted(point.size), run.draws_left / _SHARE_OF_DRAWS, count)
        if wanted > 2 * buffer.count:
            buffer.grow(int(wanted))
        buffer.measure_bands(point, frozen=False)
        while buffer.narrow(to_vertex=False):
            buffer.measure_bands(point, frozen=False)
        model.move(point, model.table)
        model.linearize(residual)
    except mx.TooDense:
        return answer
    draws = statistics.spread(deviations)
    noise = Noise(
        residual, deviations / np.sqrt(count), draws, model.units, model.reach, measure.rows
    )
    found = with_regret(run.program, replace(answer, slope=model.slope_for_errors(point)), noise)
    # The iterates' own scatter shows errors that a linear response does not.
    return replace(found, errors=answer.errors, element_errors=None, value_error=answer.value_error)
