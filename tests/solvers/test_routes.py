"""The default is the one iteration, and says which route it took."""

import gc

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import monoincl as mi
from monoincl.solvers.pieces import DESCRIPTIONS
from monoincl.solvers.stopping.incumbent import Incumbent

SLOPE = np.array([[1.0, 2.0], [-2.0, 0.5]])


@pytest.mark.parametrize(("inertia", "relaxation"), [(0.0, 1.0), (0.2, 0.7)])
def test_with_no_switch_on_the_default_is_the_papers_recurrence(inertia, relaxation):
    x, seen, step = cp.Variable(2, nonneg=True), [], 0.2
    method = mi.Auto(
        step=step, inertia=inertia, relaxation=relaxation, **dict.fromkeys(DESCRIPTIONS, False)
    )
    problem = mi.variational_inequality({x: SLOPE @ x - 1})
    result = problem.solve(
        method, start={x: 3.0}, tol=0, max_iters=12, callback=lambda s: seen.append(s[x])
    )

    now = before = np.full(2, 3.0)
    expected = []
    for _ in range(12):
        z = now + inertia * (now - before)
        y = np.maximum(z - step * (SLOPE @ z - 1), 0)
        now, before = (1 - relaxation) * z + relaxation * (y + step * SLOPE @ (z - y)), now
        expected.append(y)
    assert np.allclose(seen, expected)
    assert [leg.name for leg in result.route] == ["explicit"]
    assert set(result.history["inertia"][1:]) == {inertia}


def test_a_route_names_its_outside_solver_and_accounts_for_all_iterations():
    x = cp.Variable(3)
    problem = mi.minimize(cp.sum(x), [cp.norm(x) <= 1])
    result = problem.solve()
    assert result.value == pytest.approx(-np.sqrt(3))
    assert sum(leg.iterations for leg in result.route) == result.iterations
    assert "Clarabel" in str(result.route)
    assert result.route[0].name in str(problem.explain())


@pytest.mark.parametrize("draws", [100, 5000])
def test_a_small_budget_does_not_weaken_the_test(draws):
    """The rare cost decides the order, and so few draws are unlikely to show it."""
    x = cp.Variable()
    rare = mi.Random(lambda rng, n: 1 + 1e-3 * rng.normal(size=n) + 1e5 * (rng.random(n) < 2e-5))
    with pytest.warns(mi.ConvergenceWarning):
        result = mi.minimize(mi.expectation(cp.square(x - rare))).solve(seed=0, max_samples=draws)
    assert result.status == "sample_limit"


def test_a_multiplier_has_error_bars():
    """At a service level of 90% under an exponential demand of mean 1, the price is 10."""
    x, demand = cp.Variable(), mi.Random(lambda rng, n: rng.exponential(size=n))
    limit = mi.expectation(cp.pos(demand - x)) <= 0.1
    result = mi.minimize(x, [limit]).solve(seed=0)
    assert 0 < result.stderr(limit) < 0.2
    assert abs(result[limit] - 10) < 4 * result.stderr(limit)


def test_near_ties_between_outcomes_are_solved():
    law, x = stats.poisson(np.linspace(2, 40, 25)), cp.Variable(25)
    demand = mi.Random(law)
    cost = cp.sum(cp.pos(x - demand) + 5 * cp.pos(demand - x))
    result = mi.minimize(mi.expectation(cost)).solve(seed=0)
    assert np.allclose(result[x], law.ppf(5 / 6), atol=1e-2)


def test_a_leg_that_has_ended_frees_its_matrices_without_a_collection():
    payoff = np.random.default_rng(0).standard_normal((60, 60))
    x, y = cp.Variable(60, nonneg=True), cp.Variable(60, nonneg=True)
    game = mi.saddle(x @ (payoff @ y), [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1])
    gc.collect()
    gc.disable()
    try:
        results = [game.solve(), game.solve(mi.Auto(newton=False), tol=1e-3)]
        alive = [each for each in gc.get_objects() if issubclass(type(each), Incumbent)]
    finally:
        gc.enable()
    assert [result.status for result in results] == ["solved", "solved"]
    assert not alive
