"""Random expressions at the answer, on fresh draws."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi

E = mi.expectation
x = cp.Variable(2)
xi = mi.Random(st.norm(), 2)


@pytest.fixture(scope="module")
def result():
    """At x = (3, 4), ``xi @ x`` is normal with standard deviation 5."""
    return mi.minimize(cp.sum_squares(x - np.array([3, 4]))).solve()


def test_outcomes_have_the_law_of_the_expression(result):
    outcomes = result.evaluate(xi @ x, 5000, seed=0)
    assert outcomes.shape == (5000,)
    assert st.kstest(outcomes, st.norm(0, 5).cdf).pvalue > 0.01


def test_an_inequality_gives_whether_it_holds(result):
    assert result.evaluate(xi @ x >= 5, seed=0).mean() == pytest.approx(st.norm.sf(1), abs=0.015)


def test_several_expressions_share_their_draws(result):
    draws, outer = result.evaluate([xi, cp.outer(cp.exp(xi), x)], 300_000, seed=0)
    np.testing.assert_allclose(outer, np.exp(draws)[:, :, None] * [3, 4])
    assert len(np.unique(draws)) == draws.size


def test_expectations_and_cvar_are_estimated_from_the_same_draws(result):
    loss = xi @ x
    centered, risk = result.evaluate([loss - E(loss), mi.cvar(loss, 0.9)], 200_000, seed=0)
    assert centered.mean() == pytest.approx(0, abs=1e-12)
    assert risk[0] == pytest.approx(5 * st.norm.pdf(st.norm.ppf(0.9)) / 0.1, rel=0.02)


def test_expectations_and_cvar_over_a_table_are_exact(result):
    loss = x[0] * mi.empirical([1, 2, 10], weights=[6, 3, 1])
    for expr, expected in [(E(loss), 6.6), (mi.cvar(loss, 0.8), 18)]:
        assert result[expr] == pytest.approx(expected)
        assert result.evaluate(expr, 2) == pytest.approx([expected] * 2)
    assert (result.evaluate(loss, seed=0) > 20).mean() == pytest.approx(0.1, abs=0.015)


def test_a_second_stage_is_solved_for_each_draw(result):
    extra, demand = cp.Variable(nonneg=True), mi.Random(st.uniform(0, 6))
    cost = mi.recourse(cp.Problem(cp.Minimize(2 * extra), [x[0] + extra >= demand]), extra)
    demands, costs = result.evaluate([demand, cost], 50, seed=0)
    np.testing.assert_allclose(costs, 2 * np.maximum(demands - 3, 0), atol=1e-6)


def test_a_seed_repeats_draws_that_the_solve_has_not_seen():
    seen = []

    def draw(rng, n):
        seen.append(rng.random(n))
        return seen[-1]

    y, noise = cp.Variable(), mi.Random(draw)
    result = mi.minimize(E(cp.square(y - noise))).solve(seed=0, tol=2e-2)
    used = np.concatenate(seen)
    fresh = result.evaluate(noise, 100, seed=0)
    assert not np.isin(fresh, used).any()
    assert np.array_equal(fresh, result.evaluate(noise, 100, seed=0))
    assert not np.array_equal(fresh, result.evaluate(noise, 100, seed=1))


def test_wide_draws_are_never_all_held(result):
    wide = mi.Random(lambda rng, n: rng.random((n, 1000)))
    tracemalloc.start()
    outcomes = result.evaluate(cp.sum(wide), 5000, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outcomes.mean() == pytest.approx(500, abs=1)
    assert peak < 5000 * 1000 * 8 / 4


def test_a_value_may_be_infinite(result):
    assert result[cp.log(0 * x[0])] == -np.inf
