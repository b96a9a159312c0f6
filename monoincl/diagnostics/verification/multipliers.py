"""Checking multipliers by what they mean, since they need not be unique.

They are right if they have the right sign, price no slack, and keep the answer a solution when
their constraints are dropped and paid for instead.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.bridge import trees
from monoincl.bridge.reference.values import Point
from monoincl.diagnostics.verification import wording
from monoincl.diagnostics.verification.instance import Cost, Instance, Limit
from monoincl.diagnostics.verification.lengths import Values, size_of
from monoincl.diagnostics.verification.report import Check
from monoincl.diagnostics.verification.responses import Responses
from monoincl.diagnostics.verification.scales import Scales
from monoincl.errors import ModelError
from monoincl.graph.laws import real_array
from monoincl.numerics.matrices import Array

# By the id of each constraint, one array for each of its dual variables.
Multipliers = dict[int, list[Array]]


def stated(model: Model, result: Any) -> Multipliers:
    """Those that a result holds, or that a dict gives under their constraints."""
    if isinstance(result, Mapping):
        given = {key.id: value for key, value in result.items() if isinstance(key, cp.Constraint)}
    else:
        given = result._duals
    found = {}
    for constraint in model.constraints:
        if (value := given.get(constraint.id)) is None:
            continue
        subject = f"The multiplier of `{trees.Label(constraint)}`"
        several = len(constraint.dual_variables) > 1
        shapes = [arg.shape for arg in constraint.args] if several else [constraint.expr.shape]
        try:
            parts = zip(value if several else [value], shapes, strict=True)
            arrays = [np.reshape(np.asarray(part, dtype=float), shape) for part, shape in parts]
        except (TypeError, ValueError):
            raise ModelError(f"{subject} must have the shape of its `dual_value`.") from None
        if isinstance(result, Mapping):
            arrays = [real_array(array, subject) for array in arrays]
        if all(np.isfinite(array).all() for array in arrays):
            found[constraint.id] = arrays
    return found


def priced(instance: Instance, multipliers: Multipliers) -> Instance:
    """The Lagrangian. A price of the wrong sign counts as zero, so that it cannot balance."""
    paid = [limit for limit in instance.limits if limit.original.id in multipliers]
    costs = [_payment(limit, multipliers[limit.original.id]) for limit in paid]
    kept = [limit for limit in instance.limits if limit.original.id not in multipliers]
    return instance.but(costs=[*instance.costs, *costs], limits=kept)


def _payment(limit: Limit, prices: list[Array]) -> Cost:
    if limit.signs:
        return limit.at_price(prices[0] if limit.is_equation else np.maximum(prices[0], 0))
    products = [cp.sum(cp.multiply(*pair)) for pair in zip(prices, limit.args, strict=True)]
    return Cost(-sum(products), limit.own)


def paid_for_slack(instance: Instance, answer: Values, multipliers: Multipliers) -> float:
    """The sum of price times slack, over the constraints that need no draws."""
    point, total = Point(answer), 0.0
    for limit in instance.limits:
        if limit.sampled or limit.is_equation or limit.original.id not in multipliers:
            continue
        prices = multipliers[limit.original.id]
        if limit.signs:
            total += np.abs(prices[0] * limit.rows(point)).sum(where=prices[0] != 0)
        else:
            total += abs(point(_payment(limit, prices).expr).item())
    return float(total)


def check(
    instance: Instance,
    answer: Values,
    multipliers: Multipliers,
    allowed: float,
    rng: np.random.Generator,
) -> dict[str, Check]:
    """For an exact model: the Lagrangian's relative step, or else the share paid for slack."""
    if not multipliers:
        return {}
    lagrangian = priced(instance, multipliers)
    scales = Scales.at(lagrangian, answer, rng)
    responses = Responses(lagrangian, answer, scales)
    step = responses.step()
    if step is None or responses.rough:
        return {}
    slack = paid_for_slack(instance, answer, multipliers) / scales.stake
    return {wording.MULTIPLIERS: Check(max(size_of(scales.moves(answer, step)), slack), allowed)}
