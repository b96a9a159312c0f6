"""The natural size of each first-stage entry, which shapes the trust region."""

import numpy as np

from monoincl.graph.tape import Draws
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Program
from monoincl.program.stages import scaling
from monoincl.program.stages.decomposition import Decomposition
from monoincl.solvers.splittings.cuts.master import Units
from monoincl.solvers.splittings.cuts.sample import Evaluation, by_draw, taken

_PROBED_DRAWS = 16


def from_stages(program: Program, parts: Decomposition, point: Array, draws: Draws) -> Array:
    """The move that shifts a second stage's scaled data by one, or NaN where none does."""
    draws, effects = taken(draws, slice(_PROBED_DRAWS)), np.zeros(program.size)
    count = len(next(iter(draws.values()))[0])
    for stage in parts.stages:
        thetas = mx.finite_part(by_draw(stage.inputs, point, draws, count))
        later = stage.kernel.solver(thetas[0]).program
        sides = abs(
            scaling.balanced(later, scaling.typical_sizes(thetas)).rows @ later.sides[:, :-1]
        )
        for entry in np.flatnonzero(stage.inputs.inputs()):
            moved, step = point.copy(), max(abs(point[entry]), 1.0)
            moved[entry] += step
            change = mx.finite_part(by_draw(stage.inputs, moved, draws, count) - thetas) / step
            effects[entry] = (sides @ np.abs(change).mean(axis=0)).max(initial=effects[entry])
    return 1 / np.where(effects > 0, effects, np.nan)


def completed(
    program: Program, parts: Decomposition, known: Array, seen: Evaluation | None
) -> Units:
    """Another entry's unit is the move that changes a function or a constraint by its own size."""
    certain, entries = program.certain, known.copy()
    point = np.zeros(program.size) if seen is None else seen.point * ~certain.is_dual
    constant = np.abs(mx.finite_part(certain.V(point)))
    sizes, slopes = np.zeros(1 + parts.duals.size), np.zeros((1 + parts.duals.size, program.size))
    if seen is not None:
        sizes = np.abs(seen.outcomes).mean(axis=0)
        slopes[:, parts.reads] = np.abs(seen.slopes).mean(axis=0)
    slopes[0] += constant * ~certain.is_dual
    sizes = np.maximum(sizes, (slopes * np.nan_to_num(known)).max(axis=1))
    sizes[1:] = np.maximum(sizes[1:], constant[parts.duals])
    sizes[sizes == 0] = 1.0
    effects = (slopes / sizes[:, None]).max(axis=0)
    try:
        rows = abs(mx.sparse(mx.finite_part(certain.jacobian(point))))[certain.is_dual]
    except mx.TooDense:
        rows = mx.sparse(np.zeros((certain.is_dual.sum(), program.size)))
    spans = np.maximum(mx.row_maxima(rows, np.nan_to_num(known)), constant[certain.is_dual])
    effects = np.maximum(
        effects, mx.row_maxima(mx.transpose(rows), 1 / np.where(spans, spans, np.inf))
    )
    missing = np.isnan(known)
    entries[missing] = 1 / np.where(effects > 0, effects, 1.0)[missing]
    return Units(entries, sizes)
