"""Variables that are chosen after the draw."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi

LEVELS = np.linspace(62.5, 157.5, 20)


@pytest.fixture(params=["table", "distribution"])
def demand(request):
    """Uniform on (60, 160), and the share within which answers for that law hold."""
    if request.param == "table":
        return mi.empirical(np.linspace(60.25, 159.75, 200)), 1e-3
    return mi.Random(st.uniform(60, 100)), 1e-2


def solved(problem):
    """With a `tol` of its own, a solve may end before 50,000 draws."""
    result = problem.solve(seed=0, tol=2e-3)
    assert result.status == "solved"
    return result


def duopoly(a, unit=1.0, costs=(10, 10)):
    x, y = cp.Variable(2, nonneg=True), mi.Adaptive(2, nonneg=True, name="y")
    limits = [y[i] <= x[i] for i in range(2)]
    spot = [mi.expectation((cp.sum(y) / unit - a) * y[i]) for i in range(2)]
    firms = [mi.Player([x[i], y[i]], costs[i] * x[i] + spot[i], [limits[i]]) for i in range(2)]
    return mi.game(firms), x, y, limits


def test_capacity_and_then_a_cournot_game(demand):
    """A firm builds until E[(a - 3x)+] = 10."""
    a, share = demand
    game, x, y, limits = duopoly(a)
    result = solved(game)
    assert result[x] == pytest.approx((160 - 2000**0.5) / 3, rel=share)
    drawn, made = result.evaluate([a, y], 50, seed=1)
    assert made == pytest.approx(np.minimum(drawn[:, None] / 3, result[x]), rel=share)
    rents = result.multipliers(limits[0], 50, seed=1)
    assert rents == pytest.approx(drawn - made.sum(axis=1) - made[:, 0], abs=1e-3)
    assert np.array_equal(result.evaluate("y", 50, seed=1), made)
    with pytest.raises(mi.ModelError, match="evaluate"):
        result[y]
    assert pickle.loads(pickle.dumps(result))[x] == pytest.approx(result[x])


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_units_do_not_matter_and_a_firm_may_build_nothing(unit):
    """The first firm is a monopolist, who builds until E[(a - 2x)+] = 10."""
    game, x, _, _ = duopoly(mi.Random(st.uniform(60, 100)), unit, costs=(10, 90))
    assert solved(game)[x] / unit == pytest.approx([(160 - 2000**0.5) / 2, 0], rel=1e-2, abs=1e-2)


@pytest.mark.parametrize("form", ["game", "complementarity", "inequality", "saddle", "program"])
def test_one_competitive_market_in_every_formulation(demand, form):
    """A price taker builds until E[(a - x - 20)+] = 10."""
    a, share = demand
    x, y = cp.Variable(nonneg=True), mi.Adaptive(nonneg=True)
    price, rent, limit = mi.Adaptive(nonneg=True), mi.Adaptive(nonneg=True), y <= x
    if form == "game":
        firm = mi.Player([x, y], 10 * x + mi.expectation((20 - price) * y), [limit])
        problem = mi.game([firm], clearing={price: y - (a - price)})
    elif form == "complementarity":
        problem = mi.complementarity(
            {x: 10 - mi.expectation(rent), y: 20 - a + y + rent, rent: x - y}
        )
    elif form == "inequality":
        problem = mi.variational_inequality({x: 10, y: 20 - a + y}, [limit])
    elif form == "saddle":
        value = 10 * x + mi.expectation((20 - price) * y + a * price - price**2 / 2)
        problem = mi.saddle(value, [x, y], price, [limit])
    else:
        problem = mi.maximize(mi.expectation((a - 20) * y - y**2 / 2) - 10 * x, [limit])
    result = solved(problem)
    assert result[x] == pytest.approx(140 - 2000**0.5, rel=share)
    drawn, made = result.evaluate([a, y], 50, seed=1)
    assert made == pytest.approx(np.minimum(drawn - 20, result[x]), rel=1e-4)
    if form == "program":
        best = np.minimum(grid := np.linspace(40, 140, 10_001), result[x])
        assert result.value == pytest.approx(
            np.mean(grid * best - best**2 / 2) - 10 * result[x], 0.02
        )


def test_a_constraint_on_an_expectation_ties_the_draws(demand):
    """The answer is y = (a - 100)+ at the price 100, since E[(a - 100)+] = 18."""
    a, share = demand
    y = mi.Adaptive(nonneg=True)
    quota = mi.expectation(y) <= 18
    result = solved(mi.minimize(mi.expectation(y**2 / 2 - a * y), [quota]))
    assert result[quota] == pytest.approx(100, rel=share)
    drawn, made = result.evaluate([a, y], 50, seed=1)
    assert made == pytest.approx(np.maximum(drawn - result[quota], 0), abs=1e-2)


def test_a_curved_price_a_random_slope_and_no_first_stage():
    """With the price a / Q and unit costs c, the firms make Q = a / sum(c) in all."""
    a, y, costs = mi.Random(st.uniform(60, 100)), mi.Adaptive(2, bounds=[1e-6, None]), [1.0, 2.0]
    revenue = [a * y[i] / cp.sum(y) for i in range(2)]
    firms = [mi.Player(y[i], mi.expectation(costs[i] * y[i] - revenue[i])) for i in range(2)]
    drawn, made = solved(mi.game(firms)).evaluate([a, y], 200, seed=0)
    assert made == pytest.approx(np.outer(drawn, [2, 1]) / 9, rel=1e-6)


def test_kinks_random_bounds_and_the_multiplier_of_a_bound():
    a, wind = mi.Random(st.norm(0, 3)), mi.Random(st.uniform(1, 2))
    y, z = mi.Adaptive(bounds=[None, wind]), mi.Adaptive()
    floor = y >= -1
    first = mi.Player(y, mi.expectation((y - a) ** 2 / 2 + cp.abs(y)), [floor])
    result = solved(
        mi.game([first, mi.Player(z, mi.expectation((z - wind * y) ** 2), [z**2 <= 4])])
    )
    drawn, blown, made, copied = result.evaluate([a, wind, y, z], 200, seed=0)
    shrunk = np.sign(drawn) * np.maximum(np.abs(drawn) - 1, 0)
    assert made == pytest.approx(np.clip(shrunk, -1, blown), abs=1e-6)
    assert copied == pytest.approx(np.clip(blown * made, -2, 2), abs=1e-6)
    assert result.multipliers(floor, 200, seed=0) == pytest.approx(
        np.maximum(-1 - shrunk, 0), abs=1e-6
    )


@pytest.mark.parametrize("caution", [0.5, 1.0])
@pytest.mark.parametrize("sampled", [False, True])
def test_a_cautious_price_taker(caution, sampled):
    """Its rent (a - x - 20)+ counts with the weights of a mean and a CVaR of the worse half."""
    a = mi.Random(st.uniform(60, 100)) if sampled else mi.empirical(LEVELS)
    x, y, price = cp.Variable(nonneg=True), mi.Adaptive(nonneg=True), mi.Adaptive(nonneg=True)
    loss = lambda: (20 - price) * y  # noqa: E731
    cost = 10 * x + (1 - caution) * mi.expectation(loss()) + caution * mi.cvar(loss(), 0.5)
    game = mi.game([mi.Player([x, y], cost, [y <= x])], clearing={price: y - a + price})
    result = solved(game)
    rents = np.maximum((np.linspace(60, 160, 2000) if sampled else LEVELS) - 20 - result[x], 0)
    weighted = (1 - caution) * rents.mean() + caution * rents[: rents.size // 2].mean()
    assert weighted == pytest.approx(10, rel=5e-2 if sampled else 1e-4)
    drawn, made = result.evaluate([a, y], 50, seed=1)
    assert made == pytest.approx(np.minimum(drawn - 20, result[x]), rel=1e-4)


def test_a_program_under_cvar_chooses_well_outside_the_tail_too():
    a, x, y = mi.empirical(LEVELS), cp.Variable(nonneg=True), mi.Adaptive(nonneg=True)
    result = solved(mi.minimize(x + mi.cvar(y**2 / 2 - a * y, 0.5), [y <= x]))
    copies, level = cp.Variable(20, nonneg=True), cp.Variable()
    excess = cp.pos(copies**2 / 2 - cp.multiply(LEVELS, copies) - level)
    best = cp.Problem(cp.Minimize(x + level + 2 * cp.mean(excess)), [copies <= x]).solve()
    assert result.value == pytest.approx(best, rel=1e-5)
    drawn, made = result.evaluate([a, y], 50, seed=1)
    assert made == pytest.approx(np.minimum(drawn, result[x]), rel=1e-4)


def test_several_equilibria_give_a_small_one_and_none_an_error():
    a, y = mi.Random(st.uniform(1, 1), name="a"), mi.Adaptive(2, nonneg=True)
    result = solved(mi.variational_inequality({y: np.ones(2)}, [cp.sum(y) >= a]))
    drawn, made = result.evaluate([a, y], 20, seed=0)
    assert made == pytest.approx(np.outer(drawn, [0.5, 0.5]), rel=1e-5)
    with pytest.raises(
        mi.ModelError, match="equilibrium does not exist for the draw with .*`a` = .1"
    ):
        mi.variational_inequality({y: np.ones(2)}, [cp.sum(y) >= a, y <= 0.75]).solve(seed=0)


def test_with_nothing_random_it_is_an_ordinary_variable():
    game, x, y, _ = duopoly(100.0)
    result = solved(game)
    assert result[x] == pytest.approx(30, rel=1e-5) and result[y] == pytest.approx(30, rel=1e-5)


def test_mistakes_are_named():
    a, x, y = mi.Random(st.uniform(1, 1), name="a"), cp.Variable(), mi.Adaptive(name="y")
    with pytest.raises(mi.ModelError, match="`y` is adaptive and stands outside an expectation"):
        mi.minimize(y**2, [y >= a]).solve()
    with pytest.raises(mi.ModelError, match="`y` is adaptive and stands outside an expectation"):
        mi.complementarity({x: x - y, y: y - a}).solve()
    with pytest.raises(mi.ModelError, match="`a` is random and stands outside an expectation"):
        mi.minimize(mi.expectation((y - a) ** 2), [mi.expectation(y) <= a]).solve()
    with pytest.raises(mi.ModelError, match="`y` is owned by no player"):
        mi.game([mi.Player(x, mi.expectation((x - y - a) ** 2))])
    with pytest.raises(mi.ModelError, match="needs a cone"):
        z = mi.Adaptive(2)
        mi.variational_inequality({z: z - a}, [cp.norm(z) <= 1]).solve()


def test_messages_point_to_what_was_meant():
    a, x = mi.Random(st.uniform(1, 1), name="a"), cp.Variable(nonneg=True)
    y, price = mi.Adaptive(name="y"), cp.Variable(name="price")
    firm = mi.Player(y, mi.expectation(y**2 - price * y))
    with pytest.raises(mi.ModelError, match=r"If `price` has a value for each draw.*mi\.Adaptive"):
        mi.game([firm], clearing={price: y - a}).solve()
    with pytest.raises(mi.ModelError, match="price: supply - demand"):
        mi.game([firm], clearing={price: y == a})
    with pytest.raises(mi.ModelError, match=r"mi\.expectation.*mi\.cvar"):
        mi.minimize(x, [x >= a]).solve()
    with pytest.raises(mi.ModelError, match=r"mean \+ spread \* mi\.Random"):
        mi.Random(st.norm(cp.Parameter(value=1.0), 1))
    with pytest.raises(mi.ModelError, match="Give the distribution itself"):
        mi.Random(st.norm().rvs)
    cost = x + mi.expectation((y - a) ** 2)
    for problem in (mi.minimize(cost, [y <= x]), mi.game([mi.Player([x, y], cost, [y <= x])])):
        result = solved(problem)
        for read in (result.__getitem__, result.stderr):
            with pytest.raises(mi.ModelError, match=r"^`y` needs draws"):
                read(y)


def test_a_rare_row_of_a_table_stays_out_of_the_second_stage():
    x, y, a = cp.Variable(bounds=[0, 1]), mi.Adaptive(), mi.Random(st.uniform())
    fine = mi.empirical([0.0, 1e6], weights=[1 - 1e-6, 1e-6])
    result = solved(mi.minimize(mi.expectation(x**2 + (y - a - x) ** 2 + a + fine * (1 - x))))
    assert result[x] == pytest.approx(0.5, abs=0.05)
