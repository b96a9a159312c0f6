"""The size of the next batch."""

import numpy as np

from monoincl.solvers.sampling.batches import Sampler

# A batch is at most this share of the draws so far, so that most are taken near the answer.
_GROWTH, _GROWTH_WITHOUT_GRAPH, _LEAST_GROWTH = 0.6, 0.35, 0.125
_MARGIN = 1.1
# Numbers read by the largest batch. A limit on time loses the batch that it interrupts.
_MOST_WORK = 3e8


def next_batch(sampler: Sampler, count: int, shortfall: float, *, doubling: bool) -> int:
    """After `count` draws, which fall short of what is needed by the factor `shortfall`.

    The last batch takes what is left of the budget. Zero says that nothing is left.
    """
    left, random = sampler.run.draws_left, sampler.random
    if left < sampler.replicates:
        return 0
    if doubling:
        return int(left if 8 * count > left else 2 * count)
    growth = _GROWTH_WITHOUT_GRAPH if random.simulators or random.second_stages else _GROWTH
    if sampler.design.stratified:
        # Their error falls about as fast as their number grows.
        growth, shortfall = 1.0, np.sqrt(shortfall)
    size = count * np.clip(_MARGIN * shortfall - 1, _LEAST_GROWTH, growth)
    size = min(size, max(_MOST_WORK / max(random.cost, 1), _LEAST_GROWTH * count))
    size = whole_blocks(sampler, size, max(growth * count, sampler.replicates))
    return int(left if size + max(size / 4, sampler.replicates) > left else size)


def whole_blocks(sampler: Sampler, count: float, most: float) -> int:
    """About `count`, and no more than `most`. Sobol points are balanced in powers of two."""
    replicates = sampler.replicates
    if most < replicates:
        return int(most)
    each = max(min(count, most) / replicates, 1)
    if not sampler.design.stratified:
        return int(each) * replicates
    block = 2 ** int(np.ceil(np.log2(each) - 0.25))
    return replicates * (block if replicates * block <= most else block // 2)
