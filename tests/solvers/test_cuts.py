"""Two-stage programs by cuts, against CVXPY's extensive form and against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import monoincl as mi
from monoincl.compiler import decomposition
from monoincl.program.stages import tableaus

E = mi.expectation
RNG = np.random.default_rng(0)
DEMANDS, WEIGHTS = RNG.gamma(6, 1, (150, 4)), RNG.uniform(0.1, 1, 150)
FREIGHT, BUILD = RNG.uniform(1, 3, (3, 4)), np.array([1.0, 1.3, 1.1])


@pytest.fixture
def decomposed(monkeypatch):
    monkeypatch.setattr(decomposition, "_SMALL_FORM", 0)


def shipping(x, demand, *, slack=True, squares=0.0):
    """Over as many scenarios as `demand` has rows. Gives the cost of each."""
    count = demand.shape[0]
    flows = [cp.Variable((count, 4), nonneg=True) for _ in range(3)]
    short = cp.Variable((count, 4), bounds=[0, None if slack else 1])
    rows = [cp.sum(flow, axis=1) <= x[plant] for plant, flow in enumerate(flows)]
    cost = sum(flow @ FREIGHT[plant] for plant, flow in enumerate(flows)) + 9 * cp.sum(
        short, axis=1
    )
    cost += squares * cp.sum(cp.square(short), axis=1) if squares else 0
    return cost, [*rows, sum(flows) + short >= demand], [*flows, short]


def later(x, demand, **options):
    cost, rows, own = shipping(x, cp.reshape(demand, (1, 4), order="C"), **options)
    return mi.recourse(cp.Problem(cp.Minimize(cp.sum(cost)), rows), own)


# From the first stage, a mean and a tail mean of the second stage's cost: a cost and constraints.
MODELS = {
    "linear": lambda x, mean, tail: (BUILD @ x + mean, [BUILD @ x <= 25, x[0] <= x[1]]),
    "fixed total": lambda x, mean, tail: (BUILD @ x + mean, [cp.sum(x) == 20]),
    "kinked": lambda x, mean, tail: (cp.norm1(x - 7) + cp.max(x) + mean, [x[2] + x[0] <= 15]),
    "quadratic": lambda x, mean, tail: (cp.sum_squares(x) / 9 + mean, [cp.sum(x) <= 23]),
    "ball": lambda x, mean, tail: (BUILD @ x + mean, [cp.norm(x) <= 12]),
    "exponential": lambda x, mean, tail: (cp.sum(cp.exp(x / 4)) + mean, [x[0] + x[1] <= 14]),
    "cvar": lambda x, mean, tail: (BUILD @ x + tail, [cp.sum(x) <= 30]),
    "limit on the mean": lambda x, mean, tail: (BUILD @ x, [mean <= 55]),
    "limit on the cvar": lambda x, mean, tail: (BUILD @ x + mean, [tail <= 60]),
}
VARIANTS = {"no slack": {"slack": False}, "quadratic second stage": {"squares": 2.0}}


def extensive_form(name, x, **options):
    costs, rows, _ = shipping(x, DEMANDS, **options)
    shares, level = WEIGHTS / WEIGHTS.sum(), cp.Variable()
    cost, limits = MODELS[name](x, shares @ costs, level + shares @ cp.pos(costs - level) / 0.2)
    value = cp.Problem(cp.Minimize(cost), limits + rows).solve(cp.CLARABEL)
    return value, limits[0].dual_value


@pytest.mark.parametrize(
    ("name", "variant"),
    [
        *((name, "") for name in MODELS),
        ("limit on the mean", "no slack"),
        ("fixed total", "quadratic second stage"),
    ],
)
def test_a_table_gives_the_value_and_prices_of_the_extensive_form(decomposed, name, variant):
    x, options = cp.Variable(3, nonneg=True), VARIANTS.get(variant, {})
    stage = later(x, mi.empirical(DEMANDS, weights=WEIGHTS), **options)
    cost, limits = MODELS[name](x, E(stage), mi.cvar(stage, 0.8))
    result = mi.minimize(cost, limits).solve()
    value, price = extensive_form(name, x, **options)
    assert [leg.name for leg in result.route] == ["cuts"]
    assert result.value == pytest.approx(value, rel=1e-6)
    assert result[limits[0]] == pytest.approx(price, rel=5e-3, abs=1e-5)
    assert result.samples == 0 and not result.stderr(x).any()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_do_not_matter_and_neither_do_the_workers(decomposed, monkeypatch, unit):
    monkeypatch.setattr(tableaus, "_LARGEST_LINEAR", 0)
    x, units = cp.Variable(3, nonneg=True), np.array([unit, 1, 1 / unit])
    plan = cp.multiply(units, x)
    stage = later(plan * unit, mi.empirical(DEMANDS * unit, weights=WEIGHTS))
    problem = mi.minimize(*MODELS["linear"](plan, E(stage) / unit, None))
    result = problem.solve()
    with ThreadPoolExecutor(3) as executor:
        assert np.array_equal(problem.solve(executor=executor).point, result.point)
    wanted, _ = extensive_form("linear", cp.Variable(3, nonneg=True))
    assert result.value == pytest.approx(wanted, rel=1e-6)


def stock(demand, most=None):
    x, y = cp.Variable(demand.shape, nonneg=True), cp.Variable(demand.shape, bounds=[0, most])
    stage = mi.recourse(cp.Problem(cp.Minimize(3 * cp.sum(y)), [x + y >= demand]), [y])
    return x, stage


def test_the_regret_and_the_errors_of_a_sample_are_true():
    means, covered = np.array([1.0, 5.0, 20.0]), 0
    x, stage = stock(mi.Random(lambda rng, n: rng.exponential(means, (n, 3))))
    problem, least = mi.minimize(cp.sum(x) + E(stage)), means.sum() * (1 + np.log(3))
    for seed in range(5):
        result = problem.solve(seed=seed, tol=0, max_samples=4000)
        loss = np.sum(result[x] + 3 * means * np.exp(-result[x] / means)) - least
        low, high = result.value_interval()
        covered += int(loss <= result.regret < 0.01 * least) + int(low <= least <= high)
        assert result.samples == 4000
        assert (np.abs(result[x] - means * np.log(3)) < 6 * result.stderr(x)).all()
        assert (result.stderr(x) < 0.1 * means).all()
    assert covered >= 9


def test_a_sampled_limit_on_a_second_stage():
    x, stage = stock(mi.Random(stats.expon()))
    limit = E(stage) <= 0.6
    result = mi.minimize(x, [limit]).solve(seed=0, tol=5e-3)
    assert [result[x], result[limit]] == pytest.approx([np.log(5), 1 / 0.6], rel=0.03)


def test_a_small_discrete_law_is_enumerated():
    x, stage = stock(mi.Random(stats.binom([4, 9], 0.5)))
    result = mi.minimize(cp.sum(x) + E(stage)).solve()
    assert result[x] == pytest.approx([2, 5], rel=1e-6) and result.samples == 0


@pytest.mark.parametrize(
    ("demand", "error"),
    [
        (mi.Random(stats.uniform(0, 10), shape=5), 1e-6),
        (mi.Random(stats.randint(0, 11), shape=12), 1e-6),
        (mi.Random(lambda rng, n: rng.uniform(0, 10, n)), 1e-3),
    ],
)
def test_without_slack_the_first_stage_serves_the_worst_draw(demand, error):
    x, stage = stock(demand, most=3)
    assert mi.minimize(5 * cp.sum(x) + E(stage)).solve(seed=0)[x] == pytest.approx(7, rel=error)


def test_the_worst_draw_of_a_sum_is_one_that_no_sample_holds():
    x, stage = stock(cp.sum(mi.Random(stats.uniform(0, 1), shape=30)), most=3)
    assert mi.minimize(5 * x + E(stage)).solve(seed=0)[x] == pytest.approx(27)


def test_a_draw_that_no_first_stage_serves_is_named():
    x, stage = stock(mi.Random(stats.uniform(0, 10), name="demand"), most=3)
    with pytest.raises(mi.ModelError, match=r"`demand` = \[10\.\]. No first stage"):
        mi.minimize(x + E(stage), [x <= 6]).solve(seed=0)
    x, stage = stock(mi.Random(stats.norm(10, 2)), most=3)
    with pytest.raises(mi.ModelError, match="law is unbounded"):
        mi.minimize(x + E(stage)).solve(seed=0)


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
def test_a_first_stage_without_a_minimum_is_reported():
    x, stage = stock(mi.Random(stats.expon(), shape=2))
    unbounded = mi.minimize(E(stage) - x[0]).solve(seed=0)
    infeasible = mi.minimize(E(stage), [x[0] + x[1] <= 1, x[0] - x[1] >= 2]).solve(seed=0)
    assert "unbounded" in unbounded.evidence and "infeasible" in infeasible.evidence


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
def test_a_start_is_used_and_a_solve_that_is_cut_short_gives_a_plan(decomposed):
    x = cp.Variable(3, nonneg=True)
    problem = mi.minimize(*MODELS["fixed total"](x, E(later(x, mi.empirical(DEMANDS))), None))
    best, short = problem.solve(), problem.solve(max_iters=2)
    assert short[x].sum() == pytest.approx(20) and short.value > best.value + 1e-3
    assert problem.solve(start=best, max_iters=2).value == pytest.approx(best.value)
