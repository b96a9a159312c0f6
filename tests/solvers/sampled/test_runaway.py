"""Sampled models without a solution, and some that only look so."""

import cvxpy as cp
import pytest
from scipy import stats

import monoincl as mi

E = mi.expectation
WITHOUT = {
    "linear": ("unbounded", lambda x, y, d: (E(d * x), [])),
    "kinked": ("unbounded", lambda x, y, d: (E(cp.pos(x - d)) - 2 * x, [])),
    "flat direction": ("unbounded", lambda x, y, d: (E(cp.square(x - y - d)) + x, [])),
    "logarithm": ("unbounded", lambda x, y, d: (-E(cp.log(1 + d**2 * x)), [x >= 0])),
    "mean out of reach": ("infeasible", lambda x, y, d: (x**2, [E(d * x) >= 2, x <= 1])),
    "deviation too small": ("infeasible", lambda x, y, d: (x, [E(cp.abs(x - d)) <= 0.5])),
    "certain rows": ("infeasible", lambda x, y, d: (E((x - d) ** 2), [x + y >= 1, x + y <= 0])),
}


@pytest.mark.parametrize("name", WITHOUT)
def test_no_solution_comes_with_its_reason(name):
    reason, model = WITHOUT[name]
    problem = mi.minimize(*model(cp.Variable(), cp.Variable(), mi.Random(stats.norm(1, 1))))
    with pytest.warns(mi.ConvergenceWarning, match=reason):
        assert problem.solve(seed=0).status == "no_solution"


@pytest.mark.parametrize("seed", range(8))
def test_a_cost_that_falls_ever_more_slowly_is_unbounded(seed):
    x, d = cp.Variable(nonneg=True), mi.Random(stats.norm(1, 1))
    with pytest.warns(mi.ConvergenceWarning, match="unbounded"):
        mi.minimize(-E(cp.log(1 + d**2 * x))).solve(seed=seed, max_samples=10**6)


def test_a_distant_solution_is_found():
    x, demand = cp.Variable(), mi.Random(stats.norm(1e13, 1e12))
    result = mi.minimize(E(cp.abs(x - demand))).solve(seed=0, tol=1e-2)
    assert result[x] == pytest.approx(1e13, rel=1e-2)


def test_a_ray_that_a_rare_draw_closes_is_not_reported():
    """The cost is -x + 2500 p x² with p = 2e-4."""
    x, event = cp.Variable(), mi.Random(stats.bernoulli(2e-4))
    result = mi.minimize(2500 * E(cp.square(event * x)) - x).solve(seed=0, tol=2e-2)
    assert result[x] == pytest.approx(1, rel=0.3)


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_ray_that_only_noise_opens_is_not_reported(seed):
    x, gain = cp.Variable(), mi.Random(stats.norm())
    assert mi.minimize(E(gain * x)).solve(seed=seed, max_samples=10**5).status != "no_solution"


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
def test_draws_that_all_underflow_prove_nothing():
    """The cost is ``exp(x² / 2 - 5 x)``, but hardly any sample holds a negative return."""
    x, gain = cp.Variable(), mi.Random(stats.norm(5, 1))
    try:
        outcome = mi.minimize(E(cp.exp(-x * gain))).solve(seed=0, max_samples=3 * 10**6).status
    except mi.ModelError as error:
        outcome = str(error)
    assert outcome in ("sample_limit", "diverged") or "exponential overflowed" in outcome
