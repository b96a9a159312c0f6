"""Derivatives of solutions, against central differences of solves and against closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st
from numpy.testing import assert_allclose

import monoincl as mi
from monoincl.compiler.compiled import Compiler
from tests.generated import derivatives as generated

E = mi.expectation
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(9, 6)), RNG.normal(size=9)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def lasso_weights():
    x, p = cp.Variable(6), parameter(np.linspace(0.5, 3, 6), nonneg=True)
    cost = cp.sum_squares(A @ x - B) + p @ cp.abs(x)
    return mi.minimize(cost), p, [x, cost]


def data_matrix():
    x, p = cp.Variable(3, nonneg=True), parameter(A[:4, :3])
    total = cp.sum(x) == 2
    return mi.minimize(cp.sum_squares(p @ x - B[:4]), [total]), p, [x, total, cp.norm(p @ x)]


def data_inside_kinks():
    x, p = cp.Variable(6), parameter(B)
    return mi.minimize(cp.norm1(A @ x - p) + cp.sum_squares(x)), p, [x, x[0]]


def dispatch():
    x, p = cp.Variable(6, nonneg=True), parameter(np.linspace(1, 2, 6))
    demand, limit = cp.sum(x) == 5.5, x <= p
    return (
        mi.minimize(np.arange(6) @ x + cp.sum_squares(x) / 9, [demand, limit]),
        p,
        [x, demand, limit],
    )


def bounds_and_a_threshold():
    p = parameter(0.4, nonneg=True)
    x = cp.Variable(6, bounds=[-p, p])
    return mi.minimize(cp.sum(cp.huber(A @ x - B, p))), p, [x]


def ball():
    x, p = cp.Variable(3), parameter(2.0, nonneg=True)
    cap = cp.sum_squares(x) <= p
    return mi.maximize(B[:3] @ x - cp.log_sum_exp(x), [cap]), p, [x, cap]


def covariance():
    x, p = cp.Variable(3), parameter(A[:, :3].T @ A[:, :3], PSD=True)
    return mi.minimize(cp.quad_form(x, p) - cp.sum(x)), p, [x, x[0]]


def semidefinite():
    X, p = cp.Variable((2, 2), symmetric=True), parameter(np.array([[1.0, 3], [2, 1]]))
    cone = X >> 0
    return mi.minimize(cp.sum_squares(X - p), [cone]), p, [X, cone]


def cvar_of_a_table():
    x, p, row = cp.Variable(6), parameter(B[:6]), mi.empirical(A)
    risk = mi.cvar(row @ x, 0.7)
    return mi.minimize(risk + cp.sum_squares(x - p)), p, [x, risk]


def second_stage():
    x, y, p = cp.Variable(), cp.Variable(nonneg=True), parameter(1.5)
    demand = mi.empirical([1.0, 3, 8])
    later = E(mi.recourse(cp.Problem(cp.Minimize(cp.square(y)), [x + y >= p * demand]), [y]))
    return mi.minimize(x + later), p, [x, later]


def two_stage_market():
    p, capacity = parameter(np.array([1.0, 3.0])), cp.Variable(2, nonneg=True)
    sales, spot = mi.Adaptive(2, nonneg=True), mi.Adaptive()
    costs = cp.square(capacity) / 2 + E(cp.multiply(p - spot, sales))
    firms = [
        mi.Player([capacity[i], sales[i]], costs[i], [sales[i] <= capacity[i]]) for i in (0, 1)
    ]
    excess = cp.sum(sales) + spot - mi.empirical([11.0, 15, 19])
    return mi.game(firms, clearing={spot: excess}), p, [capacity, E(spot)]


def cournot():
    q, p = cp.Variable(6, nonneg=True), parameter(np.array([10.0, 12, 14, 16, 18, 95]))
    cap = cp.sum(q) <= 50
    players = [mi.Player(q[i], (p[i] + cp.sum(q) - 100) * q[i]) for i in range(6)]
    return mi.game(players, [cap]), p, [q, cap, q[0]]


def saddle():
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    p = parameter(np.array([[1.0, -1], [-2, 3]]))
    return mi.saddle(x @ (p @ y), x, y, [cp.sum(x) == 1, cp.sum(y) == 1]), p, [x, y]


def field():
    x, p = cp.Variable(3, nonneg=True), parameter(np.eye(3) + A[:3, :3] - A[:3, :3].T)
    return mi.complementarity({x: p @ x + cp.exp(x) - [4, 0, 3]}), p, [x, x[0]]


def weight_of_zero():
    """The program has another form as soon as the weight is positive."""
    x, p = cp.Variable(2), parameter(0.0, nonneg=True)
    return mi.minimize(cp.sum_squares(x - [1, 3]) + p * cp.abs(x[0] - x[1])), p, [x]


def through_cvxpy():
    x, p = cp.Variable(2), parameter(1.5, nonneg=True)
    disc = mi.normal_cone(cp.norm(x) <= p, via="cvxpy")
    return mi.Inclusion(mi.field(x, x - [3, 4]) + disc), p, [x]


def differences(problem, p, outputs):
    start, columns = np.array(p.value), []
    for unit in np.eye(p.size).reshape(-1, *p.shape):
        move = 1e-4 * ((unit + unit.T) / 2 if p.is_symmetric() else unit)
        steps, ends = (1, -1 if (start - move >= 0).all() or not p.is_nonneg() else 0), []
        for step in steps:
            p.value = start + step * move
            result = problem.solve(tol=1e-9)
            ends.append([np.asarray(result[each]) for each in outputs])
        columns.append([(a - b) / (1e-4 * np.ptp(steps)) for a, b in zip(*ends, strict=True)])
    found = [np.stack(each, axis=-1) for each in zip(*columns, strict=True)]
    return [each.reshape(each.shape[:-1] + p.shape) for each in found]


@pytest.mark.parametrize(
    "case",
    [
        *(lasso_weights, data_matrix, data_inside_kinks, dispatch, bounds_and_a_threshold, ball),
        *(covariance, semidefinite, cvar_of_a_table, second_stage, cournot, saddle, field),
        *(two_stage_market, weight_of_zero, through_cvxpy),
    ],
)
def test_it_agrees_with_differences_even_after_the_parameter_has_changed(case):
    problem, p, outputs = case()
    result = problem.solve()
    expected, last = differences(problem, p, outputs), p.value
    for of, wanted in zip(outputs, expected, strict=True):
        assert_allclose(result.derivative(of, p), wanted, atol=1e-4 * max(np.abs(wanted).max(), 1))
    assert np.array_equal(p.value, last)


@pytest.mark.parametrize(
    "case", [lasso_weights, data_matrix, data_inside_kinks, dispatch, cournot, field]
)
def test_a_gradient_takes_a_few_compilations_however_large_the_parameter(case, monkeypatch):
    problem, p, outputs = case()
    result, calls, compile_ = problem.solve(), [], Compiler.__call__
    monkeypatch.setattr(Compiler, "__call__", lambda *a, **k: calls.append(1) or compile_(*a, **k))
    result.derivative(outputs[1], p)
    assert len(calls) <= 3 < p.size


def test_a_corner_is_told_with_its_side():
    x, p = cp.Variable(nonneg=True), parameter(0.0)
    result = mi.minimize(cp.square(x - p)).solve(start={x: 0})
    with pytest.warns(UserWarning, match="corner .* goes on holding"):
        assert result.derivative(x, p) == 0


def test_only_an_output_that_is_not_unique_is_warned_of():
    x, p = cp.Variable(2), parameter(1.0)
    result = mi.minimize(cp.square(cp.sum(x) - p)).solve()
    assert result.derivative(cp.sum(x), p) == pytest.approx(1, rel=1e-4)
    with pytest.warns(UserWarning, match="not unique"):
        assert_allclose(result.derivative(x, p), [0.5, 0.5], atol=0.01)


@pytest.mark.parametrize("level", [0.0, 1e4])
def test_a_sampled_order_follows_its_price_and_its_demand(level):
    """The order is ``shift + 100 log(price)``."""
    q, price, shift = cp.Variable(), parameter(5.0, nonneg=True), parameter(level)
    profit = E(price * cp.minimum(q, shift + mi.Random(st.expon(scale=100)))) - q
    result = mi.maximize(profit).solve(seed=0)
    assert result.derivative(q, price) == pytest.approx(20, rel=0.05)
    assert result.derivative(q, shift) == pytest.approx(1, rel=0.05)
    assert result.derivative(profit, price) == pytest.approx(level + 80, rel=0.05)


def test_a_sampled_constraint_and_its_multiplier():
    x, p = cp.Variable(), parameter(0.5, nonneg=True)
    limit = E(cp.pos(mi.Random(st.expon()) - x)) <= p
    result = mi.minimize(x, [limit]).solve(seed=0, tol=5e-3)
    assert result.derivative(x, p) == pytest.approx(-2, rel=0.05)
    assert result.derivative(limit, p) == pytest.approx(-4, rel=0.1)


def stocked(law, shape=()):
    """The demand is ``scale * law + shift``."""
    x, penalty = cp.Variable(shape), parameter(np.full(shape, 9.0), nonneg=True)
    shift, scale = parameter(0.0), parameter(1.0, nonneg=True)
    return x, scale * law + shift, penalty, shift, scale


COSTS = {
    "kinks": lambda x, d, p: (E(cp.pos(x - d) + p * cp.pos(d - x)), 0.9),
    "maximum": lambda x, d, p: (E(cp.max(cp.hstack([x - d, p * (d - x)]))), 0.9),
    "nested": lambda x, d, p: (x + mi.cvar(p * cp.pos(d - x), 0.5), 1 - 0.5 / 9),
}


@pytest.mark.parametrize(
    ("law", "cost"), [(st.binom(4, 0.5), "kinks"), *((st.poisson(20), cost) for cost in COSTS)]
)
def test_an_order_at_an_atom_moves_only_with_that_atom(law, cost):
    x, demand, penalty, shift, scale = stocked(mi.Random(law))
    objective, level = COSTS[cost](x, demand, penalty)
    result = mi.minimize(objective).solve(seed=0)
    found = [result.derivative(x, wrt) for wrt in (penalty, shift, scale)]
    assert_allclose(found, [0, 1, law.ppf(level)], rtol=1e-3, atol=1e-3)


def test_many_orders_at_atoms_stay_there():
    """Of so many entries the solve has a slope too, but that one spans neighbouring atoms."""
    x, demand, penalty, _, _ = stocked(mi.Random(st.binom(4, 0.5), shape=55), (55,))
    cost = cp.sum(cp.pos(x - demand)) + penalty @ cp.pos(demand - x)
    assert_allclose(mi.minimize(E(cost)).solve(seed=0).derivative(x, penalty), 0, atol=1e-3)


def test_a_second_stage_at_an_atom():
    x, demand, penalty, shift, _ = stocked(mi.Random(st.poisson(3)))
    y = mi.Adaptive(2, nonneg=True)
    result = mi.minimize(E(y[0] + penalty * y[1]), [y[0] - y[1] == x - demand]).solve(seed=0)
    assert_allclose([result.derivative(x, wrt) for wrt in (penalty, shift)], [0, 1], atol=1e-2)


def test_atoms_too_fine_to_tell_apart_give_their_trend_and_a_warning():
    x, demand, penalty, _, _ = stocked(mi.Random(st.poisson(1e5)))
    result = mi.minimize(COSTS["kinks"](x, demand, penalty)[0]).solve(seed=0)
    with pytest.warns(UserWarning, match="trend"):
        found = result.derivative(x, penalty)
    assert found == pytest.approx(1e5**0.5 / st.norm.pdf(st.norm.ppf(0.9)) / 100, rel=0.05)


def test_a_sampled_derivative_draws_once_for_all_entries():
    drawn = []

    def sampler(rng, count):
        drawn.append(count)
        return rng.uniform(1, 3, (count, 8))

    x, cost = cp.Variable(8), parameter(np.arange(1.0, 9))
    result = mi.minimize(E(mi.Random(sampler, nonneg=True) @ cp.square(x)) - cost @ x).solve(seed=0)
    drawn.clear()
    assert_allclose(result.derivative(x, cost), np.eye(8) / 4, atol=2e-3)
    assert sum(drawn) <= 400_000


def test_refusals():
    problem, p, (x, _) = lasso_weights()
    result = problem.solve()
    for call, cause in [
        (lambda: result.derivative(x, p[0]), "whole cp.Parameter"),
        (lambda: result.derivative(x, parameter(1.0)), "not a Parameter of this model"),
        (lambda: result.derivative(cp.Variable(), p), "not a variable of this model"),
        (lambda: result.derivative(x * mi.Random(st.norm()), p), "is random"),
        (lambda: pickle.loads(pickle.dumps(result)).derivative(x, p), "left its model behind"),
    ]:
        with pytest.raises(mi.ModelError, match=cause):
            call()


@pytest.mark.parametrize("seed", range(2, 22))
@pytest.mark.filterwarnings("ignore")
def test_a_generated_model_agrees_with_differences(seed):
    assert "DISAGREES" not in (generated.outcome(seed) or "")
