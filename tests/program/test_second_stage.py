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
