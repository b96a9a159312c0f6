"""Central differences of whole solves, for a model that cannot be linearized."""

from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.diagnostics import estimates, evaluation
from monoincl.errors import ModelError, warn
from monoincl.numerics.matrices import Array
from monoincl.problems.aside import solved_aside
from monoincl.problems.derivatives.parameters import Varied

# Of a parameter's size: well above the error of an exact solve, or of a sampled one.
_EXACT_WIDTH, _SAMPLED_WIDTH = 1e-3, 5e-2
_TOL, _MOST_ITERATIONS = 1e-9, 2000
# Slopes to the two sides that differ by this share of their size show a corner.
_CORNER = 0.1


def by_solves(result: Any, of: Any, size: int, varied: Varied, *, stepwise: bool = False) -> Array:
    """`of` is as the user gave it, since each solve has its own adaptive variables to read.

    `stepwise` says that a discrete law may make the solution jump.
    """
    from monoincl.problems.inclusion import Inclusion  # which imports the result that asks

    model = result._compiled._model
    listed = getattr(
        getattr(result._compiled._program.random, "decomposition", None), "scenarios", None
    )
    exact = not result._compiled.sampled or bool(listed)
    options = {"tol": _TOL, "max_iters": _MOST_ITERATIONS} if exact else {"tol": result.tol or None}
    problem, stream = Inclusion(model), np.random.SeedSequence(0)
    draws = estimates.default_draws(model.nodes, False), stream, evaluation.serials(model.nodes)

    def output(move: Array) -> Array:
        with varied.moved(move):
            found = solved_aside(problem, seed=0, start=result, **options)
            if found.status != "solved" and not (exact and found.residual <= result.tol):
                return np.full(size, np.nan)
            if isinstance(of, cp.Constraint):
                return np.ravel(found[of])
            return estimates.estimates([found._resolved(of)], found._values, *draws)[
                0
            ].value.ravel()

    here, columns, cornered = output(np.zeros(varied.value.size)), [], False
    signed = varied.leaf.is_nonneg() or varied.leaf.is_nonpos()
    for index, width in enumerate(varied.sizes * (_EXACT_WIDTH if exact else _SAMPLED_WIDTH)):
        move = width * np.eye(1, varied.value.size, index)[0]
        ahead = (output(move) - here) / width
        may_go_back = not signed or abs(varied.value[index]) > abs(width)
        behind = (here - output(-move)) / width if may_go_back else ahead
        noise = (1e3 * _TOL if exact else result.tol) * np.abs(here).max() / abs(width)
        apart = not np.abs(ahead - behind).max() <= _CORNER * np.abs(ahead).max() + noise
        cornered |= (exact or stepwise) and apart
        one_side = np.where(np.isnan(ahead), behind, ahead)
        columns.append(one_side if exact and apart else (ahead + behind) / 2)
    if np.isnan(columns).any():
        raise ModelError(
            f"The model was not solved near this value of `{varied.leaf.name()}`, so there is no "
            "derivative to be had. Check that it keeps a solution as that value moves."
        )
    if cornered and not exact:
        warn(
            f"A discrete law makes the solution jump or turn within {_SAMPLED_WIDTH:.0%} of "
            f"`{varied.leaf.name()}`. This is its mean slope over that range."
        )
    elif cornered:
        side = "falls" if varied.leaf.is_nonpos() else "rises"
        warn(
            f"The solution has a corner here. This is the derivative as `{varied.leaf.name()}` "
            f"{side}, where that leaves a solution."
        )
    return np.transpose(columns)
