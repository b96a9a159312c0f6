"""A second stage's variables and multipliers on fresh draws, against CVXPY draw by draw."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi

PRICES = np.array([[1.0, 4.0, 2.5], [3.0, 1.5, 2.0]])
COSTS = {
    "linear": lambda y, tax: cp.sum(cp.multiply(PRICES, y)) + tax * y[0, 1],
    "quadratic": lambda y, tax: cp.sum_squares(cp.multiply(PRICES, y)) + tax * y[0, 1],
    "conic": lambda y, tax: cp.norm(cp.multiply(PRICES, y), "fro") + tax * y[0, 1] / 9,
}


def transport(kind, x, demand, tax):
    y = cp.Variable((2, 3), nonneg=True)
    rows = [cp.sum(y, axis=1) <= x, cp.sum(y, axis=0) == demand, y <= 2.3]
    return cp.Problem(cp.Maximize(-COSTS[kind](y, tax)), rows), y


@pytest.mark.parametrize("kind", COSTS)
def test_variables_and_multipliers_are_those_of_the_same_draws(kind):
    x, plan = cp.Variable(2), np.array([3.1, 6.5])
    demand = mi.empirical(np.random.default_rng(0).uniform(2, 3, (4, 3)))
    tax = mi.empirical([0.1, 0.9])
    stage, y = transport(kind, x, demand, tax)
    result = mi.maximize(mi.expectation(mi.recourse(stage, [y])), [x == plan]).solve()
    drawn = [result.evaluate(each, 5, seed=1) for each in (demand, tax, y)]
    prices = [result.multipliers(row, 5, seed=1) for row in stage.constraints]
    for draw, (need, rate, shipped) in enumerate(zip(*drawn, strict=True)):
        same, amounts = transport(kind, plan, need, rate)
        same.solve(cp.CLARABEL)
        assert shipped == pytest.approx(amounts.value, abs=2e-3)
        for found, row in zip(prices, same.constraints, strict=True):
            assert found[draw] == pytest.approx(row.dual_value, rel=1e-3, abs=2e-3)


def test_a_mean_over_a_table_is_exact_and_mistakes_are_named():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    served, limit = x + y >= mi.empirical([2.0, 4, 6], weights=[0.3, 0.4, 0.3]), x <= 9
    later = mi.recourse(cp.Problem(cp.Minimize(2 * y), [served]), [y])
    result = mi.minimize(x + mi.expectation(later), [limit]).solve()
    assert result[mi.expectation(y + x)] == pytest.approx(4.6)
    with pytest.raises(mi.ModelError, match="needs draws"):
        result[y]
    with pytest.raises(mi.ModelError, match=r"result\[constraint\]"):
        result.multipliers(limit)
