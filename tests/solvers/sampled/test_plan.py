"""A bare solve of sampled models whose solutions are known."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import monoincl as mi
from tests.solvers.sampled import known
from tests.solvers.sampled.known import KNOWN, E

AVERAGING = mi.Auto(local_model=False)


def assert_near(result, answer, truth, share):
    """Within the error bars, which are within `share` of the answer's size."""
    size = np.linalg.norm(truth) or 1.0
    errors = np.linalg.norm(result.stderr(answer))
    assert result.status == "solved"
    assert np.linalg.norm(result[answer] - truth) <= 4 * errors + 1e-6 * size
    assert errors <= share * size


@pytest.mark.parametrize("name", KNOWN)
def test_the_answer_is_within_its_error_bars(name):
    problem, answer, truth = KNOWN[name]()
    assert_near(problem.solve(seed=0, tol=5e-3), answer, truth, 0.15)


@pytest.mark.parametrize(
    "name",
    [
        "median at zero",
        "quantile in small units",
        "cvar constraint",
        "service level",
        "least absolute deviations",
        "logistic",
        "kinked game",
        "kinked simulator",
        "random yield",
        "lands, a million scenarios",
        "linear program",
    ],
)
def test_averaging_alone_reaches_the_answer(name):
    problem, answer, truth = KNOWN[name]()
    result = problem.solve(AVERAGING, seed=0, tol=5e-3)
    assert_near(result, answer, truth, 0.15)
    assert "local_model" not in result.pieces


@pytest.mark.parametrize("seed", range(4))
def test_a_discrete_law_gives_its_vertex_exactly(seed):
    problem, x, truth = known.quantile(stats.poisson(20), 0.9)
    assert problem.solve(seed=seed)[x] == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", AVERAGING])
def test_a_large_lasso_has_exact_zeros(method):
    problem, w, truth = known.sparse_regression(500)
    result = problem.solve(method, seed=0, tol=1e-2)
    assert ("averaging" in result.pieces) == (method is AVERAGING)
    assert_near(result, w, truth, 0.05)
    assert np.array_equal(result[w] != 0, truth != 0)


def test_a_point_far_along_a_narrow_valley_is_not_solved():
    problem, line, truth = KNOWN["trend, deviations"]()
    with pytest.warns(mi.ConvergenceWarning):
        result = problem.solve(AVERAGING, seed=0, tol=1e-2, max_samples=200_000)
    assert abs(result[line][0] - truth[0]) > 1
    assert result.status == "sample_limit"


@pytest.mark.parametrize("loss, value", [(cp.square, 2.0), (cp.abs, 1.0)])
def test_the_value_in_a_narrow_valley_is_that_of_the_noise(loss, value):
    result = known.trend(loss)[0].solve(seed=0, tol=0, max_samples=400_000)
    lower, upper = result.value_interval(0.999)
    assert lower < value < upper < 1.05 * lower


def test_the_default_tolerance_waits_for_rare_events():
    problem, x, truth = known.rare_loss()
    assert problem.solve(seed=1)[x] == pytest.approx(truth, rel=0.2)


def test_the_true_cost_of_the_capacity_plan_is_optimal():
    problem, x, _ = known.lands_million()
    assert known.lands_million_cost(problem.solve(seed=0)[x]) == pytest.approx(225.6294, rel=2e-4)


def test_the_multiplier_of_a_sampled_constraint():
    """E[(d - x)+] = exp(-x) <= 0.2 binds at x = log 5, where a unit of it is worth 5."""
    x, demand = cp.Variable(), mi.Random(stats.expon())
    service = E(cp.pos(demand - x)) <= 0.2
    result = mi.minimize(x, [service]).solve(seed=0)
    assert result[x] == pytest.approx(np.log(5), rel=2e-2)
    assert result[service] == pytest.approx(5, rel=2e-2)


@pytest.mark.parametrize("power", [0.5, 1.0])
def test_the_bias_of_small_calls_does_not_reach_the_answer(power):
    x, truth = cp.Variable(3), np.array([1.0, 2.0, 3.0])
    simulator = mi.oracle(x, lambda x, rng, n: x - truth + rng.normal(0, n**-0.5, 3) + 5 / n**power)
    problem = mi.Inclusion(simulator)
    assert problem.solve(seed=0)[x] == pytest.approx(truth, abs=0.015)
    with pytest.warns(mi.ConvergenceWarning):
        assert problem.solve(AVERAGING, seed=0, max_samples=500_000).status == "sample_limit"


def test_a_concave_cost_with_a_kink_is_refused():
    x, y, xi = cp.Variable(bounds=[-1, 2]), cp.Variable(), mi.Random(stats.norm(1, 1))
    players = [mi.Player(x, E(-xi * x * x + 0.1 * cp.abs(x - xi))), mi.Player(y, y**2)]
    with pytest.raises(mi.ModelError, match="not convex"):
        mi.game(players).solve(seed=0)


@pytest.mark.parametrize("method", ["auto", AVERAGING])
@pytest.mark.parametrize("draws", [1, 7, 100, 3000])
@pytest.mark.parametrize("name", ["huber", "least cvar", "kinked simulator"])
def test_a_small_budget_is_kept_and_does_not_blow_up(name, draws, method):
    problem, answer, truth = KNOWN[name]()
    result = problem.solve(method, seed=0, tol=0, max_samples=draws)
    assert result.status == "sample_limit"
    assert result.samples <= draws
    assert np.linalg.norm(result[answer] - truth) < 10 * np.linalg.norm(truth)


@pytest.mark.parametrize("name", ["least cvar", "poisson newsvendor"])
def test_a_seed_repeats_bit_for_bit(name):
    problem, answer, _ = KNOWN[name]()
    first, again, other = (problem.solve(seed=s, tol=1e-2)[answer] for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_no_call_of_a_sampler_is_long_beside_those_before_it():
    """This is what lets a time limit hold with a slow sampler."""
    calls, x = [], cp.Variable()
    draw = mi.Random(lambda rng, n: calls.append(n) or rng.standard_normal(n))
    calls.clear()
    mi.minimize(E(cp.square(x - draw))).solve(seed=0, tol=0, max_samples=200_000)
    assert (np.array(calls) <= np.maximum(64, np.cumsum(calls) / 8)).all()


def test_a_budget_too_small_for_rare_events_is_explained():
    x = cp.Variable()
    problem = mi.minimize(E(cp.square(x - mi.Random(stats.uniform()))))
    with pytest.warns(mi.ConvergenceWarning, match="Unless you pass a `tol`, it takes 50,000"):
        problem.solve(seed=0, max_samples=8192)
    assert problem.solve(seed=0, max_samples=8192, tol=2e-3)[x] == pytest.approx(0.5, abs=1e-3)
