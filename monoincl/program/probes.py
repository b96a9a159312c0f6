"""Estimates of the largest and least slope of ``V``, by differences on common draws."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics import spectra
from monoincl.numerics.matrices import Array
from monoincl.program import structure
from monoincl.program.interior import interior_point
from monoincl.program.program import Program

# Rows of values of V: one for each group of draws.
Function = Callable[[Array], Array]

_SIZES = (1.0, 0.01, 0.1, 3.0)
_GROUPS, _MOST_DRAWS, _SIMULATIONS = 4, 16_384, 64
_KEPT_FLOATS, _WORK = 4e6, 4e8
_LARGEST_WRITTEN_OUT, _KRYLOV_STEPS = 400, 60
# Probes approach a norm from below.
_MARGIN = 1.02


class Slopes(NamedTuple):
    largest: float
    least: float


def slopes(program: Program, moduli: Array, budget: float, spend: Callable[[int], None]) -> Slopes:
    """Near a few points of the domain. The least slope includes `moduli`, those of ``T``."""
    rng, small = np.random.default_rng(0), program.size <= _LARGEST_WRITTEN_OUT
    sizes = _SIZES[:1] if structure.is_affine(program) else _SIZES
    evaluations = len(sizes) * (1 + (program.size if small else _KRYLOV_STEPS))
    function = _on_fixed_draws(program, rng, evaluations, budget, spend)
    found, T = [], program.certain.T
    for size in sizes:
        point = T(interior_point(T, size, rng), np.full(program.size, 1e-9))
        # A second stage may have no solution just beside the set.
        with contextlib.suppress(SecondStageFailure):
            along = _differences(function, point, size, program)
            found.append(_of_jacobians(along, moduli) if small else _by_krylov(along, moduli, rng))
    finite = [pair for pair in found if np.isfinite(pair).all()] or [Slopes(np.inf, 0.0)]
    largest, least = max(pair.largest for pair in finite), min(pair.least for pair in finite)
    return Slopes(_MARGIN * largest, least if abs(least) > 1e-7 * largest else 0.0)


def _on_fixed_draws(
    program: Program,
    rng: np.random.Generator,
    evaluations: int,
    budget: float,
    spend: Callable[[int], None],
) -> Function:
    certain, random = program.certain, program.random
    if random is None:
        return lambda point: certain.V(point)[None]
    if random.simulators:
        # A simulator's runs cannot be kept, so each evaluation pays for them again.
        total = min(_SIMULATIONS, budget / evaluations)
    else:
        affordable = max(_WORK / (evaluations * max(random.cost, 1)), 256)
        total = min(_MOST_DRAWS, _KEPT_FLOATS / max(random.tape.floats_per_draw, 1), affordable)
        total = min(total, budget)
    groups = _GROUPS if total >= _GROUPS else 1
    count = max(int(total / groups), 1)
    spend(0 if random.simulators else groups * count)
    # Copies, because a sampler may fill the same arrays every time.
    kept = [
        {law: [a.copy() for a in arrays] for law, arrays in random.draw(rng, count).items()}
        for _ in range(groups)
    ]

    def function(point: Array) -> Array:
        spend(groups * count if random.simulators else 0)
        streams = (np.random.default_rng([1, index]) for index in range(groups))
        means = [random.mean(point, d, s, count) for d, s in zip(kept, streams, strict=True)]
        return certain.V(point) + np.array(means)[:, :-1]

    return function


def _differences(function: Function, point: Array, size: float, program: Program) -> Function:
    # Wide enough to see the slope of a mean of kinks, and inside the domain all the same.
    lower, upper = program.certain.T.domain
    room = np.minimum(point - lower, upper - point)
    width, center = (
        0.1 * room[room > 1e-6 * room.clip(max=size).max()].min(initial=size / 2),
        function(point),
    )
    return lambda direction: (function(point + width * direction) - center) / width


def _of_jacobians(along: Function, moduli: Array) -> Slopes:
    """The groups show how far sampling moves each figure, which then errs on the safe side."""
    jacobians = np.stack([along(unit) for unit in np.eye(moduli.size)], axis=-1)
    if not np.isfinite(jacobians).all():
        return Slopes(np.nan, np.nan)
    mean, groups = jacobians.mean(axis=0), len(jacobians)
    largest = spectra.norm_bound(mean)
    least = spectra.least_symmetric_bound(mean + np.diag(moduli))
    if groups == 1:
        return Slopes(largest, least)
    norms = np.array([spectra.norm_bound(jacobian) for jacobian in jacobians])
    leasts = np.array([spectra.least_symmetric_bound(j + np.diag(moduli)) for j in jacobians])
    # Noise inflates a norm, and the jackknife takes out only the first order of that.
    largest += (2 * norms.std() * np.sqrt(groups - 1) - (norms.mean() - largest)) / (groups - 1)
    doubt = 3 * leasts.std() / np.sqrt(groups - 1)
    if least < 0:
        return Slopes(largest, min(least + doubt + 2 * (least - leasts.mean()), 0.0))
    return Slopes(largest, max(least - doubt, 0.0))


def _by_krylov(along: Function, moduli: Array, rng: np.random.Generator) -> Slopes:
    """It needs no transpose. It can refute monotonicity, but it shows no strong monotonicity."""
    basis, images, scatter = [], [], 0.0
    following = rng.standard_normal(moduli.size)
    for _ in range(_KRYLOV_STEPS):
        basis.append(following / np.linalg.norm(following))
        rows = along(basis[-1])
        images.append(rows.mean(axis=0))
        scatter = max(scatter, float(np.linalg.norm(rows.std(axis=0))))
        if not np.isfinite(rows).all():
            return Slopes(np.nan, np.nan)
        nudge = 1e-8 * (np.abs(images[-1]).max() or 1.0)
        following = images[-1] + nudge * rng.standard_normal(moduli.size)
        for _ in range(2):
            following = following - (np.array(basis) @ following) @ np.array(basis)
    largest = spectra.norm_bound(np.array(images))
    least = spectra.least_symmetric_bound(np.array(basis) @ np.array(images).T)
    # Differences of a curved V are not quite linear in the direction.
    doubt = 0.01 * largest + 2 * scatter
    return Slopes(largest, moduli.min() + min(least + doubt, 0.0))
