"""Saddles, variational inequalities, complementarity problems and games, against known answers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st
from numpy.testing import assert_allclose

import monoincl as mi

E = mi.expectation
# A quantity of mean 2, how near an answer must be, and whether it is drawn.
MEANS = {
    "constant": (lambda: cp.Constant(2.0), 1e-5),
    "table": (lambda: mi.empirical([1.0, 2, 5], weights=[3, 4, 1]), 1e-5),
    "sampler": (lambda: mi.Random(st.norm(2, 0.5)), 2e-2),
}


@pytest.fixture(params=MEANS)
def two(request):
    make, tolerance = MEANS[request.param]
    return make(), tolerance


def solved(problem):
    result = problem.solve(seed=0)
    assert result.status == "solved"
    return result


def test_saddle(two):
    (factor, tolerance), x, y = two, cp.Variable(), cp.Variable()
    f = cp.square(x - 1) + E(factor * x * y) - cp.square(y)
    result = solved(mi.saddle(f, minimize=[x], maximize=[y]))
    assert_allclose([result[x], result[y], result.value], 0.5, atol=tolerance)


def test_variational_inequality_and_its_multiplier(two):
    (factor, tolerance), x = two, cp.Variable(2)
    budget = cp.sum(x) <= 1
    F = x + E(factor * cp.hstack([x[1], -x[0]])) - 3
    result = solved(mi.variational_inequality({x: F}, [budget, x >= 0]))
    assert_allclose([*result[x], result[budget]], [0, 1, 2], atol=tolerance)


def test_complementarity_at_a_lower_bound_an_upper_bound_and_none(two):
    (mean, tolerance), low, high = two, cp.Variable(nonneg=True), cp.Variable(bounds=[0, 1])
    free = cp.Variable()
    fields = {low: low + E(mean), high: high - E(mean), free: cp.exp(free) - E(mean)}
    result = solved(mi.complementarity(fields))
    assert_allclose([result[low], result[high], result[free]], [0, 1, np.log(2)], atol=tolerance)


def test_game_with_a_shared_constraint_and_its_price(two):
    (mean, tolerance), q = two, cp.Variable(2, nonneg=True)
    players = [mi.Player(q[i], E(q[i] * (1 + i + cp.sum(q) - 5 * mean))) for i in range(2)]
    capacity = cp.sum(q) <= 3
    result = solved(mi.game(players, shared=[capacity]))
    assert_allclose([*result[q], result[capacity]], [2, 1, 4], rtol=tolerance)
    assert result.value is None


def test_a_linear_complementarity_problem_that_is_not_strongly_monotone():
    """From JuMP's complementarity tutorial."""
    M = np.array([[0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]])
    x = cp.Variable(4, bounds=[0, 10])
    result = solved(mi.complementarity({x: M @ x + [2, 2, -2, -6]}))
    assert_allclose(result[x], [2.8, 0, 0.8, 1.2], atol=1e-4)


def test_semidefinite_complementarity():
    X = cp.Variable((2, 2), PSD=True)
    result = solved(mi.complementarity({X: X - np.array([[1, 2], [2, 1]])}))
    assert_allclose(result[X], 1.5, atol=1e-5)


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
def test_kojima_shindo_is_not_monotone():
    """Kojima and Shindo (1986), who give these two solutions."""
    x = cp.Variable(4, nonneg=True)
    a, b, c, d = x
    F = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    with pytest.warns(mi.MonotonicityWarning):
        result = mi.complementarity({x: F}).solve(max_iters=2000)
    distances = np.abs(result[x] - [[np.sqrt(1.5), 0, 0, 0.5], [1, 0, 3, 0]]).max(axis=1)
    assert result.status != "solved" or distances.min() < 1e-4


@pytest.mark.parametrize("kind", ["identity", "skew"])
def test_large_monotone_matrices_give_no_warning(kind):
    rng, x = np.random.default_rng(0), cp.Variable(600)
    square = rng.normal(size=(600, 600))
    matrix, truth = np.eye(600) if kind == "identity" else square - square.T, rng.normal(size=600)
    assert_allclose(solved(mi.complementarity({x: matrix @ (x - truth)}))[x], truth, atol=1e-4)


def test_the_order_of_the_players_changes_nothing():
    q, answers = cp.Variable(3, nonneg=True), []
    players = [mi.Player(q[i], q[i] * (i + cp.sum(q) - 10)) for i in range(3)]
    for order in (players, players[::-1], (players[i] for i in (1, 2, 0))):
        answers.append(solved(mi.game(order))[q])
    assert_allclose(answers, [[3.25, 2.25, 1.25]] * 3, atol=1e-6)


def test_players_own_rows_lists_and_scattered_entries():
    M, z = cp.Variable((2, 2)), cp.Variable(3)
    first = cp.sum_squares(M[0] - M[1] / 2 - 1) + cp.sum_squares(z[[0, 2]] - z[1] / 2)
    second = cp.sum_squares(M[1] - 2) + cp.square(z[1] - 4)
    result = solved(mi.game([mi.Player([M[0], z[[0, 2]]], first), mi.Player((M[1], z[1]), second)]))
    assert_allclose([*result[M].ravel(), *result[z]], [2, 2, 2, 2, 2, 4, 2], atol=1e-5)


def test_a_cost_may_be_concave_and_kinked_in_the_others_variables():
    z = cp.Variable(2)
    first = cp.square(z[0] - 1) - cp.abs(z[1]) - cp.square(z[1])
    players = [mi.Player(z[0], first), mi.Player(z[1], cp.square(z[1] - z[0] / 2))]
    assert_allclose(solved(mi.game(players))[z], [1, 0.5], atol=1e-5)


def test_a_private_constraint_has_its_own_price():
    x, y = cp.Variable(), cp.Variable()
    cap = x <= 1
    players = [mi.Player(x, cp.square(x - 3) + x * y, [cap]), mi.Player(y, cp.square(y) - x * y)]
    result = solved(mi.game(players))
    assert_allclose([result[x], result[y], result[cap]], [1, 0.5, 3.5], atol=1e-5)


def test_a_contest_whose_costs_are_quotients():
    """Tullock's contest for a prize of 1: each of two players spends a quarter."""
    effort = cp.Variable(2, nonneg=True)
    players = [mi.Player(effort[i], effort[i] - effort[i] / cp.sum(effort)) for i in range(2)]
    assert_allclose(solved(mi.game(players))[effort], 0.25, atol=1e-5)


def test_a_variable_that_only_describes_the_set_needs_no_field():
    x, slack = cp.Variable(), cp.Variable(nonneg=True)
    assert_allclose(solved(mi.variational_inequality({x: x - 3}, [x + slack == 1]))[x], 1, 1e-5)


def test_a_saddle_takes_one_constraint_whose_rows_each_bind_one_side():
    z = cp.Variable(2)
    result = solved(mi.saddle(z[0] * z[1] + z[0] + 5 * z[1], z[0], z[1], [cp.abs(z) <= 2]))
    assert_allclose(result[z], [-2, 2], atol=1e-5)


x, y = cp.Variable(bounds=[-1, 2], name="x"), cp.Variable(bounds=[-1, 2], name="y")
z, noise = cp.Variable(3, name="z"), mi.Random(st.norm(1, 1))


def against_y(cost):
    return mi.game([mi.Player(x, cost), mi.Player(y, cp.square(y))])


MISTAKES = {
    "`z[1]` is owned by two players": lambda: mi.game([mi.Player(z[:2], 0), mi.Player(z[1:], 0)]),
    "`x` is owned by two players": lambda: mi.game([mi.Player(x, x), mi.Player(x, -x)]),
    "`z[2]` is owned by no player": lambda: mi.game([mi.Player(z[:2], cp.sum_squares(z))]),
    "`y` is owned by no player": lambda: mi.game([mi.Player(x, x * y)]),
    "`z` is owned by no player": lambda: mi.game([mi.Player(x, x)], shared=[x <= z]),
    "`x` is owned by two sides": lambda: mi.saddle(x * y, [x], [x, y]),
    "`z` is owned by no side": lambda: mi.saddle(x * y + cp.sum(z), [x], [y]),
    "`y` is owned by no field": lambda: mi.variational_inequality({x: x - y}),
    "`z[0]` is owned by two fields": lambda: mi.variational_inequality({z: z, z[0]: 1}),
    "`z[0]` is owned by no field": lambda: mi.complementarity({z[1:]: z[1:]}),
    "ties the minimizing side": lambda: mi.saddle(x * y, [x], [y], [x + y >= 1]),
    "`norm(z) <= 1` ties": lambda: mi.saddle(z[0] * z[1], z[0], z[1:], [cp.norm(z) <= 1]),
    "`maximize` has no variable": lambda: mi.saddle(x, [x], []),
    "or a slice of one": lambda: mi.Player(cp.square(x), x),
    "must be a scalar": lambda: mi.Player(z, z),
    "list of mi.Player": lambda: mi.game([x, y]),
    "as a dict": lambda: mi.complementarity(x),
    "is a constraint": lambda: mi.complementarity({x: x >= 1}),
    "has shape (3,)": lambda: mi.complementarity({x: z}),
    "none of its player's variables": lambda: mi.game([mi.Player(x, x, [y <= 1]), mi.Player(y, y)]),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_mistakes(cause):
    with pytest.raises(mi.ModelError) as error:
        MISTAKES[cause]().solve()
    assert cause in str(error.value)


NOT_CONVEX = {
    "concave": lambda: against_y(x * y - cp.square(x)),
    "a product": lambda: against_y(x * (y - x)),
    "two wells": lambda: against_y(x**4 - cp.square(x)),
    "concave on one side": lambda: against_y(x * x * x),
    "a kink": lambda: against_y(-cp.abs(x - y)),
    "in the mean": lambda: against_y(E(-noise * x * x)),
    "beside a sampled kink": lambda: against_y(E(0.1 * cp.abs(x - noise) - noise * x * x)),
    "sides swapped": lambda: mi.saddle(cp.square(x) - cp.square(y), minimize=[y], maximize=[x]),
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_a_cost_that_is_not_convex_in_its_own_variables_is_refused(name):
    with pytest.raises(mi.ModelError, match="concave"):
        NOT_CONVEX[name]().solve(seed=0)
