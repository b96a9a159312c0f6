"""Multipliers of a `recourse` that the answer leaves open.

Each draw is solved by itself. Where it has several multipliers, nothing picks the ones whose mean
balances the first stage's cost.
"""

from typing import Any

import numpy as np

from monoincl.bridge.trees import Expression, Label
from monoincl.diagnostics import evaluation
from monoincl.diagnostics.evaluation import Values
from monoincl.errors import SecondStageFailure, warn

_MOVE = 1e-4  # of each first-stage entry, as a share of it
_DRAWS = 200, 1000  # the least and the most
_JUMP, _STANDARD_ERRORS = 0.05, 4  # a change of the mean that counts, beside its size and its noise


def warn_of_a_jump(constraint: Any, multiplier: Expression, values: Values, count: int) -> None:
    if _jumps(multiplier, values, int(np.clip(count, *_DRAWS))):
        warn(
            f"The multipliers of `{Label(constraint)}` are not unique, since the answer lies on a "
            "kink of the second stage. These are valid in each draw, but their mean need not "
            "balance the first stage's cost. For ones that do, state the model as an mi.game of "
            "one mi.Player with mi.Adaptive variables."
        )


def _jumps(multiplier: Expression, values: Values, count: int) -> bool:
    """Between the two sides of the answer, on common draws."""
    rng, first = np.random.default_rng(0), evaluation.variables_in(multiplier)
    moves = {v.id: _MOVE * rng.uniform(0.5, 1.5, v.shape) * values[v.id] for v in first}
    if not any(move.any() for move in moves.values()):
        return False
    sides = []
    for sign in (-1, 1):
        moved = {**values, **{key: values[key] + sign * move for key, move in moves.items()}}
        try:
            sides += evaluation.draws_of([multiplier], moved, count, np.random.SeedSequence(0))
        except SecondStageFailure:
            return True  # At the edge of a draw's domain, its multipliers are unbounded.
    changes, size = sides[1] - sides[0], np.abs(sides).mean(axis=(0, 1)).max()
    noise = _STANDARD_ERRORS * changes.std(axis=0) / np.sqrt(count)
    return bool((np.abs(changes.mean(axis=0)) > np.maximum(_JUMP * size, noise)).any())
