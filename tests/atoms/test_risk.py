"""Expectations and CVaR in objectives and constraints."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st
from scipy import optimize

import monoincl as mi

RNG = np.random.default_rng(0)
RETURNS = RNG.normal([0.02, 0.05, 0.1], [0.05, 0.15, 0.3], (40, 3))


def by_clarabel(objective, constraints):
    problem = cp.Problem(objective, constraints)
    for variable in problem.variables():
        # CVXPY fails on a cvar whose argument has a value.
        variable.value = None
    return problem.solve(solver=cp.CLARABEL)


def test_the_same_draw_twice():
    x, xi = cp.Variable(), mi.empirical([1.0, 3.0])
    problem = mi.Inclusion(mi.field(x, mi.expectation(xi * (xi * x - 1))))
    assert problem.solve()[x] == pytest.approx(0.4)


def test_cvar_with_weights_is_that_of_repeated_rows():
    w, counts = cp.Variable(3, nonneg=True), np.arange(40) % 3
    loss = -mi.empirical(RETURNS, weights=counts) @ w
    result = mi.minimize(mi.cvar(loss, 0.8), [cp.sum(w) == 1]).solve()
    repeated = cp.cvar(-np.repeat(RETURNS, counts, axis=0) @ w, 0.8)
    assert result.value == pytest.approx(by_clarabel(cp.Minimize(repeated), [cp.sum(w) == 1]), 1e-5)


def test_cvar_in_a_constraint_and_its_price():
    w, row = cp.Variable(3, nonneg=True), mi.empirical(RETURNS)
    limit = mi.cvar(-row @ w, 0.9) <= 0.1
    result = mi.maximize(mi.expectation(row @ w), [limit, cp.sum(w) == 1]).solve()
    same = cp.cvar(-RETURNS @ w, 0.9) <= 0.1
    wanted = by_clarabel(cp.Maximize(RETURNS.mean(axis=0) @ w), [same, cp.sum(w) == 1])
    assert result.value == pytest.approx(wanted, rel=1e-5)
    assert limit.dual_value == pytest.approx(same.dual_value, rel=1e-4)


def test_cvar_of_each_entry_and_inside_other_atoms():
    x, row = cp.Variable(3), mi.empirical(RETURNS)
    cost = cp.max(mi.cvar(cp.abs(x - row), 0.5)) + cp.square(mi.cvar(cp.norm(x - row), 0.75))
    each = [cp.cvar(cp.abs(x[j] - RETURNS[:, j]), 0.5) for j in range(3)]
    distances = cp.hstack([cp.norm(x - r) for r in RETURNS])
    same = cp.maximum(*each) + cp.square(cp.pos(cp.cvar(distances, 0.75)))
    assert mi.minimize(cost).solve().value == pytest.approx(
        by_clarabel(cp.Minimize(same), []), 1e-5
    )


def test_one_cvar_in_the_objective_and_in_a_constraint():
    w, row = cp.Variable(3, nonneg=True), mi.empirical(RETURNS)

    def model(risk):
        return 0.05 * risk - RETURNS.mean(axis=0) @ w, [risk <= 0.1, cp.sum(w) == 1]

    cost, constraints = model(cp.cvar(-RETURNS @ w, 0.9))
    wanted = by_clarabel(cp.Minimize(cost), constraints)
    assert mi.minimize(*model(mi.cvar(-row @ w, 0.9))).solve().value == pytest.approx(wanted, 1e-5)


DIGITS = np.arange(10.0)


def test_the_cvar_of_pure_data_counts_as_convex():
    x, tail = cp.Variable(), mi.cvar(mi.empirical(DIGITS), 0.8)
    assert mi.maximize(x, [x + tail <= 10]).solve()[x] == pytest.approx(1.5)
    with pytest.raises(mi.ModelError, match="is not DCP"):
        mi.minimize(cp.square(x - tail))
    with pytest.raises(mi.ModelError, match="must be concave"):
        mi.minimize(x, [x <= tail]).compile()


@pytest.mark.filterwarnings("ignore::monoincl.MonotonicityWarning")
@pytest.mark.parametrize("cost", [lambda x, c: (x - c) ** 2, lambda x, c: x**2 / 2 - x * c])
def test_a_player_who_only_reads_anothers_cvar(cost):
    x, y = cp.Variable(), cp.Variable()
    tail = mi.cvar(mi.empirical(DIGITS) * y, 0.8)
    result = mi.game([mi.Player(x, cost(x, tail)), mi.Player(y, tail + (y - 6) ** 2)]).solve()
    assert [result[x], result[y]] == pytest.approx([8.5 * 1.75, 1.75])


def test_players_with_one_cvar_in_both_costs():
    """The level splits a row, whose share each player's own threshold has to settle."""
    x, y = cp.Variable(), cp.Variable()
    tail = mi.cvar(mi.empirical(DIGITS) * (x + y), 0.75)
    players = [mi.Player(x, tail + (x - 6) ** 2), mi.Player(y, 2 * tail + (y - 10) ** 2)]
    result = mi.game(players).solve()
    assert [result[x], result[y]] == pytest.approx([6 - 8.2 / 2, 10 - 8.2])


def test_a_lagrangian_of_a_cvar_constraint():
    w, price = cp.Variable(3), cp.Variable(nonneg=True)
    excess = mi.cvar(-mi.empirical(RETURNS) @ w, 0.9) - 0.1
    result = mi.saddle(cp.sum_squares(w - 1) + price * excess, [w], [price]).solve()
    limit = cp.cvar(-RETURNS @ w, 0.9) <= 0.1
    wanted = by_clarabel(cp.Minimize(cp.sum_squares(w - 1)), [limit])
    assert [result.value, result[price]] == pytest.approx([wanted, limit.dual_value], rel=1e-4)


def test_a_cost_that_falls_with_its_own_cvar_is_refused():
    x, data = cp.Variable(name="x"), mi.empirical(DIGITS)
    with pytest.raises(mi.ModelError, match=r"must rise with `cvar\(data \* x, 0.8\)`"):
        mi.game([mi.Player(x, cp.square(mi.cvar(data * x, 0.8) - 1))]).compile()


def test_constraints_on_expectations_over_a_table():
    w, row = cp.Variable(3), mi.empirical(RETURNS)
    ours = [mi.expectation(cp.pos(-row @ w)) <= 0.02, mi.expectation(row @ w) == 0.05]
    result = mi.minimize(cp.sum_squares(w), ours).solve()
    theirs = [cp.mean(cp.pos(-RETURNS @ w)) <= 0.02, cp.mean(RETURNS @ w) == 0.05]
    assert result.value == pytest.approx(by_clarabel(cp.Minimize(cp.sum_squares(w)), theirs), 1e-5)
    for found, wanted in zip(ours, theirs, strict=True):
        assert found.dual_value == pytest.approx(wanted.dual_value, rel=1e-3, abs=1e-6)


def test_a_nonlinear_function_of_a_table_mean_is_exact_even_in_a_field():
    x, xi = cp.Variable(), mi.empirical([1.0, 3.0])
    result = mi.Inclusion(mi.field(x, cp.exp(mi.expectation(xi * x)) - 5)).solve()
    assert result[x] == pytest.approx(np.log(5) / 2)


def test_a_variance_around_an_inner_mean():
    w, row = cp.Variable(3), mi.empirical(RETURNS)
    variance = mi.expectation(cp.square(row @ w - mi.expectation(row @ w)))
    wanted = np.linalg.solve(np.cov(RETURNS.T), np.ones(3))
    assert mi.minimize(variance, [cp.sum(w) == 1]).solve()[w] == pytest.approx(
        wanted / wanted.sum()
    )


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
class TestSampled:
    """Each bound is far below the bias that a batch mean inside the function would give."""

    def test_cvar_of_a_normal_loss(self):
        x, xi = cp.Variable(nonneg=True), mi.Random(st.norm(-3, 1))
        result = mi.minimize(mi.cvar(xi * x, 0.9) + x**2 / 2).solve(seed=0, max_samples=200_000)
        assert result[x] == pytest.approx(3 - st.norm.pdf(st.norm.ppf(0.9)) / 0.1, abs=0.03)

    def test_a_constraint_on_an_expectation_and_its_price(self):
        x, xi = cp.Variable(), mi.Random(st.norm(0, 1))
        limit = mi.expectation(cp.square(x - xi)) <= 5
        result = mi.maximize(x, [limit]).solve(seed=0, max_samples=200_000)
        assert [result[x], limit.dual_value] == pytest.approx([2, 0.25], abs=0.02)

    def test_a_square_of_a_mean_has_no_variance_in_it(self):
        x, xi = cp.Variable(), mi.Random(st.norm(2, 3))
        result = mi.minimize(cp.square(mi.expectation(xi * x) - 4)).solve(seed=0, max_samples=10**5)
        assert result[x] == pytest.approx(2, abs=0.05)

    def test_an_increasing_function_of_a_convex_mean(self):
        x, xi = cp.Variable(), mi.Random(st.norm(0, 0.5))
        cost = cp.exp(mi.expectation(cp.square(x - xi))) - 2 * x
        wanted = optimize.brentq(lambda v: v * np.exp(v * v + 0.25) - 1, 0, 1)
        result = mi.minimize(cost).solve(seed=0, max_samples=200_000)
        assert result[x] == pytest.approx(wanted, abs=0.02)

    def test_a_concave_function_of_a_mean_in_the_maximizers_variables(self):
        x, y, xi = cp.Variable(), cp.Variable(), mi.Random(st.norm(0, 0.5))
        f = (x - 1) ** 2 + x * y - cp.exp(mi.expectation(cp.square(y - xi)))
        wanted = optimize.brentq(lambda v: 1 - v / 2 - 2 * v * np.exp(v * v + 0.25), 0, 1)
        result = mi.saddle(f, [x], [y]).solve(seed=0, max_samples=200_000)
        assert [result[x], result[y]] == pytest.approx([1 - wanted / 2, wanted], abs=0.02)

    def test_no_false_root_beyond_a_pole(self):
        x, xi = cp.Variable(), mi.Random(st.uniform(-2, 1))
        result = mi.minimize(mi.expectation(cp.inv_pos(x + xi)) + x / 4).solve(seed=0)
        assert result[x] == pytest.approx((3 + 17**0.5) / 2, abs=0.02)

    def test_no_false_root_where_a_cube_is_concave(self):
        x, xi = cp.Variable(), mi.Random(st.uniform(-3, 1))
        result = mi.minimize(mi.expectation((x + xi) ** 3) - 19 * x).solve(seed=0)
        assert result[x] == pytest.approx(5, abs=0.02)

    def test_in_a_field_it_is_refused(self):
        x, xi = cp.Variable(name="x"), mi.Random(st.norm(2, 1), name="xi")
        problem = mi.Inclusion(mi.field(x, cp.exp(mi.expectation(xi * x)) - 5))
        with pytest.raises(mi.ModelError, match="`exp` is a nonlinear function of an expectation"):
            problem.compile()

    def test_in_a_cost_that_is_not_dcp_the_term_is_named(self):
        x, xi = cp.Variable(name="x"), mi.Random(st.norm(2, 1), name="xi")
        mean = mi.expectation(xi * x)
        with pytest.raises(mi.ModelError, match=r"In `E\[xi \* x\] \* E\[xi \* x\]`"):
            mi.Inclusion(mi.gradient(x**2 + mean * mean)).compile()
