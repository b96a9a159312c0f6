"""`verify` passes answers that are known in closed form, and fails them once they are moved."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats as st
import sympy
from scipy.sparse.linalg import aslinearoperator

import monoincl as mi
from monoincl.diagnostics.verification import sampled
from monoincl.graph.tape import Tape
from tests.diagnostics import losses

E = mi.expectation
CYCLE = np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])


def soft_threshold(unit=1.0, weight=1.0):
    x = cp.Variable(3)
    cost = cp.sum_squares(x / unit - [3, 0.5, -2]) / 2 + cp.norm1(x / unit)
    return mi.minimize(weight * cost), {x: unit * np.array([2.0, 0, -1])}


def linear_program():
    x = cp.Variable(2, nonneg=True)
    return mi.maximize([3, 2] @ x, [cp.sum(x) <= 4, x <= [3, np.inf]]), {x: np.array([3.0, 1])}


def nearest_semidefinite():
    X = cp.Variable((2, 2), PSD=True)
    return mi.minimize(cp.sum_squares(X - np.array([[1, 2], [2, 1]]))), {X: np.full((2, 2), 1.5)}


def weighted_table():
    x, row = cp.Variable(), mi.empirical([1.0, 2, 7], weights=[1, 1, 3])
    return mi.minimize(E(cp.abs(x - row))), {x: 7.0}


def two_tables():
    x, first, second = cp.Variable(), mi.empirical([1.0, 3]), mi.empirical([0.0, 2, 4])
    return mi.minimize(E(cp.square(first * x - second))), {x: 0.8}


def sparse_table():
    w, features = cp.Variable(2), sp.csr_array([[1.0, 0], [0, 2], [1, 0]])
    row, label = mi.empirical(features, [1.0, 6, 3])
    return mi.minimize(E(cp.square(row @ w - label))), {w: np.array([2.0, 3])}


def worst_quarter():
    x, row = cp.Variable(), mi.empirical([0.0, 1, 2, 10])
    return mi.minimize(mi.cvar(cp.abs(x - row), 0.75)), {x: 5.0}


def shortage(demand):
    x, bought = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    later = mi.recourse(cp.Problem(cp.Minimize(4 * bought), [x + bought >= demand]), [bought])
    return mi.minimize(x + E(later)), x


def recourse_on_a_table():
    problem, x = shortage(mi.empirical([1.0, 2, 5]))
    return problem, {x: 5.0}


def formula():
    t, x = sympy.Symbol("t"), cp.Variable()
    return mi.minimize(mi.symbolic(sympy.cosh(t), t)(x) - 2 * x), {x: np.arcsinh(2)}


def rock_paper_scissors():
    x, y = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    problem = mi.saddle(x @ (CYCLE @ y), [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1])
    return problem, {x: np.full(3, 1 / 3), y: np.full(3, 1 / 3)}


def free_bilinear():
    x, y = cp.Variable(), cp.Variable()
    return mi.saddle((x - 1) * (y - 2), [x], [y]), {x: 1.0, y: 2.0}


def duopoly(level=10.0, weights=(1, 1), shared=None):
    q = cp.Variable(2, nonneg=True)
    costs = [w * E(q[i] * (1 + i + cp.sum(q) - level)) for i, w in enumerate(weights)]
    players = [mi.Player(q[i], cost) for i, cost in enumerate(costs)]
    if shared is None:
        return mi.game(players), {q: np.array([10, 7]) / 3}
    return mi.game(players, [cp.sum(q) <= shared]), {q: (shared + np.array([1, -1])) / 2}


def kink_in_a_product():
    """Sales are capped at 2, and each firm would like to sell more."""
    q = cp.Variable(2, nonneg=True)
    costs = [q[i] - (20 - cp.sum(q)) * cp.minimum(q[i], 2) for i in range(2)]
    return mi.game([mi.Player(q[i], costs[i]) for i in range(2)]), {q: np.full(2, 2.0)}


def projection_as_inequality():
    x = cp.Variable(2)
    return mi.variational_inequality({x: x - [3, 4]}, [cp.norm(x) <= 1]), {x: np.array([0.6, 0.8])}


def function_field():
    x = cp.Variable(2, nonneg=True)
    return mi.complementarity({x: lambda v: np.exp(v) - [2, 0.5]}), {x: np.array([np.log(2), 0])}


def operators():
    u, v = cp.Variable(2), cp.Variable(1)
    total = 2 * mi.linear(u, aslinearoperator(np.eye(2)), [-1, -2])
    total += mi.skew(u, v, sp.csr_array([[1.0, 1]])) + mi.field(v, cp.Constant([1.0]))
    return mi.Inclusion(total), {u: np.array([0.0, 1]), v: np.array([2.0])}


def given_resolvent():
    x = cp.Variable(2)
    shrink = mi.from_resolvent(x, lambda p, step: p - np.clip(p, -step, step))
    total = mi.field(x, x - [3, 6]) + 0.5 * shrink + mi.normal_cone(x <= 4)
    return mi.Inclusion(total), {x: np.array([2.5, 4])}


def sampled_quantile():
    x, law = cp.Variable(), st.gamma(2, scale=1e7)
    return mi.minimize(x + 5 * E(cp.pos(mi.Random(law) - x))), {x: law.ppf(0.8)}


def sampled_recourse():
    problem, x = shortage(mi.Random(st.uniform(0, 8)))
    return problem, {x: 6.0}


def sampled_constraint():
    x, demand = cp.Variable(), mi.Random(st.expon())
    return mi.minimize(x, [E(cp.pos(demand - x)) <= np.exp(-1)]), {x: 1.0}


def sampled_saddle():
    x, y, factor = cp.Variable(), cp.Variable(), mi.Random(st.norm(2, 0.5))
    return mi.saddle(E(factor * x * y) - x - 4 * y, [x], [y]), {x: 2.0, y: 0.5}


def simulator():
    x = cp.Variable(2)
    V = mi.oracle(x, lambda value, rng, n: value - rng.normal([1, 2], 1, (n, 2)).mean(axis=0))
    return mi.Inclusion(V), {x: np.array([1.0, 2])}


def unscaled_features():
    scales, w = np.array([100, 1, 0.01]), cp.Variable(3)

    def draw(rng, n):
        features = rng.standard_normal((n, 3))
        return features * scales, features.sum(axis=1) + 0.3 * rng.standard_normal(n)

    features, label = mi.joint(draw)
    return mi.minimize(E(cp.square(features @ w - label))), {w: 1 / scales}


EXACT = {
    "soft threshold": soft_threshold,
    "in large units": lambda: soft_threshold(1e7, 1e-6),
    "in small units": lambda: soft_threshold(1e-7, 1e6),
    "duopoly": duopoly,
    "players in different units": lambda: duopoly(weights=(1e-3, 1e3)),
    "shared capacity": lambda: duopoly(shared=3),
}
for case in (
    *(linear_program, nearest_semidefinite, weighted_table, two_tables, sparse_table),
    *(worst_quarter, recourse_on_a_table, formula, rock_paper_scissors, free_bilinear),
    *(kink_in_a_product, projection_as_inequality, function_field, operators, given_resolvent),
):
    EXACT[case.__name__] = case
SAMPLED = {"sampled_game": lambda: duopoly(mi.Random(st.norm(10, 2)))}
for case in (sampled_quantile, sampled_recourse, sampled_constraint, sampled_saddle, simulator):
    SAMPLED[case.__name__] = case
SAMPLED["unscaled_features"] = unscaled_features


def with_one_entry_moved(answer, share):
    for variable, value in answer.items():
        for index in map(tuple, np.argwhere(np.asarray(value) != 0)):
            if variable.ndim < 2 or index[0] == index[1]:
                moved = np.array(value)
                moved[index] *= 1 + share
                yield answer | {variable: moved}


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_answer_passes_and_fails_when_any_entry_is_off_by_three_percent(name):
    problem, answer = EXACT[name]()
    assert mi.verify(problem, answer).ok
    reports = [mi.verify(problem, moved) for moved in with_one_entry_moved(answer, -0.03)]
    assert reports and all(report.conclusive and not report.ok for report in reports)


@pytest.mark.parametrize("name", SAMPLED)
def test_a_sampled_answer_passes_and_fails_when_any_entry_is_off_by_a_third(name):
    problem, answer = SAMPLED[name]()
    assert mi.verify(problem, answer, samples=8000).ok
    reports = [mi.verify(problem, x, samples=8000) for x in with_one_entry_moved(answer, -1 / 3)]
    assert reports and all(report.conclusive and not report.ok for report in reports)


@pytest.mark.parametrize(
    "name",
    [
        "regression, 100 features of mean 100",
        "regression, a constant of a million",
        "newsvendor, short once in 1,000",
        "least CVaR, 10 assets",
    ],
)
def test_a_loss_of_three_percent_is_refuted_and_a_tenth_of_it_passes(name):
    known, rng = losses.FAMILIES[name](), np.random.default_rng(0)
    assert mi.verify(known.problem, known.point_that_loses(0.003, rng)).ok
    report = mi.verify(known.problem, known.point_that_loses(0.03, rng))
    assert report.conclusive and not report.ok


def test_noise_that_hides_the_verdict_leaves_it_open():
    known = losses.growth(10)
    for point in {known.x: known.best}, known.point_that_loses(0.03, np.random.default_rng(0)):
        report = mi.verify(known.problem, point, samples=80)
        assert not report.ok and not report.conclusive and "noise hides" in repr(report)


def test_the_price_of_a_rival_that_overshoots_refutes_nothing():
    """Forty draws of sixty features send the rival to the edge of a ball that is far away."""
    known = losses.regression(60)
    cost = known.problem._model.pieces[0].cost
    problem = mi.minimize(cost, [cp.norm(known.x) <= 5])
    with mock.patch.object(sampled, "rounds", lambda *given: [sampled.Round(40, 2000)]):
        assert not mi.verify(problem, {known.x: known.best}).conclusive


def test_a_sampled_limit_that_is_exceeded_by_a_tenth_is_refuted():
    problem, answer = sampled_constraint()
    report = mi.verify(problem, dict.fromkeys(answer, 0.9))
    assert report.conclusive and not report.checks["relative miss of a sampled constraint"].ok


def test_an_exact_loss_is_measured_against_the_value_and_not_its_terms():
    """Half in each asset gains most, and 60% in one loses 4% of that."""
    w, gross = cp.Variable(2, nonneg=True), mi.empirical([[1.01, 1 / 1.01], [1 / 1.01, 1.01]])
    problem = mi.maximize(E(cp.log(gross @ w)), [cp.sum(w) == 1])
    assert mi.verify(problem, {w: [0.5, 0.5]}).ok and not mi.verify(problem, {w: [0.6, 0.4]}).ok


def test_multipliers_are_held_to_balance_sign_and_slack():
    x = cp.Variable()
    low, twin, loose = x >= 1, 2 * x >= 2, x <= 5
    problem = mi.minimize(3 * x, [low, twin, loose])

    def passes(*prices):
        return mi.verify(problem, {x: 1, **dict(zip((low, twin, loose), prices, strict=True))}).ok

    assert passes(3, 0, 0) and passes(1, 1, 0)
    assert not passes(2.9, 0, 0) and not passes(5, -1, 0) and not passes(4, 0, 1)


def test_the_multipliers_of_a_result_are_checked():
    x = cp.Variable(2)
    ball = cp.SOC(cp.Constant(1.0), x)
    problem = mi.maximize([3, 4] @ x, [ball])
    result = problem.solve()
    assert mi.verify(problem, result).checks["error of the multipliers"].ok
    result._duals[ball.id] = [1.05 * part for part in result[ball]]
    assert not mi.verify(problem, result).ok


def test_the_multiplier_of_a_sampled_constraint_is_checked():
    x = cp.Variable()
    limit = E(cp.pos(mi.Random(st.expon()) - x)) <= np.exp(-1)
    problem = mi.minimize(x, [limit])
    assert mi.verify(problem, {x: 1, limit: np.e}, samples=8000).ok
    assert not mi.verify(problem, {x: 1, limit: 1.3 * np.e}, samples=8000).ok


@pytest.mark.parametrize("case", [soft_threshold, rock_paper_scissors, given_resolvent])
def test_an_answer_that_is_just_within_its_tolerance_passes(case):
    problem, answer = case()
    slow = mi.Auto(newton=False, anderson=False, factorization=False)
    start = {variable: np.linspace(0, 1, variable.size) for variable in answer}
    assert mi.verify(problem, problem.solve(slow, start=start)).ok


def test_it_never_evaluates_our_graph(monkeypatch):
    problem, answer = worst_quarter()
    problem.compile()
    monkeypatch.setattr(Tape, "__call__", None)
    assert mi.verify(problem, answer).ok


def test_a_solution_at_zero_is_judged_by_the_size_of_the_data():
    x = cp.Variable(2)
    problem = mi.minimize(cp.norm1(x) + cp.sum_squares(x - 0.1))
    assert mi.verify(problem, {x: [1e-10, -1e-10]}).ok
    assert not mi.verify(problem, {x: [1e-3, 0]}).ok


def test_a_point_that_costs_less_but_breaks_a_constraint_fails():
    problem, answer = linear_program()
    assert not mi.verify(problem, dict.fromkeys(answer, [3, 1.02])).ok


def test_an_equilibrium_with_unequal_prices_is_not_the_variational_one():
    problem, answer = duopoly(shared=3)
    assert not mi.verify(problem, dict.fromkeys(answer, [1.5, 1.5])).ok


def test_a_stationary_point_that_is_no_best_response_fails():
    x, y = cp.Variable(bounds=[-1, 2]), cp.Variable()
    problem = mi.game([mi.Player(x, x * x * x), mi.Player(y, cp.square(y))])
    report = mi.verify(problem, {x: 0, y: 0})
    assert report.checks["relative step"].ok and not report.checks["gain from a long move"].ok
    assert mi.verify(problem, {x: -1, y: 0}).ok


def test_a_result_is_checked_against_the_parameters_of_today():
    x, center = cp.Variable(), cp.Parameter(value=1.0)
    problem = mi.minimize(cp.square(x - center))
    result = problem.solve()
    assert mi.verify(problem, result)
    center.value = 1.1
    assert not mi.verify(problem, result)


def test_a_wrong_value_beside_a_right_point_fails():
    problem, _ = linear_program()
    result = problem.solve()
    result.value = 11.1
    assert [name for name, c in mi.verify(problem, result).checks.items() if not c.ok] == [
        "error of `value`"
    ]


def test_tol_sets_the_standard():
    problem, answer = soft_threshold()
    rough = {x: 1.02 * value for x, value in answer.items()}
    assert mi.verify(problem, rough, tol=1e-2).ok and not mi.verify(problem, rough).ok


def test_the_report_prints_its_route_and_figures_and_says_when_scipy_helped():
    assert "CVXPY's optimal value is 11" in repr(mi.verify(*linear_program()))
    text = repr(mi.verify(*duopoly()))
    assert text.startswith("verified by each player's best response")
    assert "gain from deviating" in text and "SciPy" in text


def test_values_and_duals_stay_as_they_were():
    x, scale = cp.Variable(2), cp.Variable(nonneg=True)
    limit = scale <= 1
    problem = mi.minimize(cp.perspective(cp.sum_squares(x), scale) - cp.sum(x), [limit])
    result = problem.solve()
    x.value, dual = np.array([7.0, 8.0]), limit.dual_value
    assert mi.verify(problem, result).ok
    assert x.value.tolist() == [7, 8] and limit.dual_value == dual


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
def test_no_solution_is_confirmed_refuted_or_left_open():
    x, most = cp.Variable(), cp.Parameter(value=0.0)
    clash = mi.minimize(cp.square(x), [x >= 1, 2 * x + cp.abs(x) <= most])
    result, unbounded = clash.solve(), mi.minimize(x, [x <= 0])
    assert result.status == "no_solution" and mi.verify(clash, result).ok
    assert mi.verify(unbounded, unbounded.solve()).ok
    most.value = 9.0
    refuted = mi.verify(clash, result)
    assert refuted.conclusive and not refuted.ok
    no_zero = mi.complementarity({x: 1.0})
    undecided = mi.verify(no_zero, no_zero.solve())
    assert not undecided.conclusive and not undecided.ok and "NOT CHECKED" in repr(undecided)


def test_an_expression_that_would_hang_cvxpy_is_left_open():
    x = shared = cp.Variable(nonneg=True)
    for _ in range(30):
        shared = shared / 2 + cp.maximum(shared, 0) / 2
    report = mi.verify(mi.minimize(shared), {x: 0})
    assert not report.conclusive and "reuses its parts" in repr(report)


def test_the_same_seed_gives_the_same_report():
    problem, answer = simulator()
    first, again, other = (mi.verify(problem, answer, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda p, x: mi.verify({x: 0}, p), "must be a problem"),
        (lambda p, x: mi.verify(cp.Problem(cp.Minimize(0)), {}), "mi.from_cvxpy"),
        (lambda p, x: mi.verify(p, np.zeros(3)), "a Result or a dict"),
        (lambda p, x: mi.verify(p, {}), "no value for `var"),
        (lambda p, x: mi.verify(p, {x: [1, 2]}), r"has shape \(2,\), not \(3,\)"),
        (lambda p, x: mi.verify(p, {x: [1, np.nan, 2]}), "NaN"),
        (lambda p, x: mi.verify(p, linear_program()[0].solve()), "not a variable of this model"),
        (lambda p, x: mi.verify(p, {x: 0}, tol=-1), "`tol`"),
        (lambda p, x: mi.verify(p, {x: 0}, samples=3), "`samples`"),
    ],
)
def test_bad_arguments(call, cause):
    problem, (x,) = soft_threshold()
    with pytest.raises(mi.ModelError, match=cause):
        call(problem, x)
