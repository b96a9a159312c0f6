"""Plans are assessed, models restated, and results tabled."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import monoincl as mi
from tests.released import models

E = mi.expectation


def shop():
    """The order 100 log(5) earns 100 (4 - log(5))."""
    q, demand = cp.Variable(nonneg=True, name="q"), mi.Random(st.expon(scale=100))
    return mi.maximize(E(5 * cp.minimum(q, demand)) - q), q


def profit(order):
    return 500 * (1 - np.exp(-order / 100)) - order


def test_values_and_differences_are_within_their_standard_errors():
    problem, q = shop()
    reports = [problem.assess({q: 150}, against={q: 160}, draws=2000, seed=s) for s in range(40)]
    errors = [(report.value - profit(150)) / report.stderr for report in reports]
    gaps = [(r.difference - profit(150) + profit(160)) / r.difference_stderr for r in reports]
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.3
    assert 0.7 < np.sqrt(np.mean(np.square(gaps))) < 1.3
    assert reports[0].difference_stderr < reports[0].stderr / 10
    assert q.value is None


def test_a_cvar_and_the_misses_of_constraints_and_bounds():
    x, loss = cp.Variable(2, bounds=[0, 1], name="x"), mi.Random(st.norm())
    cap, budget, loose = mi.cvar(x[0] * loss, 0.9) <= 1, cp.sum(x) == 3, x <= [5, np.inf]
    cone = cp.SOC(cp.Constant(10.0), x)
    report = mi.minimize(cp.sum(x), [cap, budget, loose, cone]).assess({"x": [2, 0.5]}, seed=0)
    assert (report.value, report.stderr) == (2.5, 0)
    true = 2 * st.norm.pdf(st.norm.ppf(0.9)) / 0.1 - 1
    assert abs(report.misses[cap] - true) < 4 * report.miss_stderr[cap] < 0.1
    assert (
        report.misses[budget] == 0.5 and not report.misses[loose].any() and not report.misses[cone]
    )
    assert report.misses[x].tolist() == [1, 0] and "miss of cvar" in repr(report)


def test_a_table_is_assessed_exactly_and_a_second_stage_without_a_solution_costs_infinity():
    x, y = cp.Variable(name="x"), cp.Variable(bounds=[0, 1])
    later = cp.Problem(cp.Minimize(4 * y), [x + y >= mi.empirical([1.0, 5.0])])
    problem = mi.minimize(x + E(mi.recourse(later, [y])))
    report = problem.assess({x: 4.5}, against=pickle.loads(pickle.dumps(problem.solve())))
    assert (report.value, report.difference) == pytest.approx((5.5, 0.5), abs=1e-4)
    assert report.stderr == report.draws == 0
    assert problem.assess(problem.at_mean().solve()).value == np.inf


@pytest.mark.parametrize("level", [10.0, mi.Random(st.norm(10, 1))], ids=["exact", "sampled"])
def test_what_each_player_pays_and_could_gain(level):
    q = cp.Variable(2, nonneg=True)
    players = [mi.Player(q[i], E(q[i] * (cp.sum(q) - level))) for i in range(2)]
    report = mi.game(players, [cp.sum(q) <= 5]).assess({q: [1, 2]}, against={q: [2, 2]}, seed=0)
    # The shared limit lets them go to 3 and to 4.
    assert_allclose(report.costs, [-7, -14], atol=0.03)
    assert_allclose(report.gains, [8, 6], atol=0.1)
    assert_allclose(report.difference, [5, -2], atol=0.03)
    assert report.value is None and "gain of player 1" in repr(report) and q.value is None


def test_a_gain_without_end_spares_the_other_players():
    x, y = cp.Variable(), cp.Variable()
    game = mi.game([mi.Player(x, x * y), mi.Player(y, cp.square(y - x))])
    assert_allclose(game.assess({x: 3, y: 1}).gains, [np.inf, 4], atol=1e-4)


def test_the_mean_of_every_kind_of_quantity():
    quantities = [
        mi.Random(st.gamma([1, 2], scale=3)),
        mi.Random(st.multivariate_normal([1, 2], np.eye(2))),
        mi.Random(st.dirichlet([1, 3])),
        mi.Random(st.poisson(4), 2),
        mi.empirical([[0, 4], [4, 8]], weights=[3, 1]),
        mi.Random(lambda rng, n: rng.uniform(0, [2, 4], (n, 2))),
    ]
    x = cp.Variable((6, 2))
    problem = mi.minimize(mi.cvar(cp.sum_squares(x - cp.vstack(quantities)), 0.9)).at_mean()
    means = [[3, 6], [1, 2], [0.25, 0.75], [4, 4], [1, 5], [1, 2]]
    assert not problem.compile().sampled
    assert_allclose(problem.solve()[x], means, atol=5e-3)


def test_a_sample_keeps_dependence_parameters_and_constraints():
    x, floor = cp.Variable(2), cp.Parameter(value=-10.0)
    features, label = mi.joint(models.normal_pairs)
    limit = E(x[1] + 0 * label) >= floor
    problem = mi.minimize(E(cp.square(features @ x - label)), [limit])
    fixed = problem.sample(500, seed=1)
    assert_allclose(fixed.solve()[x], [1, -2], atol=0.02)
    assert fixed.solve().value == problem.sample(500, seed=1).solve().value
    assert fixed.solve().value != problem.sample(500, seed=2).solve().value
    floor.value = -1.0
    assert fixed.solve()[limit] == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize(
    "name",
    ["linear_program", "cones", "through_cvxpy", "sparse_table", "cvar_of_a_table"]
    + ["recourse_on_a_table", "smoothed_recourse", "recourse_with_a_random_price"],
)
def test_cvxpy_solves_the_plain_problem_for_the_same_variables(name):
    problem, answer = models.MODELS[name]()
    plain = problem.to_cvxpy()
    plain.solve(cp.CLARABEL)
    assert_allclose(plain.var_dict["x"].value, answer, atol=1e-3)
    value = problem.solve().value
    assert value is None or plain.value == pytest.approx(value, rel=1e-4)


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
def test_the_plain_problem_follows_parameters_and_takes_integers():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    price, demand = cp.Parameter(nonneg=True, value=4.0), mi.empirical([1.5, 4.5])
    later = mi.recourse(cp.Problem(cp.Minimize(price * y), [x + y >= demand]), [y])
    for shortage in later, price * cp.pos(demand - x):
        plain, price.value = mi.minimize(x + E(shortage)).to_cvxpy(), 4.0
        assert plain.solve() == pytest.approx(4.5)
        whole = cp.Problem(plain.objective, [*plain.constraints, x == cp.Variable(integer=True)])
        assert whole.solve(cp.HIGHS) == pytest.approx(5)
        price.value = 1.5
        assert plain.solve() == pytest.approx(3.75)


def test_adaptive_variables_that_an_expectation_ties_together():
    demand = mi.empirical([2.0, 6.0])
    x, short = cp.Variable(), mi.Adaptive(bounds=[0, demand / 2], name="short")
    problem = mi.minimize(x + E(short) / 10, [x + short >= demand, E(short) <= 1])
    assert problem.to_cvxpy().solve() == pytest.approx(4.1)
    assert problem.at_mean().solve()[x] == pytest.approx(3, abs=1e-4)
    fixed = problem.sample(9, seed=0)
    assert fixed.solve().value == pytest.approx(fixed.to_cvxpy().solve(), rel=1e-4)
    assert problem.assess({x: 5}).value == pytest.approx(5.05, rel=1e-4)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: models.game()[0].to_cvxpy(), "each player minimizes a cost of its own"),
        (lambda: models.saddle()[0].to_cvxpy(), "one side minimizes"),
        (lambda: models.complementarity()[0].to_cvxpy(), "need not be the gradient"),
        (lambda: models.symbolic()[0].to_cvxpy(), "CVXPY does not know"),
        (lambda: shop()[0].to_cvxpy(), r"problem.sample\(n\)"),
        (lambda: models.oracle()[0].at_mean(), "makes its own draws"),
        (
            lambda: mi.minimize(E(cp.abs(cp.Variable() - mi.Random(st.cauchy())))).at_mean(),
            "finite",
        ),
        (lambda: shop()[0].sample(0), "`n`"),
        (lambda: shop()[0].assess({}), "no value for `q`"),
        (lambda: shop()[0].assess(3.0), "`plan` must be a Result"),
        (lambda: shop()[0].assess({"q": 1}, draws=1), "`draws`"),
        (lambda: models.lasso()[0].solve().to_frame("x", index=["a"]), "1 labels"),
        (lambda: models.lasso()[0].solve().to_frame("x", columns=["a"]), "labels a matrix"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(mi.ModelError, match=cause):
        call()


def test_tables_of_a_matrix_a_scalar_and_a_multiplier():
    x = cp.Variable((2, 3), name="x")
    cap = x[0] <= 0
    result = mi.minimize(cp.sum_squares(x - np.arange(1, 7).reshape(2, 3)), [cap]).solve()
    table = result.to_frame(x, pd.Index(["n", "s"], name="zone"), list("abc"))
    assert table.loc[("s", "b")].tolist() == pytest.approx([5, 0, 5, 5], abs=1e-4)
    assert table.index.names[0] == "zone"
    assert result.to_frame(cp.sum(x)).index.tolist() == ["sum(x)"]
    assert_allclose(result.to_frame(cap)["value"], [2, 4, 6], atol=1e-4)


def test_a_table_of_a_sampled_answer_has_its_interval():
    problem, q = shop()
    result = problem.solve(seed=0, tol=2e-2)
    row = result.to_frame("q").loc["q"]
    assert row["high"] - row["low"] == pytest.approx(2 * 1.96 * result.stderr(q), rel=1e-3)
    assert row["stderr"] > 0 and "(95%)" in result._repr_html_()


def test_a_notebook_shows_names_as_text():
    x = cp.Variable(20, name="<script>&$a$")
    page = mi.minimize(cp.sum_squares(x - 3)).solve()._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;&amp;$a$[7]" in page and "12 more" in page


def test_a_plot_shows_the_value_its_regret_and_the_legs():
    result = models.lasso()[0].solve()
    result.route = (result.route[0],) * 2
    axes = Figure().subplots()
    for _ in range(2):
        assert result.plot(axes) is axes
    (twin,) = set(axes.figure.axes) - {axes}
    assert twin.lines[0].get_ydata()[-1] == pytest.approx(result.value)
    assert twin.collections[0].get_gid() == "regret" and axes.collections[0].get_gid() == "route"
