"""A first stage that lies where the draws have several equilibria."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi


def market(demand, fuels, rentals, *, curvature=0.0, cap=300):
    """Price takers, who each build until their mean rent pays the rental."""
    shape, x = np.shape(demand), cp.Variable(len(fuels), nonneg=True)
    price, outputs = mi.Adaptive(shape, bounds=[0, cap]), []
    firms, limits = [], []
    for i, (fuel, rental) in enumerate(zip(fuels, rentals, strict=True)):
        outputs.append(y := mi.Adaptive(shape, nonneg=True))
        loss = cp.sum(cp.multiply(fuel - price, y) + (curvature * y**2 if curvature else 0))
        limits.append(y <= x[i])
        firms.append(mi.Player([x[i], y], rental * x[i] + mi.expectation(loss), limits[-1:]))
    return mi.game(firms, clearing={price: sum(outputs) - demand}), x, price, limits


def solved(problem):
    result = problem.solve(seed=0, tol=2e-3)
    assert result.status == "solved"
    return result


def fuel():
    return mi.Random(st.uniform(10, 20))


@pytest.mark.parametrize(("demand", "curvature"), [(50.0, 0.0), (50.0, 0.1), (5e6, 0.0)])
def test_prices_pay_for_a_capacity_that_equals_a_fixed_demand(demand, curvature):
    game, x, price, (limit,) = market(demand, [fuel()], [10], curvature=curvature)
    result = solved(game)
    assert result[x] == pytest.approx([demand], rel=1e-6)
    prices = result.evaluate(price, 5000, seed=1)
    assert prices.mean() == pytest.approx(20 + 2 * curvature * demand + 10, rel=1e-2)
    assert result.multipliers(limit, 5000, seed=1).mean() == pytest.approx(10, rel=2e-2)
    assert result.evaluate(price, 3, seed=1) == pytest.approx(prices[:3], rel=1e-6)
    assert pickle.loads(pickle.dumps(result))[x] == result[x]


def test_load_blocks_get_the_prices_of_the_screening_curve():
    game, x, price, _ = market(
        np.array([50, 80, 100]), [20, mi.Random(st.uniform(40, 40))], [70, 15]
    )
    result = solved(game)
    assert result[x] == pytest.approx([80, 20], rel=1e-5)
    assert result.evaluate(price, 5000, seed=1).mean(axis=0) == pytest.approx([20, 35, 75], 2e-2)
    assert mi.verify(game, result, samples=1600).ok


def test_capacities_on_atoms_of_the_demand():
    law = st.poisson(20)
    game, x, _, limits = market(mi.Random(law), [20, 80], [30, 8])
    result = solved(game)
    assert np.cumsum(result[x]) == pytest.approx(law.isf([22 / 60, 8 / 220]), rel=1e-5)
    rents = [result.multipliers(limit, 50_000, seed=1).mean() for limit in limits]
    assert rents == pytest.approx([30, 8], abs=0.7)


def test_prices_that_do_not_support_the_first_stage_are_not_solved(monkeypatch):
    monkeypatch.setattr("monoincl.solvers.splittings.regularized_draws._MOST_ENTRIES", 0)
    game, x, _, _ = market(50.0, [fuel()], [10])
    with pytest.warns(mi.ConvergenceWarning, match="prices and multipliers are not"):
        result = game.solve(seed=0, tol=2e-3)
    assert result.status != "solved" and result[x] == pytest.approx([50], rel=1e-2)


@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_program_warns_of_open_multipliers_and_a_game_finds_them(is_fixed):
    x, y, lost = cp.Variable(nonneg=True), mi.Adaptive(nonneg=True), mi.Adaptive(nonneg=True)
    cost = 10 * x + mi.expectation(fuel() * y + 300 * lost)
    rows = [y <= x, y + lost >= (50 if is_fixed else mi.Random(st.uniform(0, 100)))]
    result = solved(mi.minimize(cost, rows))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result.multipliers(rows[0], 1000, seed=1)
    assert ["not unique" in str(each.message) for each in caught] == [True] * is_fixed
    if is_fixed:
        result = solved(mi.game([mi.Player([x, y, lost], cost, rows)]))
        assert result.multipliers(rows[0], 5000, seed=1).mean() == pytest.approx(10, rel=2e-2)


def test_a_flipped_market_is_not_monotone():
    x, y, price = cp.Variable(nonneg=True), mi.Adaptive(nonneg=True), mi.Adaptive(nonneg=True)
    firm = mi.Player([x, y], 10 * x + mi.expectation((20 - price) * y), [y <= x])
    game = mi.game([firm], clearing={price: mi.Random(st.uniform(60, 100)) - price - y})
    with pytest.warns(mi.MonotonicityWarning, match="supply less demand"):
        game.solve(seed=0, tol=2e-3)


@pytest.mark.parametrize("sampled", [True, False])
def test_a_cautious_firms_rents_pay_with_the_weights_of_its_risk_measure(sampled):
    cost = fuel() if sampled else mi.empirical([10.0, 15.0, 25.0, 30.0])
    x, y, price = cp.Variable(nonneg=True), mi.Adaptive(nonneg=True), mi.Adaptive(bounds=[0, 300])
    loss, limit = (cost - price) * y, y <= x
    firm = mi.Player([x, y], 10 * x + mi.expectation(loss) / 2 + mi.cvar(loss, 0.5) / 2, [limit])
    result = mi.game([firm], clearing={price: y - 50}).solve(seed=0, tol=2e-3 if sampled else None)
    rents = np.sort(result.multipliers(limit, 10_000, seed=1))
    assert result.status == "solved" and result[x] == pytest.approx(50, rel=1e-5)
    assert (rents.mean() + rents[:5000].mean()) / 2 == pytest.approx(10, rel=3e-2)


def test_capacity_follows_a_fixed_demand_one_for_one():
    demand = cp.Parameter(value=50.0)
    game, x, _, _ = market(demand, [fuel()], [10])
    assert solved(game).derivative(x, demand) == pytest.approx([1], rel=1e-2)
