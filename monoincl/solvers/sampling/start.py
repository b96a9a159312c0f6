"""The first point of a sampled solve."""

from collections.abc import Callable

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.resolvents.hull import hulls_in
from monoincl.solvers.backward.hull_steps import start_over_hulls
from monoincl.solvers.backward.surrogate import Surrogate
from monoincl.solvers.sampling.batches import Sampler
from monoincl.solvers.sampling.parts import Part
from monoincl.solvers.situation import Situation
from monoincl.solvers.start import finite_start
from monoincl.solvers.stopping.existence import Refuted
from monoincl.solvers.stopping.residual import LocalScale

_LENGTHS = np.geomspace(1e-12, 1e12, 41)


def sampled_start(situation: Situation, sampler: Sampler) -> Array:
    run, random, certain = sampler.run, sampler.random, sampler.run.program.certain
    if hulls_in(certain.T):
        return start_over_hulls(_rough_mean(sampler), certain, situation.start)
    start = _feasible(situation, sampler, situation.start)
    if random.affine or random.simulators or run.draws_left < 1000:
        return start
    parts = sampler.kept(16, 1)
    if random.kinked and not run.is_warm and not start[random.inputs()].any():
        start = _feasible(situation, sampler, _off_the_kink(sampler, parts, start))
    return finite_start(
        lambda x: certain.V(x) + sampler.again(parts, [x])[0].mean[:-1], certain.T, start
    )


def _rough_mean(sampler: Sampler) -> Callable[[Array], Array]:
    certain = sampler.run.program.certain
    if sampler.random.simulators or sampler.run.draws_left < 1000:
        return certain.V
    parts = sampler.kept(16, 1)
    return lambda x: certain.V(x) + sampler.again(parts, [x])[0].mean[:-1]


def _feasible(situation: Situation, sampler: Sampler, wish: Array) -> Array:
    """A point that meets the constraints that are not sampled, since a second stage may need it."""
    certain = sampler.run.program.certain
    start = finite_start(certain.V, certain.T, wish)
    held = ~certain.is_dual | sampler.random.touched
    if held.all():
        return start
    weights = 10 * held / LocalScale(certain, start).units ** 2
    nearest = Surrogate(certain, start, 0 * start, mx.diagonal(weights))
    found, evidence = situation.solve_inner(nearest, start, 1e-9)
    if evidence is not None:
        raise Refuted(evidence)
    return found.point


def _off_the_kink(sampler: Sampler, parts: list[Part], zero: Array) -> Array:
    """Where kinks meet at zero, the model looks the same at every small scale, and so shows none.

    Then the start moves out along a ray, to where the draws begin to matter.
    """
    certain, rng = sampler.run.program.certain, np.random.default_rng(0)
    lower, upper = certain.T.domain
    signs = np.where(upper > 0, 1.0, -1.0) * (sampler.random.inputs() & ~certain.is_dual)
    ways = signs * rng.uniform(0.5, 1.5, (4, zero.size))
    ways[1:] *= np.where((lower < 0) & (upper > 0), rng.choice([-1.0, 1.0], ways[1:].shape), 1.0)

    def mean_at(move: Array) -> Array:
        return sampler.probe(parts, np.clip(zero + move, lower, upper))

    def differs(one: Array, other: Array) -> bool:
        return bool(np.abs(one - other).max() > 0.2 * np.abs([one, other]).max())

    near, *others = (mean_at(_LENGTHS[0] * way) for way in ways)
    if any(differs(near, other) for other in [*others, mean_at(0.0 * zero)]):
        for length in _LENGTHS[1:]:
            if differs(near, mean_at(length * ways[0])):
                return np.clip(zero + length * ways[0], lower, upper)
    return zero
