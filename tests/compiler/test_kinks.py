"""Kinks are solved exactly: under tables, in products, in players' costs and in fields."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize

import monoincl as mi

RNG = np.random.default_rng(0)
A, B, WEIGHTS = RNG.normal(size=(12, 3)), RNG.normal(size=12), RNG.dirichlet(np.ones(12))


def least(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(solver=cp.CLARABEL)


LOSSES = {
    "abs": lambda a, b, x: cp.abs(a @ x - b),
    "hinge": lambda a, b, x: cp.pos(1 - b * (a @ x)),
    "pinball": lambda a, b, x: cp.maximum(0.9 * (b - a @ x), 0.1 * (a @ x - b)),
    "maximum of three": lambda a, b, x: cp.maximum(a @ x, b - x[0], cp.sum(x)),
    "maximum of convex": lambda a, b, x: cp.maximum(cp.square(a @ x - b), cp.abs(x[0] - b)),
    "2-norm": lambda a, b, x: cp.norm(x - a),
    "1-norm": lambda a, b, x: cp.norm1(x - a),
    "inf-norm": lambda a, b, x: cp.norm_inf(cp.multiply(a, x) - b),
    "3-norm": lambda a, b, x: cp.pnorm(x - a, 3),
    "dead zone": lambda a, b, x: cp.pos(cp.abs(a @ x - b) - 0.3),
    "random weight": lambda a, b, x: cp.abs(b) * cp.norm1(x - 1) + cp.abs(a @ x),
    "sales": lambda a, b, x: cp.sum(x) - 3 * cp.sum(cp.minimum(x, a)),
    "barrier": lambda a, b, x: cp.abs(x[0] - b) - cp.log(1 + a @ x),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_weighted_table(name):
    x, loss = cp.Variable(3), LOSSES[name]
    table = sp.csr_array(A) if name in ("abs", "sales") else A
    risk = mi.expectation(loss(*mi.empirical(table, B, weights=7 * WEIGHTS), x))
    result = mi.minimize(risk + 0.01 * cp.sum_squares(x)).solve()
    written_out = sum(w * loss(a, b, x) for w, a, b in zip(WEIGHTS, A, B, strict=True))
    assert result.samples == 0
    assert result.value == pytest.approx(least(written_out + 0.01 * cp.sum_squares(x)), abs=1e-6)


def test_independent_tables_are_crossed():
    x, a, b = cp.Variable(), mi.empirical(B[:3]), mi.empirical(B[3:8])
    result = mi.minimize(mi.expectation(cp.abs(x - a * b))).solve()
    assert result[x] == pytest.approx(np.median(np.outer(B[:3], B[3:8])))


UNDER_WEIGHTS = {
    "abs": lambda x: cp.abs(A @ x - B),
    "hinge": lambda x: cp.pos(B - A @ x) + cp.square(A @ x),
    "norms": lambda x: cp.norm(A - cp.reshape(x, (1, 3), order="C"), axis=1),
}


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("name", UNDER_WEIGHTS)
def test_an_opponent_who_weighs_kinked_losses(name, flipped):
    x, p = cp.Variable(3), cp.Variable(12)
    losses, simplex = UNDER_WEIGHTS[name](x), [p >= 0, p <= 0.25, cp.sum(p) == 1]
    sides = (-p @ losses, [p], [x]) if flipped else (p @ losses, [x], [p])
    result = mi.saddle(*sides, simplex).solve()
    assert abs(result.value) == pytest.approx(least(cp.sum_largest(losses, 4) / 4), rel=1e-5)


def test_a_lagrangian_with_a_kinked_constraint():
    x, price = cp.Variable(3), cp.Variable(nonneg=True)
    cost, budget = cp.sum_squares(A @ x - B), cp.norm1(x) <= 0.1
    result = mi.saddle(cost + price * (cp.norm1(x) - 0.1), [x], [price]).solve()
    least(cost, [budget])
    assert result[x] == pytest.approx(x.value, abs=1e-5)
    assert result[price] == pytest.approx(budget.dual_value, rel=1e-4)


def tail_mean(losses, share):
    return np.sort(losses)[-round(share * len(losses)) :].mean()


def assert_best_responses(answer, cost):
    for i, own in enumerate(answer):
        best = optimize.minimize_scalar(
            lambda q, i=i, own=own: cost(i, q, answer.sum() - own),
            bounds=(0, 20),
            options={"xatol": 1e-10},
        )
        assert cost(i, own, answer.sum() - own) <= best.fun + 1e-6


@pytest.mark.parametrize("overage", [0.0, 2.0])
def test_firms_that_minimize_their_cvar(overage):
    """The loss is bilinear, so not DCP; with `overage` it has a kink of its own."""
    rng = np.random.default_rng(1)
    tops, slopes, limits = rng.uniform(8, 12, 20), rng.uniform(0.5, 1.5, 20), rng.uniform(1, 3, 20)
    q, (top, slope, limit) = cp.Variable(3, nonneg=True), mi.empirical(tops, slopes, limits)
    price = top - slope * cp.sum(q)
    losses = [(1 + i / 2 - price) * q[i] + overage * cp.pos(q[i] - limit) for i in range(3)]
    result = mi.game([mi.Player(q[i], mi.cvar(losses[i], 0.75)) for i in range(3)]).solve()

    def cost(i, own, others):
        margins = 1 + i / 2 - tops + slopes * (own + others)
        return tail_mean(margins * own + overage * np.maximum(own - limits, 0), 0.25)

    assert_best_responses(result[q], cost)


def test_a_players_worst_case_of_two_markets():
    q = cp.Variable(2, nonneg=True)
    prices = [10 - cp.sum(q), 16 - 2 * cp.sum(q)]
    costs = [cp.maximum(*((i + 1 - price) * q[i] for price in prices)) for i in range(2)]
    result = mi.game([mi.Player(q[i], costs[i]) for i in range(2)]).solve()
    assert_best_responses(
        result[q], lambda i, own, rest: own * (i + 1 - min(10 - own - rest, 16 - 2 * (own + rest)))
    )


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_kink_that_both_players_pay(mirrored):
    x, y = cp.Variable(), cp.Variable()
    second = cp.abs(y - x if mirrored else x - y) + y**2
    problem = mi.game([mi.Player(x, cp.abs(x - y) + (x - 3) ** 2), mi.Player(y, second)])
    result = problem.solve()
    assert [result[x], result[y]] == pytest.approx([2.5, 0.5])
    assert problem.compile().size == 3


def test_a_constraint_on_everyone_that_each_player_repeats():
    z = cp.Variable(3)
    caps = [z <= 1.5 for _ in range(3)]
    result = mi.game([mi.Player(z[i], (z[i] - i) ** 2, [caps[i]]) for i in range(3)]).solve()
    assert result[z] == pytest.approx([0, 1, 1.5])
    assert caps[2].dual_value == pytest.approx([0, 0, 1])
    assert caps[0].dual_value == pytest.approx([0, 0, 0])


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::monoincl.MonotonicityWarning")
def test_a_row_that_only_another_player_could_meet_is_not_dropped():
    z = cp.Variable(2)
    players = [mi.Player(z[0], z[0] ** 2, [z <= 1]), mi.Player(z[1], (z[1] - 5) ** 2)]
    assert mi.game(players).solve(max_iters=300).status != "solved"


def test_no_false_equilibrium_beyond_a_pole():
    x, y = cp.Variable(), cp.Variable()
    delay = cp.inv_pos(2 - x - y)
    result = mi.game([mi.Player(v, delay + (v - 9) ** 2) for v in (x, y)]).solve()
    wanted = optimize.brentq(lambda v: (2 - 2 * v) ** -2 + 2 * (v - 9), 0, 0.99)
    assert [result[x], result[y]] == pytest.approx([wanted, wanted])


def test_a_concave_kink_is_refused_by_name():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    players = [mi.Player(x, x**2 + x * y - 2 * cp.abs(x - y)), mi.Player(y, y**2)]
    with pytest.raises(mi.ModelError, match=r"term `-2 \* abs\(x - y\)` gives its cost a concave"):
        mi.game(players).compile()


def test_a_quantile_as_the_zero_of_a_step():
    x, data = cp.Variable(), mi.empirical(B, weights=WEIGHTS)
    result = mi.Inclusion(mi.field(x, mi.expectation(cp.sign(x - data)) - 0.5)).solve()
    assert result[x] == pytest.approx(np.quantile(B, 0.75, weights=WEIGHTS, method="inverted_cdf"))
