"""LandS: invest in four kinds of power plant, then dispatch them once the demand is known.

    python models/lands.py

From Louveaux and Smeers (1988), with three scenarios. The variant with a million scenarios is that
of Linderoth, Shapiro and Wright (2006), and is given as a sampler.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import monoincl as mi

INVESTMENT = np.array([10.0, 7.0, 16.0, 6.0])
# The cost of running each plant in each of three modes of demand.
OPERATION = np.outer([40.0, 45.0, 32.0, 55.0], [1.0, 0.6, 0.1])
LEAST_CAPACITY, BUDGET = 12.0, 120.0


def three_scenarios() -> cp.Expression:
    return mi.empirical([[3, 3, 2], [5, 3, 2], [7, 3, 2]], weights=[0.3, 0.4, 0.3], names="demand")


def million_scenarios() -> cp.Expression:
    return mi.Random(lambda rng, n: 0.04 * rng.integers(100, size=(n, 3)), name="demand")


def build(demand: cp.Expression) -> SimpleNamespace:
    x = cp.Variable(4, nonneg=True, name="capacity")
    y = cp.Variable((4, 3), nonneg=True, name="dispatch")
    dispatch = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(OPERATION, y))),
        [cp.sum(y, axis=1) <= x, cp.sum(y, axis=0) >= demand],
    )
    cost = INVESTMENT @ x + mi.expectation(mi.recourse(dispatch, [y]))
    problem = mi.minimize(cost, [cp.sum(x) >= LEAST_CAPACITY, INVESTMENT @ x <= BUDGET])
    return SimpleNamespace(problem=problem, x=x)


if __name__ == "__main__":
    for scenarios in (three_scenarios, million_scenarios):
        plan = build(scenarios())
        result = plan.problem.solve(seed=0)
        print(f"{scenarios.__name__.replace('_', ' ')}: {result}")
        print(mi.verify(plan.problem, result))
