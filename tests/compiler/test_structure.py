"""What compiles together, what is reused, and how large a model may be."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import monoincl as mi
from monoincl.bridge.trees import DEEPEST

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(30, 5)), RNG.normal(size=30)


def market(count, total_of):
    q, costs = cp.Variable(count, nonneg=True), np.linspace(1, 2, count)
    players = [
        mi.Player(q[i], costs[i] * q[i] + q[i] ** 4 - q[i] * (10 - total_of(q) / count))
        for i in range(count)
    ]
    return q, costs, mi.game(players, shared=[cp.sum(q) <= count])


def certain(problem):
    return problem.compile()._program.certain


@pytest.mark.parametrize("count", [5, 100])
def test_players_of_one_form_are_evaluated_together(count):
    q, costs, problem = market(count, cp.sum)
    assert len(certain(problem).tape.stages) <= 2
    outputs = problem.solve()[q]
    margins = 10 - (outputs.sum() + outputs) / count - costs - 4 * outputs**3
    assert outputs.sum() == pytest.approx(count)
    assert margins == pytest.approx(np.full(count, margins[0]), rel=1e-5)


def test_a_total_that_every_player_reads_is_stored_once():
    small, large = (certain(market(n, cp.sum)[2]).evaluation_cost() for n in (100, 400))
    assert large < 4 * small


def test_kinks_of_many_players_are_one_resolvent():
    xs = [cp.Variable() for _ in range(20)]
    mean = sum(xs) / 20
    problem = mi.game(
        [mi.Player(x, cp.abs(x) + (x - i / 4) ** 2 + x * mean) for i, x in enumerate(xs)]
    )
    assert len(certain(problem).T.others) == 1


def test_a_sum_of_group_norms_is_one_resolvent():
    w = cp.Variable(200)
    problem = mi.minimize(
        cp.sum_squares(w - 1) + sum(cp.norm(w[i : i + 2 + i % 3]) for i in range(190))
    )
    assert len(certain(problem).T.others) == 1 and not certain(problem).tape.stages


def test_a_parameter_outside_v_keeps_the_tape():
    x, weight = cp.Variable(5), cp.Parameter(nonneg=True, value=0.1)
    row, label = mi.empirical(A, np.sign(B))
    problem = mi.minimize(mi.expectation(cp.logistic(label * (row @ x))) + weight * cp.tv(x))
    first = certain(problem)
    assert certain(problem) is first
    weight.value = 0.2
    assert certain(problem) is not first and certain(problem).tape is first.tape


def test_a_reused_compilation_equals_a_fresh_one():
    """Zeros change the structure: terms vanish, and rows become bounds."""
    x, row = cp.Variable(5), cp.Parameter(5)
    first, second = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    cost = first * cp.log_sum_exp(A @ x) + second * cp.norm(x) + cp.norm1(A @ x - first * B)
    model = cost + cp.exp(cp.norm(x - row)), [row @ x <= second]
    problem, rng = mi.minimize(*model), np.random.default_rng(1)
    for _ in range(25):
        for parameter in (first, second, row):
            if parameter.value is None or rng.random() < 0.4:
                parameter.value = rng.choice([0.0, 0.0, 1.0, 2.0], parameter.shape)
        reused, fresh = problem.compile(), mi.minimize(*model).compile()
        point = rng.normal(size=fresh.size)
        np.testing.assert_array_equal(reused.V(point), fresh.V(point))
        np.testing.assert_array_equal(reused.resolvent(point, 0.5), fresh.resolvent(point, 0.5))


def test_a_second_compilation_sums_in_the_same_order():
    x, p = cp.Variable(5), cp.Parameter(value=0.3)
    noise = mi.Random(lambda rng, n: rng.normal(size=(n, 5)))
    parts = [cp.exp(p * x - noise), cp.logistic(x + noise), cp.huber(x - noise), cp.exp(-x - noise)]
    problem = mi.minimize(mi.expectation(sum(cp.sum(part) for part in parts)))
    first, second = (problem.compile().V(B[:5], 0, 50) for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_an_expression_five_thousand_deep():
    x = expr = cp.Variable()
    for _ in range(2500):
        expr = 0.9999 * expr + 1e-4
    assert mi.minimize(cp.sum_squares(expr)).solve()[x] == pytest.approx(1 - 0.9999**-2500)


def test_a_deep_chain_of_nonlinear_atoms():
    x = expr = cp.Variable()
    for _ in range(600):
        expr = cp.logistic(expr) - 0.002

    def cost(value):
        state = value
        for _ in range(600):
            state = np.logaddexp(0, state) - 0.002
        return state + value**2

    assert mi.minimize(expr + x**2).solve().value == pytest.approx(
        optimize.minimize_scalar(cost).fun
    )


def test_a_recursion_that_gathers_kinks():
    x, cost = cp.Variable(150), 0
    for i in range(150):
        cost = 0.99 * cost + cp.abs(x[i] - 1)
    shrunk = np.minimum(0.99 ** np.arange(150)[::-1] / 0.8, 1)
    assert mi.minimize(cost + 0.4 * cp.sum_squares(x)).solve()[x] == pytest.approx(shrunk, abs=1e-5)


def test_nodes_shared_through_fifty_levels():
    x = cp.Variable(2)
    linear, kinked = x, cp.abs(x - 1)
    for _ in range(50):
        linear, kinked = 0.5 * linear + 0.5 * linear, cp.maximum(kinked, 0.5 * kinked)
    cost = cp.sum_squares(linear) + cp.sum(kinked)
    for _ in range(50):
        cost = 0.5 * cost + 0.5 * cost
    problem = mi.minimize(cost)
    assert problem.solve()[x] == pytest.approx([0.5, 0.5], abs=1e-5)
    assert len(problem.explain()) < 10_000


def test_past_the_limit_of_depth():
    expr = cp.Variable()
    for _ in range(DEEPEST):
        expr = -expr
    with pytest.raises(mi.ModelError, match=f"the limit is {DEEPEST:,}"):
        mi.minimize(expr)
