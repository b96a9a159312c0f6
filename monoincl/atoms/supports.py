"""The values that a distribution can take."""

import math

import numpy as np

from monoincl.atoms.distributions import Distribution
from monoincl.graph.laws import Law, TableLaw
from monoincl.numerics.matrices import Array


def ends(law: Law) -> tuple[Array, Array] | None:
    """The least and the greatest value of each entry, if the entries are independent."""
    sampler = getattr(law, "sampler", None)
    if not isinstance(sampler, Distribution) or not sampler.univariate:
        return None
    lower, upper = (np.broadcast_to(end, sampler.shape).ravel() for end in sampler.source.support())
    return None if np.isnan([lower, upper]).any() else (lower.astype(float), upper.astype(float))


def as_table(law: Law, limit: float) -> TableLaw | None:
    """The law with every outcome listed, if it is discrete and has at most `limit` of them."""
    if isinstance(law, TableLaw):
        return law if law.weights.size <= limit else None
    span = ends(law)
    source = None if span is None else vars(law)["sampler"].source
    if span is None or source is None or not hasattr(source, "pmf"):
        return None
    listed, widest = (
        getattr(getattr(source, "dist", source), "xk", None),
        np.ptp(span, axis=0).max(),
    )
    if listed is None and not widest < limit:
        return None
    steps = np.arange(widest + 1) if listed is None else listed - listed.min()
    values = span[0] + steps[:, None]
    if listed is not None and (span[0] == listed.min()).all():
        values[:] = listed[:, None]  # to the last bit, or `pmf` would not know them
    chances = source.pmf(values.reshape(-1, *law.shapes[0])).reshape(values.shape)
    outcomes = [np.flatnonzero(column) for column in chances.T]
    if not np.allclose(chances.sum(axis=0), 1) or math.prod(map(len, outcomes)) > limit:
        return None
    table, weights = np.zeros((1, 0)), np.ones(1)
    for entry, kept in enumerate(outcomes):
        column = np.tile(values[kept, entry], weights.size)
        table = np.column_stack([np.repeat(table, kept.size, axis=0), column])
        weights = np.outer(weights, chances[kept, entry]).ravel()
    return TableLaw(law.name, law.shapes, [table], weights / weights.sum())
