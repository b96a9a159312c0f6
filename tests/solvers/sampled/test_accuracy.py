"""The error beside the exact sample average's, and the promises of the error bars."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import monoincl as mi
from tests.solvers.sampled.cases import CASES


@pytest.mark.parametrize("name", CASES)
def test_the_error_is_that_of_the_sample_average_of_the_same_draws(name):
    ours, exact = CASES[name]().errors(seed=0, draws=200_000)
    assert ours <= 1.2 * exact


@pytest.mark.parametrize("name", ["Cournot market", "bilinear saddle"])
def test_error_bars_cover_the_truth_and_solved_is_true(name):
    case = CASES[name]()
    covered, broken = np.mean([case.promises(seed, tol=1e-2) for seed in range(40)], axis=0)
    assert 0.9 <= covered <= 0.99
    assert broken <= 0.05


def test_the_interval_of_a_value_allows_for_a_long_tail():
    x, law = cp.Variable(), stats.lognorm(1)
    problem = mi.minimize(mi.expectation(cp.square(x - mi.Random(law))))
    low, high = np.transpose([problem.solve(seed=seed).value_interval() for seed in range(60)])
    assert np.mean((low <= law.var()) & (law.var() <= high)) >= 0.87
