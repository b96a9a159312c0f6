"""Each model against a published answer, a closed form or another solver."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.linear_model import LogisticRegression

import monoincl as mi
from models import (
    appointments,
    cournot,
    cvar_portfolio,
    denoising,
    five_firms,
    group_lasso,
    kuhn_poker,
    lands,
    logistic_classifier,
    newsvendor,
    river_basin,
    robust_regression,
    traffic,
)


def test_five_firms_from_no_hint():
    """Murphy, Sherali and Soyster (1982). Their printed point is within 0.03 of this root."""
    market = five_firms.build()
    result = market.problem.solve()
    assert_allclose(result[market.q], [36.93251, 41.81814, 43.70658, 42.65924, 39.17895], atol=1e-4)
    assert result[market.price] == pytest.approx(18.30058, abs=1e-4)


@pytest.mark.parametrize("capacity", [75, 100, 150, 200])
def test_five_firms_under_a_shared_capacity(capacity):
    """Problem A16 of Facchinei and Kanzow. With the total known, each firm has one equation."""
    price = (5000 / capacity) ** (1 / 1.1)

    def outputs(rent):
        def excess(q, c, beta):
            return c + (q / 5) ** (1 / beta) + rent - price * (1 - q / (1.1 * capacity))

        firms = zip(five_firms.UNIT_COST, five_firms.BETA, strict=True)
        return np.array([optimize.brentq(excess, 0, 500, firm) for firm in firms])

    rent = optimize.brentq(lambda rent: outputs(rent).sum() - capacity, 0, price - 10)
    market = five_firms.build(capacity)
    result = market.problem.solve()
    assert_allclose(
        [*result[market.q], result[market.shared[0]]], [*outputs(rent), rent], atol=1e-4
    )


def test_river_basin():
    """Haurie and Krawczyk (1997), and problem A13 of Facchinei and Kanzow."""
    river = river_basin.build()
    result = river.problem.solve()
    assert_allclose(result[river.x], [21.14480, 16.02785, 2.72597], atol=1e-4)
    assert_allclose(result[river.pollution], [0.57436, 0], atol=1e-4)


def test_kuhn_poker():
    """Kuhn (1950): the second player has one optimal plan, and the first a family of them."""
    poker = kuhn_poker.build()
    result = poker.problem.solve()
    assert result.value == pytest.approx(-1 / 18, abs=1e-6)
    assert_allclose(
        result[poker.y], np.array([[2, 1, 3, 0], [3, 0, 2, 1], [0, 3, 0, 3]]) / 3, atol=1e-4
    )
    a = result[poker.x][0, 1]
    family = [[1 - a, a, 1 - a, 0], [1, 0, 2 / 3 - a, 1 / 3 + a], [1 - 3 * a, 3 * a, 0, 1 - 3 * a]]
    assert_allclose(result[poker.x], family, atol=1e-4)


def test_braess():
    roads = traffic.build()
    result = roads.problem.solve()
    assert_allclose([*result[roads.flow], result.value], [4, 2, 2, 2, 4, 386], atol=1e-4)


def test_no_route_passes_through_a_closed_zone():
    ones, demand = np.ones(3), np.zeros((3, 3))
    demand[0, 2] = 5
    ends, times = np.array([[0, 1, 0], [1, 2, 2]]), np.array([1.0, 1, 9])
    for first_through_node, flows in ((0, [5, 5, 0]), (2, [0, 0, 5])):
        network = traffic.Network(*ends, ones, times, 0 * ones, ones, demand, first_through_node)
        roads = traffic.build(network)
        assert_allclose(roads.problem.solve()[roads.flow], flows, atol=1e-4)


def test_lands_with_three_scenarios():
    """Louveaux and Smeers (1988)."""
    plan = lands.build(lands.three_scenarios())
    result = plan.problem.solve()
    assert_allclose([*result[plan.x], result.value], [8 / 3, 4, 10 / 3, 2, 381.853], atol=5e-4)


def test_lands_with_a_million_scenarios():
    """The optimum, 225.6294, is Moreno's. The cheapest plants serve the longest modes first."""
    plan = lands.build(lands.million_scenarios())
    x = plan.problem.solve(seed=0)[plan.x]
    order = np.argsort(lands.OPERATION[:, 0])
    filled, spent = np.cumsum([0, *x[order]]), np.cumsum([0, *(x * lands.OPERATION[:, 0])[order]])
    cost, chances = lands.INVESTMENT @ x, np.ones(1)
    for share in (0.4, 0.5, 0.1):
        chances = np.convolve(chances, np.full(100, 0.01))
        cost += share * chances @ np.interp(0.04 * np.arange(chances.size), filled, spent)
    assert cost == pytest.approx(225.6294, rel=2e-4)


def test_newsvendor_orders_quantiles_at_the_price_of_the_budget():
    shop = newsvendor.build(products=5, budget=500)

    def orders(price):
        return shop.law.ppf(np.maximum(1 - (1 + price) * shop.cost / shop.price, 0))

    price = optimize.brentq(lambda price: shop.cost @ orders(price) - 500, 0, 3)
    result = shop.problem.solve(seed=0)
    assert_allclose(result[shop.order], orders(price), atol=0.7)
    assert result[shop.spending] == pytest.approx(price, abs=0.02)


def test_cvar_portfolio():
    prices = cvar_portfolio.simulated_prices(days=201, assets=4)[1]
    shares = cp.Variable(4, nonneg=True)
    worst_days = cp.sum_largest((1 - prices[1:] / prices[:-1]) @ shares, 10) / 10
    least = cp.Problem(cp.Minimize(worst_days), [cp.sum(shares) == 1]).solve(cp.HIGHS)
    assert cvar_portfolio.build(prices).problem.solve().value == pytest.approx(least, rel=1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning:sklearn")
def test_logistic_classifier():
    features, labels = logistic_classifier.breast_cancer()
    settings = {"penalty": "l1", "solver": "liblinear", "fit_intercept": False, "tol": 1e-9}
    peer = LogisticRegression(C=1 / (0.01 * len(labels)), random_state=0, **settings)
    classifier = logistic_classifier.build(features, labels, 0.01)
    weights = classifier.problem.solve()[classifier.w]
    assert_allclose(weights, peer.fit(features, labels).coef_[0], atol=1e-3)


def test_a_classifier_needs_two_labels():
    with pytest.raises(mi.ModelError, match="take 3 values"):
        logistic_classifier.build(np.eye(3), np.arange(3))


def test_denoising():
    clean, noisy = denoising.picture(side=16)
    model, image = denoising.build(noisy), cp.Variable(noisy.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(image - noisy) / 2 + 0.15 * cp.tv(image))).solve(
        cp.CLARABEL
    )
    assert_allclose(model.problem.solve()[model.image], image.value, atol=1e-3)
    assert np.linalg.norm(image.value - clean) < np.linalg.norm(noisy - clean)


def test_robust_regression_adds_a_multiple_of_the_losses_deviation():
    """That is the worst case while the radius is too small for any weight to reach zero."""
    features, target = robust_regression.two_populations(rows=40)

    def worst_case(fit):
        losses = (features @ fit[:-1] + fit[-1] - target) ** 2
        return losses.mean() + 0.3 * losses.std()

    model = robust_regression.build(features, target, radius=0.3)
    result, peer = model.problem.solve(), optimize.minimize(worst_case, np.zeros(5))
    assert_allclose(
        [*result[model.w], result[model.bias], result.value], [*peer.x, peer.fun], atol=1e-4
    )


def test_appointments_match_a_linear_program_over_days():
    visits = appointments.visits(np.random.default_rng(1), 1500)
    slots, waits = cp.Variable(appointments.SLOTS), cp.Variable(visits.shape, nonneg=True)
    carried = cp.hstack([np.zeros((1500, 1)), waits[:, :-1]])
    idle = cp.sum(slots) + cp.mean(waits[:, -1])
    cost = cp.sum(waits) / 1500 + appointments.IDLE_COST * idle
    rows = [waits >= carried + visits - cp.outer(np.ones(1500), slots)]
    cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL)
    clinic = appointments.build()
    assert_allclose(clinic.problem.solve(seed=0, tol=2e-2)[clinic.slots], slots.value, atol=1.0)


@pytest.mark.parametrize("build", [cournot.build, cournot.build_from_operators, group_lasso.build])
def test_the_papers_models_pass_verify_and_fail_it_once_perturbed(build):
    model = build()
    variable = model.w if hasattr(model, "w") else model.x
    result = model.problem.solve(seed=0)
    assert mi.verify(model.problem, result, samples=1600).ok
    assert not mi.verify(model.problem, {variable: 1.15 * result[variable]}, samples=1600).ok
