"""Small models from many fields, in their own units and spellings, against independent answers.

Each gives a problem, an expression, and the true value of that at the solution.
"""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.stats as st
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import PoissonRegressor

import monoincl as mi

E = mi.expectation


def diode_in_series_with_a_resistor(rng):
    volts = cp.Variable()
    current = 1e-14 * (cp.exp(volts / 0.02585) - 1) + (volts - 5) / 1e3
    truth = brentq(lambda v: 1e-14 * np.expm1(v / 0.02585) + (v - 5) / 1e3, 0, 1)
    return mi.Inclusion(mi.field(volts, current)), volts, truth


def parallel_pipes(rng):
    flow, resistance = cp.Variable(3), np.array([500, 2000, 8e4])
    head_loss = cp.multiply(resistance, cp.multiply(flow, cp.abs(flow) ** 0.852))
    shares = resistance ** (-1 / 1.852)
    problem = mi.variational_inequality({flow: head_loss}, [cp.sum(flow) == -0.3])
    return problem, flow, -0.3 * shares / shares.sum()


def springs_with_dry_friction(rng):
    shift, force = cp.Variable(3), np.array([0, 0, 1e3])
    stiffness = 2e9 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    operator = mi.linear(shift, stiffness, -force) + mi.subdifferential(200 * cp.norm1(shift))
    return mi.Inclusion(operator), shift, np.linalg.solve(stiffness, force - 200)


def a_scalar_function_with_a_domain(rng):
    x = cp.Variable(bounds=[1e-9, None])
    return mi.Inclusion(mi.field(x, lambda value: math.log(value) + 5)), x, math.exp(-5)


def compressed_sensing(rng):
    seen, signal = rng.random(1024) < 0.3, 1.0 * (rng.random(1024) < 0.02)

    def spread(measured):
        spectrum = np.zeros(1024)
        spectrum[seen] = measured
        return scipy.fft.idct(spectrum, norm="ortho")

    measure = LinearOperator(
        (seen.sum(), 1024), lambda x: scipy.fft.dct(x, norm="ortho")[seen], spread
    )
    x, y = cp.Variable(1024), cp.Variable(seen.sum())
    coupling = mi.skew(x, y, measure) + mi.field(y, measure @ signal)
    return mi.Inclusion(coupling + mi.subdifferential(cp.norm1(x))), x, signal


def trend_of_a_price_index(rng):
    """A level moves the trend and nothing else, so CVXPY can be given the centered series."""
    walk, trend = np.cumsum(rng.normal(size=1000)), cp.Variable(1000)
    kinks = 500 * cp.norm1(cp.diff(trend, 2))
    cp.Problem(cp.Minimize(cp.sum_squares(trend - walk) / 2 + kinks)).solve(solver="CLARABEL")
    return mi.minimize(cp.sum_squares(trend - (walk + 4000)) / 2 + kinks), trend - 4000, trend.value


def poisson_regression(rng):
    rows = rng.normal(size=(500, 4))
    counts = rng.poisson(np.exp(rows @ [0.1, 0.2, 0.3, 0.4] + 1))
    (row, count), slopes, intercept = mi.empirical(rows, counts), cp.Variable(4), cp.Variable()
    score, peer = row @ slopes + intercept, PoissonRegressor(alpha=0, tol=1e-10).fit(rows, counts)
    return mi.minimize(E(cp.exp(score) - count * score)), slopes, peer.coef_


def least_variance_from_daily_returns(rng):
    days, weights = rng.normal(0.001, 0.02, (500, 8)), cp.Variable(8)
    gain, best = mi.empirical(days) @ weights, np.linalg.solve(np.cov(days.T), np.ones(8))
    return mi.minimize(E((gain - E(gain)) ** 2), [sum(weights) == 1]), weights, best / best.sum()


def a_contest_for_a_prize(rng):
    efforts = [cp.Variable(bounds=[1e-3, None]) for _ in range(3)]
    players = [mi.Player(effort, effort - 100 * effort / sum(efforts)) for effort in efforts]
    return mi.game(players), cp.hstack(efforts), np.full(3, 200 / 9)


def open_loop_control_under_noise(rng):
    """By certainty equivalence the best inputs are those of the model without noise."""
    dynamics, inputs = np.array([[1, 0.1], [0, 1]]), cp.Variable(10)

    def cost(gusts):
        state, total = np.array([1.0, 0]), 0
        for t in range(10):
            state = dynamics @ state + np.array([0, 0.1]) * inputs[t] + gusts[t]
            total += cp.sum_squares(state) + 0.1 * inputs[t] ** 2
        return total

    cp.Problem(cp.Minimize(cost(np.zeros((10, 2))))).solve(solver="CLARABEL")
    return mi.minimize(E(cost(mi.Random(st.norm(0, 0.05), (10, 2))))), inputs, inputs.value


def kelly_bet(rng):
    outcome, stake = 2 * mi.Random(st.bernoulli(0.6)) - 1, cp.Variable(bounds=[0, 0.99])
    return mi.maximize(E(cp.log(1 + stake * outcome))), stake, 0.2


def implied_volatility(rng):
    noise, sigma = mi.Random(st.norm()), cp.Variable(bounds=[0.01, 1])
    price = E(cp.pos(100 * cp.exp(sigma * noise - sigma**2 / 2) - 100))
    return mi.Inclusion(mi.field(sigma, price - 100 * (2 * st.norm.cdf(0.1) - 1))), sigma, 0.2


def instrumental_variables(rng):
    def draw(rng, n):
        instruments, confounder = rng.normal(size=(n, 2)), rng.normal(size=n)
        causes = instruments + confounder[:, None] / 2
        return instruments, causes, causes @ [1, -2] + confounder

    (z, x, y), effects = mi.joint(draw), cp.Variable(2)
    return mi.Inclusion(mi.field(effects, E(z * (x @ effects - y)))), effects, [1, -2]


def wiener_filter(rng):
    covariance, taps = scipy.linalg.toeplitz(0.9 ** np.arange(8)), cp.Variable(8)
    signal, noise = mi.Random(st.multivariate_normal(cov=covariance)), mi.Random(st.norm(), 8)
    truth = np.linalg.solve(covariance + np.eye(8), covariance[0])
    return mi.minimize(E(cp.square(taps.T @ (signal + noise) - signal[0]))), taps, truth


def stock_for_a_fill_rate(rng):
    law, stock = st.gamma(4, scale=25), cp.Variable()
    demand = mi.Random(law)
    truth = brentq(lambda level: law.expect(lambda d: d - level, lb=level) - 5, 100, 300)
    return mi.minimize(stock, [E(cp.minimum(stock, demand)) >= 0.95 * E(demand)]), stock, truth


def orders_over_six_periods(rng):
    orders, periods = cp.Variable(6, nonneg=True), np.arange(1, 7)
    stock = cp.cumsum(orders - mi.Random(st.norm(100, 20), 6))
    truth = 100 * periods + 20 * np.sqrt(periods) * st.norm.ppf(0.8)
    return mi.minimize(E(cp.sum(cp.pos(stock) + 4 * cp.neg(stock)))), cp.cumsum(orders), truth


def a_wind_farms_offer(rng):
    wind, offer = st.beta(2, 5, scale=100), cp.Variable(bounds=[0, 100])
    sold, bought = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    balancing = cp.Problem(
        cp.Maximize(30 * sold - 70 * bought), [offer + sold - bought == mi.Random(wind)]
    )
    return mi.maximize(50 * offer + E(mi.recourse(balancing, [sold, bought]))), offer, wind.median()


def congestion_with_random_capacity(rng):
    flow, capacity = cp.Variable(2, nonneg=True), mi.Random(st.uniform(80, 40), 2)
    times = E(cp.multiply([10, 12], 1 + 0.15 * (flow / capacity) ** 4))
    rate = 0.15 * st.uniform(80, 40).expect(lambda c: c**-4)
    truth = brentq(lambda f: 10 * (1 + rate * f**4) - 12 * (1 + rate * (300 - f) ** 4), 0, 300)
    return mi.variational_inequality({flow: times}, [cp.sum(flow) == 300]), flow[0], truth


def risk_averse_duopoly(rng):
    output, intercept = cp.Variable(2, nonneg=True), mi.Random(st.norm(100, 10))
    margin = intercept - cp.sum(output) - 10
    firms = [mi.Player(output[i], mi.cvar(-margin * output[i], 0.9)) for i in range(2)]
    return mi.game(firms), output, np.full(2, (90 - 100 * st.norm.pdf(st.norm.ppf(0.9))) / 3)


EXACT = [
    diode_in_series_with_a_resistor,
    parallel_pipes,
    springs_with_dry_friction,
    a_scalar_function_with_a_domain,
    compressed_sensing,
    trend_of_a_price_index,
    poisson_regression,
    least_variance_from_daily_returns,
    a_contest_for_a_prize,
]
SAMPLED = [
    open_loop_control_under_noise,
    kelly_bet,
    implied_volatility,
    instrumental_variables,
    wiener_filter,
    stock_for_a_fill_rate,
    orders_over_six_periods,
    a_wind_farms_offer,
    congestion_with_random_capacity,
    risk_averse_duopoly,
]


@pytest.mark.parametrize("model", EXACT + SAMPLED, ids=lambda model: model.__name__)
def test_the_default_solve_finds_the_known_answer(model):
    problem, answer, truth = model(np.random.default_rng(0))
    result = problem.solve(seed=0)
    accuracy = 1e-4 if model in EXACT else 3e-2
    assert result.status == "solved"
    np.testing.assert_allclose(result[answer], truth, rtol=0, atol=accuracy * np.abs(truth).max())
