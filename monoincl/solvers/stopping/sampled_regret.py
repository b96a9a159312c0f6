"""The regret of a sampled answer, and its error bars, from the noise of its replicates.

An error e in the estimate of ``V`` moves the answer by the response d, and costs ``|e·d| / 2`` in
the Lagrangian. Neither depends on the units, on a linear change of variables, or on terms that
cancel. A sampled constraint adds its error at its price.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from monoincl.numerics import factored
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.program import Program
from monoincl.resolvents.hull import hulls_in
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.backward.hull_faces import gap_of_hulls, on_faces
from monoincl.solvers.backward.response import Face, Response
from monoincl.solvers.sampling.statistics import (
    CONFIDENCE,
    quadratic_quantile,
    skew_allowance,
    spread,
)

_PROBING_STEP = 1e-3
_FLAT = 3.0  # a move along a flat direction is cut off at this many times the entry's size
_ROUNDING = 1e-12  # of the terms
_OTHER_TERMS = 0.25  # a limit below this share of its row's other terms stands for zero


@dataclass(frozen=True)
class Noise:
    """What is known at an answer. Rows of `errors` and `draws` end with the objective's entry."""

    residual: Array  # what the draws themselves say is left
    errors: Array  # each like the error of the estimate of V
    draws: Array  # the standard deviation of one draw
    units: Array
    reach: Array  # each entry's size, with a floor
    rows: Array  # the size of each row's terms
    widening: float = 1.0  # for a sample that is small beside the entries that it has fitted


def with_regret(program: Program, answer: Answer, noise: Noise) -> Answer:
    """The same answer with its regret, its error bars and its constraints' miss."""
    is_dual, point, count = program.certain.is_dual, answer.point, len(noise.errors)
    errors, prices = noise.errors[:, :-1] * noise.widening, point * is_dual
    student = special.stdtrit(count - 1, 0.975) / special.ndtri(0.975)
    of_value = noise.errors[:, -1] - errors @ prices
    value_error = float(spread(of_value)) * student * skew_allowance(of_value)
    forces = np.vstack([errors, noise.residual])
    try:
        jacobian = mx.add([mx.finite_part(program.certain.jacobian(point)), answer.slope])
        moves = _responses(program, answer, noise, jacobian, forces)
        if program.players:
            replies = _responses(program, answer, noise, _own_part(program, jacobian), forces)
    except mx.TooDense:
        return replace(answer, value_error=value_error)
    moves = np.clip(moves, -_FLAT * noise.reach, _FLAT * noise.reach)
    if program.players:
        loss = _gains(program, point, noise, forces, replies, moves)
    elif program.kind == "program":
        loss = _bound(forces * np.where(is_dual, -0.5, 0.5), -moves)
    else:
        loss = _bound(moves / noise.units, moves / noise.units)
    priced = prices * noise.residual, prices * errors
    slack = np.maximum(priced[1] + priced[0], 0).sum(axis=1), np.maximum(-priced[1], 0).sum(axis=1)
    quantile = special.stdtrit(count - 1, CONFIDENCE)
    first_order = max(
        abs(priced[0].sum()) + quantile * float(spread(priced[1].sum(axis=1))),
        np.mean(slack) + quantile * np.std(slack),
    )
    first_order += gap_of_hulls(program.certain.T, point, answer.element)
    has_regret = program.players or program.kind == "program"
    bars = student * (moves[:-1] + np.outer((-1.0) ** np.arange(count), moves[-1]))
    return replace(
        answer,
        value_error=value_error,
        errors=bars.copy,
        element_errors=-student * np.array([jacobian @ move for move in moves[:-1]])
        - student * errors,
        regret=loss + first_order if has_regret else loss,
        value_size=_value_size(program, answer, noise, value_error, moves[:-1]),
        value_bias=loss,
        miss=_worst_miss(program, answer, noise),
    )


def _responses(
    program: Program, answer: Answer, noise: Noise, jacobian: Matrix, forces: Array
) -> Array:
    """A bound or a constraint that the noise could release does not hold the answer."""
    return _moves(program.certain.T, jacobian, answer.point, answer.element, noise.units, forces)


def _moves(
    T: BlockResolvent, jacobian: Matrix, point: Array, element: Array, units: Array, forces: Array
) -> Array:
    if hulls_in(T):
        flat = on_faces(T, jacobian, point, element, units, forces)
        forces = forces @ flat.rows.T
        forces[-1] += flat.unbalanced
        return (
            _moves(flat.T, flat.jacobian, flat.point, flat.element, flat.units, forces) @ flat.rows
        )
    steps = _PROBING_STEP * units**2
    argument = point + steps * element
    released = [T(argument + sign * steps * force, steps) for force in forces for sign in (1, -1)]
    face = Face.of(T, [point, *released])
    response = Response(T, jacobian, point, element, units, face=face)
    return np.array([response(force) for force in forces])


def _own_part(program: Program, jacobian: Matrix) -> Matrix:
    """Without the slopes between players, as each sees it when the others stand still."""
    owners, is_dual = np.full(program.size, -1), program.certain.is_dual
    for index, entries in enumerate(program.players):
        owners[entries] = index
    duals, others = 1.0 * is_dual, 1.0 * ~is_dual
    parts = mx.scale_both(jacobian, duals, duals + others), mx.scale_both(jacobian, others, duals)
    return mx.add([factored.diagonal_blocks(jacobian, owners), *parts])


def _gains(
    program: Program, point: Array, noise: Noise, forces: Array, replies: Array, moves: Array
) -> float:
    """A player with a flat cost goes as far as the bounds allow. Without any, the gain would be
    infinite at every point but the solution, so the player goes a few standard errors."""
    (lower, upper), is_dual = program.certain.T.domain, program.certain.is_dual
    bounded = np.isfinite(lower) | np.isfinite(upper)
    far = _FLAT * np.where(bounded, noise.reach, spread(moves))
    cut = np.clip(replies, -far, far)
    flat = cut != replies
    cut = np.where(flat, np.clip(cut, lower - point, upper - point), cut / 2)
    return _bound(forces * np.where(is_dual, -1.0, 1.0), -cut)


def _bound(left: Array, right: Array) -> float:
    """On ``|left·right|``, whose last rows are known and whose others are draws of the noise."""
    known = abs(left[-1] @ right[-1])
    return float((np.sqrt(quadratic_quantile(left[:-1] @ right[:-1].T)) + np.sqrt(known)) ** 2)


def _value_size(
    program: Program, answer: Answer, noise: Noise, value_error: float, moves: Array
) -> float:
    """The value's size, between a twentieth of one draw's standard deviation and the whole."""
    point, draws, is_dual = answer.point, noise.draws, program.certain.is_dual
    rounding = _ROUNDING * float(np.abs(point) @ noise.rows)
    if not program.players and program.kind != "program":
        # An inclusion is held to a distance: beside its point, or beside one draw's error.
        one_draw = np.linalg.norm(draws[:-1] / noise.rows) / np.linalg.norm(
            spread(noise.errors[:, :-1]) / noise.rows + 1e-300
        )
        error = np.nan_to_num(np.linalg.norm(spread(moves) / noise.units) * one_draw)
        return (
            float(np.linalg.norm(noise.reach / noise.units) + settings.ZERO_SAMPLED_VALUE * error)
            ** 2
        )
    priced = float(np.linalg.norm(point * is_dual * draws[:-1]))
    if program.players:
        # No draw of the players' costs is made, but each is as large as its terms.
        size = max(float(np.linalg.norm(point * draws[:-1])), float(draws[-1]))
        costs = 0.0 if program.costs_at is None else np.abs(program.costs_at(point)).sum()
        return max(size, settings.ZERO_SAMPLED_VALUE * np.nan_to_num(costs), rounding)
    assert program.objective is not None
    value = abs(program.objective(point) + answer.sampled_value) - 2 * value_error
    least, most = settings.ZERO_SAMPLED_VALUE * (draws[-1] or priced), max(draws[-1], priced)
    # With hardly any noise, the test of an exact model applies.
    return float(max(np.clip(value, least, most), settings.ZERO_VALUE * value, rounding))


def _worst_miss(program: Program, answer: Answer, noise: Noise) -> float:
    certain, random = program.certain, program.random
    assert random is not None
    errors = spread(noise.errors)[:-1]
    rows = np.flatnonzero(certain.is_dual & (certain.offset != 0) & (errors > 0))
    if not rows.size:
        return 0.0
    others = np.abs(certain.V(answer.point) - certain.offset)[rows]
    limits = np.maximum(np.abs(certain.offset[rows]), _OTHER_TERMS * others)
    quantile = special.stdtrit(len(noise.errors) - 1, 1 - (1 - CONFIDENCE) / rows.size)
    bounds = np.abs(noise.residual[rows]) + quantile * errors[rows] - np.abs(answer.element[rows])
    return float(np.max(bounds / limits, initial=0.0))
