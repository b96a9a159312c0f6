"""Totals, factor models and transfer factors never become a dense Jacobian."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from monoincl.numerics import matrices as mx


def stored(problem):
    program = problem.compile()._program
    return mx.stored(program.certain.jacobian(np.ones(program.size)))


@pytest.mark.parametrize("elasticity", [None, 1.1])
def test_a_total_with_a_linear_or_a_curved_price(elasticity):
    count = 1500
    q, cost = cp.Variable(count, bounds=[1e-3, None]), np.linspace(1, 2, count)
    if elasticity is None:
        price, slope = 10 - cp.sum(q) / count, 1 / count
    else:
        price = 10 * cp.power(cp.sum(q) / count, -1 / elasticity)
        slope = price / cp.sum(q) / elasticity
    field = cost + q - price + slope * q
    market = mi.variational_inequality({q: field})
    result = market.solve()
    assert stored(market) < 12 * count and result[q].min() > 1
    assert np.abs(result[field]).max() < 1e-5


def test_a_factor_model():
    rng = np.random.default_rng(0)
    loadings, mean, x = rng.normal(size=(800, 5)), rng.uniform(0, 1, 800), cp.Variable(800)
    cost = cp.sum_squares(loadings.T @ x) + cp.sum_squares(x) - mean @ x
    for rows in ([cp.sum(x) == 1, x >= 0], [cp.norm(x - 0.1) <= 1, cp.norm(x[:50]) <= 0.2]):
        problem = mi.minimize(cost, rows)
        value = problem.solve().value
        assert stored(problem) < 20 * 800
        assert value == pytest.approx(cp.Problem(cp.Minimize(cost), rows).solve(), rel=1e-5)


def test_transfer_factors_in_two_constraints_share_one_variable():
    rng = np.random.default_rng(0)
    flows, x = rng.normal(size=(60, 20)), cp.Variable((20, 80), nonneg=True)
    injected, wish = cp.sum(x, axis=1) - 30, rng.uniform(0, 1, x.shape)
    rows = [flows @ injected <= 5, flows @ injected >= -5]
    problem = mi.minimize(cp.sum_squares(x - wish), rows)
    result = problem.solve()
    assert problem.compile().size <= x.size + 2 * 60 + 2 * 20 and stored(problem) < 12_000
    cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), rows).solve("CLARABEL")
    assert result[x] == pytest.approx(x.value, abs=1e-4)
    assert result[rows[0]] == pytest.approx(rows[0].dual_value, abs=1e-4)


def test_a_total_that_spoils_monotonicity_is_noticed():
    q = cp.Variable(1000, bounds=[0, 1])
    with pytest.warns(mi.MonotonicityWarning):
        mi.variational_inequality({q: q + 1 - 1.01 * cp.sum(q) / 1000}).solve()
