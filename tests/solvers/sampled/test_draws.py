"""Stratified draws and sparse ones."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse, stats

import monoincl as mi

LAWS = {
    "normal": stats.norm(1, 2),
    "gamma": stats.gamma(0.7, scale=3),
    "beta": stats.beta([2, 0.5], [5, 0.5]),
    "lognormal": stats.lognorm(0.4),
    "poisson": stats.poisson([3, 400]),
    "binomial": stats.binom(12, 0.3),
}


def mean_of(quantity, method="auto"):
    x = cp.Variable(quantity.shape)
    problem = mi.minimize(mi.expectation(cp.sum_squares(x - quantity)))
    result = problem.solve(method, seed=0, tol=0, max_samples=65_536)
    return result[x], result


@pytest.mark.parametrize("name", LAWS)
def test_a_mean_is_far_closer_than_independent_draws_would_bring_it(name):
    law = LAWS[name]
    found, result = mean_of(mi.Random(law))
    assert np.all(np.abs(found - law.mean()) < 0.1 * law.std() / 256)
    assert "stratified" in str(result.route)


def test_stratification_can_be_turned_off():
    _, result = mean_of(mi.Random(stats.norm()), mi.Auto(stratify=False))
    assert "stratified" not in str(result.route)


def test_two_quantities_of_one_law_stay_independent():
    x, first, second = cp.Variable(), mi.Random(stats.norm()), mi.Random(stats.norm())
    result = mi.minimize(mi.expectation(cp.square(x - first - second))).solve(seed=0)
    assert result.value == pytest.approx(2, rel=1e-2)


def test_a_correlated_normal_keeps_its_covariance():
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    x, pair = cp.Variable(), mi.Random(stats.multivariate_normal([0, 0], covariance))
    result = mi.minimize(mi.expectation(cp.square(x * pair[0] - pair[1]))).solve(seed=0)
    assert result[x] == pytest.approx(0.6, abs=1e-3)


def test_a_sampler_may_return_sparse_features():
    truth = np.linspace(-1, 1, 60)

    def rows(rng, n):
        entries = rng.normal(size=3 * n), rng.integers(60, size=3 * n), 3 * np.arange(n + 1)
        features = sparse.csr_array(entries, shape=(n, 60))
        return features, features @ truth + 0.1 * rng.normal(size=n)

    (a, b), w = mi.joint(rows), cp.Variable(60)
    result = mi.minimize(mi.expectation(cp.square(a @ w - b))).solve(seed=0)
    assert np.allclose(result[w], truth, atol=0.02)


@pytest.mark.parametrize("size", [256, 257, 2000])
def test_many_stratified_entries_have_small_errors_that_their_bars_cover(size):
    x, noise = cp.Variable(size), mi.Random(stats.uniform(), shape=size)
    problem = mi.minimize(mi.expectation(cp.sum_squares(x - noise)))
    result = problem.solve(tol=0, max_samples=4096, seed=0)
    errors = result[x] - 0.5
    assert np.sqrt(np.mean(errors**2)) < (12 * 4096) ** -0.5 / 5
    assert np.mean(np.abs(errors) <= 1.96 * result.stderr(x)) >= 0.9
