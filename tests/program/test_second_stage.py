"""Second stages against closed forms and against CVXPY, draw by draw."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import monoincl as mi
from models import cournot

E = mi.expectation
STAGES = {
    "random sides": lambda x, y, d: (cp.sum(y), [y >= d - x]),
    "random costs": lambda x, y, d: (-d @ y, [y <= x, cp.sum(y) <= 2]),
    "random technology": lambda x, y, d: (y[0] + 3 * y[1], [y >= 2 - cp.multiply(d, x)]),
    "random recourse matrix": lambda x, y, d: (cp.sum(y), [cp.multiply(d, y) >= 2 - x]),
    "equality": lambda x, y, d: (y[0] + 2 * y[1], [y[0] - y[1] == cp.sum(x - d)]),
    "quadratic": lambda x, y, d: (cp.sum_squares(y - d) + y[0], [y <= x]),
    "quadratic in odd units": lambda x, y, d: (1e6 * cp.sum_squares(y / 1e3 - d), [y <= 1e3 * x]),
    "second-order cone": lambda x, y, d: (cp.norm(y - d), [cp.sum(y) <= cp.sum(x)]),
    "exponential cone": lambda x, y, d: (-cp.sum(cp.log(y + d)), [y <= x]),
}


@pytest.mark.parametrize("name", STAGES)
def test_the_value_and_the_gradient_of_a_draw_are_those_of_cvxpy(name):
    point, draws = np.array([0.7, 0.9]), np.random.default_rng(0).uniform(0.5, 2, (6, 2))
    x, y = cp.Variable(2), cp.Variable(2, nonneg=True)
    demand = mi.Random(lambda rng, n: np.resize(rng.permutation(draws), (n, 2)), nonneg=True)
    cost, rows = STAGES[name](x, y, demand)
    later = E(mi.recourse(cp.Problem(cp.Minimize(cost), rows), [y]))
    program = mi.minimize(later).compile()
    gradient = program.V(program.pack({x: point}), np.random.default_rng(0), len(draws))

    held, copies = x == point, [cp.Variable(2, nonneg=True) for _ in draws]
    stages = [STAGES[name](x, *pair) for pair in zip(copies, draws, strict=True)]
    total = sum(cost for cost, _ in stages) / len(draws)
    unit = 1e6 if "odd" in name else 1.0
    expanded = cp.Problem(cp.Minimize(total / unit), [held, *(r for _, s in stages for r in s)])
    value = unit * expanded.solve(cp.CLARABEL)
    assert gradient == pytest.approx(-unit * held.dual_value, rel=1e-3, abs=1e-4 * unit)
    fixed = mi.minimize(later, [x >= point, x <= point]).solve(seed=0, tol=0, max_samples=600)
    assert fixed.value == pytest.approx(value, rel=0.02)


@pytest.mark.parametrize("lipschitz", [10.0, 1000.0])
def test_smoothing_gives_the_closed_form_gradient_on_the_market(lipschitz):
    declared, derived = cournot.build(lipschitz), cournot.build_from_operators(lipschitz)
    point = np.linspace(0, 3, cournot.FIRMS)
    values = []
    for market in (declared, derived):
        program = market.problem.compile()
        values.append(program.V(program.pack({market.x: point}), np.random.default_rng(0), 200))
    assert values[0] == pytest.approx(values[1], rel=1e-6)


@pytest.mark.parametrize("eps", [0.1, 2.0])
@pytest.mark.parametrize("capacity", [-0.3, -0.01, 0.0, 1.0])
def test_smoothing_gives_the_smaller_of_the_ramp_and_the_cost(capacity, eps):
    x, y, h = cp.Variable(), cp.Variable(nonneg=True), mi.Random(stats.uniform(-5, 5))
    stage = cp.Problem(cp.Minimize(h * y), [y <= x])
    program = mi.minimize(E(mi.recourse(stage, [y], smoothing=eps))).compile()
    # E min(a, h) for h uniform on [-5, 0].
    a = min(capacity / eps, 0.0)
    expected = -a * a / 5 + (a * a - 25) / 10
    found = program.V(program.pack({x: capacity}), np.random.default_rng(0), 100_000)
    assert found == pytest.approx([expected], abs=0.02)


def test_an_infeasible_second_stage_is_reported_with_its_draw():
    x, y = cp.Variable(bounds=[0, 5], name="stock"), cp.Variable(nonneg=True)
    demand = mi.Random(lambda rng, n: rng.choice([0.0, 7.25], n), name="demand")
    stage = cp.Problem(cp.Minimize(y), [y <= x, y >= demand])
    with pytest.raises(mi.ModelError, match=r"infeasible for the draw .*`demand` = \[7\.25\]"):
        mi.minimize(x + E(mi.recourse(stage, [y]))).solve(seed=0)


def test_an_unbounded_second_stage_is_reported_with_its_draw():
    x, y = cp.Variable(bounds=[0, 5]), cp.Variable()
    price = mi.Random(lambda rng, n: rng.choice([1.0, -2.5], n), name="price")
    stage = cp.Problem(cp.Minimize(price * y), [y >= x])
    with pytest.raises(mi.ModelError, match=r"unbounded for the draw .*`price` = \[-2\.5\]"):
        mi.minimize(x + E(mi.recourse(stage, [y]))).solve(seed=0)


def shop(limit=None, bounds=None):
    x, y = cp.Variable(nonneg=True), cp.Variable(2, nonneg=True, bounds=bounds)
    demand = mi.empirical([2.0, 4, 6], weights=[0.3, 0.4, 0.3])
    rows = [x + cp.sum(y) >= demand] + ([] if limit is None else [y <= limit])
    later = mi.recourse(cp.Problem(cp.Minimize(2 * y[0] + 5 * y[1]), rows), [y])
    return mi.minimize(x + E(later)), x, later


def test_an_infinite_limit_is_no_limit():
    problem, x, later = shop(np.array([1, np.inf]))
    result = problem.solve()
    # From x = 4 to 5, a unit saves 0.3 * 5. From there on it saves 0.3 * 2.
    assert [result.value, result[x]] == pytest.approx([5.6, 5])
    assert result.evaluate(later, 100, seed=0).max() == pytest.approx(2)
    with pytest.raises(mi.ModelError, match="infinite number"):
        shop(np.array([1, -np.inf]))


def test_a_parameter_in_a_bound_is_read_at_each_solve():
    cap = cp.Parameter(2, nonneg=True, value=[1.0, 9.0])
    problem, x, _ = shop(bounds=[0, cap])
    assert problem.solve()[x] == pytest.approx(5)
    cap.value = [3.0, np.inf]
    assert problem.solve()[x] == pytest.approx(4)


def test_a_random_bound():
    x, y = cp.Variable(nonneg=True), cp.Variable(bounds=[0, mi.empirical([4.0, 6.0])])
    sales = mi.recourse(cp.Problem(cp.Maximize(3 * y), [y <= x]), [y])
    assert mi.maximize(E(sales) - x).solve()[x] == pytest.approx(6)


def test_a_parameter_as_the_threshold_of_huber():
    x, y, threshold = cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True)
    stage = cp.Problem(cp.Minimize(cp.huber(y, threshold)), [y >= mi.empirical([9.0, 11.0]) - x])
    problem = mi.minimize(x**2 + E(mi.recourse(stage, [y])))
    for threshold.value in (1.0, 2.0):
        assert problem.solve()[x] == pytest.approx(threshold.value, rel=1e-4)


def test_a_second_stage_need_only_be_convex_in_its_own_variables():
    x, price = cp.Variable(2, nonneg=True), mi.empirical([98.0, 102.0])
    players = []
    for i in range(2):
        y = cp.Variable(nonneg=True)
        stage = cp.Problem(cp.Minimize(y**2 + (x[1 - i] - price) * y), [y <= x[i]])
        players.append(mi.Player(x[i], 10 * x[i] + E(later := mi.recourse(stage, [y]))))
    # Capacity binds, so 10 + 3 x is the mean price.
    assert mi.game(players).solve()[x] == pytest.approx([30, 30], rel=1e-4)
    with pytest.raises(mi.ModelError, match="not DCP"):
        mi.minimize(E(later))


def test_a_third_stage_is_pointed_to_decision_rules():
    x, y = cp.Variable(), cp.Variable()
    with pytest.raises(mi.ModelError, match="decision rule"):
        mi.recourse(cp.Problem(cp.Minimize(E(cp.abs(y - mi.empirical([1, 2])))), [y <= x]), [y])


@pytest.mark.parametrize("size", [1e-3, 1.0, 500.0, 1e5])
@pytest.mark.parametrize("power", [2, 3, 1.5])
def test_a_power_is_solved_in_any_units(size, power):
    x, y, t = cp.Variable(), cp.Variable(), cp.Variable()
    need = mi.Random(lambda rng, n: np.resize([size, 2 * size], n) * (1 + 1e-9 * rng.random(n)))
    stage = cp.Problem(cp.Minimize(t), [cp.power(y, power) <= t, y >= need - x])
    program = mi.Inclusion(mi.gradient(E(mi.recourse(stage, [y, t])))).compile()
    slope = -power * np.mean(np.array([size, 2 * size]) ** (power - 1))
    assert program.V(np.zeros(1), 0, 2) == pytest.approx([slope], rel=1e-3)
