"""A sample average that CVXPY can solve, with the accuracy of one that it cannot.

A few draws give a function its shape. NumPy finds its value and slope at the answer on many more,
and an affine term makes up the difference: the correction of SVRG and DANE.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from monoincl.bridge.reference.values import NoReference, Point, gradient
from monoincl.diagnostics.verification.instance import Cost, Field, Instance
from monoincl.diagnostics.verification.lengths import Values
from monoincl.numerics.matrices import Array


def corrected(
    small: Instance, chunks: Iterable[Instance], answer: Values, prices: list[Array]
) -> Instance:
    """`small`, with the values and slopes that the mean of `chunks` has at the answer.

    A constraint may have many rows, so its slopes are corrected only in the sum that `prices`
    weights, as one more cost.
    """
    own = _readings(small, answer, prices)
    sums, count = [np.zeros(reading.shape) for reading in own], 0
    for chunk in chunks:
        readings = _readings(chunk, answer, prices)
        sums, count = [old + new for old, new in zip(sums, readings, strict=True)], count + 1
    # In the order in which `_readings` lists them.
    changes = iter([total / count - reading for total, reading in zip(sums, own, strict=True)])
    costs: list[Cost] = []
    for cost in _with_payments(small, prices):
        slopes = [(variable, next(changes)) for variable in _read_by(small, cost)]
        tilts = [cp.sum(cp.multiply(slope, v - answer[v.id])) for v, slope in slopes]
        is_payment = len(costs) >= len(small.costs)
        costs.append(Cost(sum(tilts, cp.Constant(0.0) if is_payment else cost.expr), cost.own))
    fields = [replace(f, terms=partial(_shifted, f, next(changes))) for f in small.fields]
    limits = [
        replace(limit, args=[arg + next(changes) for arg in limit.args]) if limit.sampled else limit
        for limit in small.limits
    ]
    return small.but(costs=costs, fields=fields, limits=limits)


def _readings(instance: Instance, answer: Values, prices: list[Array]) -> list[Array]:
    point, found = Point(answer), []
    for cost in _with_payments(instance, prices):
        parts = instance.sampled_parts(cost.expr)
        slopes = [gradient(part, np.full(part.shape, sign), point) for sign, part in parts]
        found += [sum(s.get(v.id, 0.0) for s in slopes) for v in _read_by(instance, cost)]
    found += [sum(field.terms(point)) for field in instance.fields]
    if not all(np.isfinite(reading).all() for reading in found):
        raise NoReference("the operator is not finite at the answer")
    sides = [arg for limit in instance.limits if limit.sampled for arg in limit.args]
    found += [np.nan_to_num(point(side), nan=np.nan, posinf=0.0, neginf=0.0) for side in sides]
    return [np.asarray(reading) for reading in found]


def _with_payments(instance: Instance, prices: list[Array]) -> list[Cost]:
    pairs = zip(instance.limits, prices, strict=True)
    return instance.costs + [c.at_price(price) for c, price in pairs if c.sampled and c.signs]


def _read_by(instance: Instance, cost: Cost) -> list[cp.Variable]:
    """The owner's variables that its sampled terms read, in the model's order."""
    read = {v.id for _, part in instance.sampled_parts(cost.expr) for v in part.variables()}
    return [v for v in instance.variables if v.id in read and (not cost.own or v.id in cost.own)]


def _shifted(field: Field, change: Array, point: Point) -> list[Array]:
    return [*field.terms(point), change]
