"""The time to a true loss of 0.1%, beside a peer on a sample that is large enough for it.

Each side doubles its draws until it gets there, and only its last run counts.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from multiprocessing import TimeoutError, get_context

import cvxpy as cp
import numpy as np
from scipy import optimize, special, stats

import monoincl as mi
from tests.benchmarks.harness import benchmark, race, timed

LOSS, PEER_SECONDS = 1e-3, 600


@dataclass
class Race:
    """`ours(n)` and `peer(n)` state the model and solve it with n draws. `loss` is relative."""

    ours: Callable
    peer: Callable
    loss: Callable
    speedup: float
    peer_name: str = "CVXPY with Clarabel"
    first: int = 125


def _solved(problem, draws):
    return problem.solve(tol=0, max_samples=draws, seed=0)


def _by_clarabel(objective, constraints):
    return cp.Problem(objective, constraints).solve("CLARABEL", time_limit=PEER_SECONDS)


def _tail_mean(losses, level):
    """Rockafellar and Uryasev's formula, for each column."""
    threshold = cp.Variable((1, losses.shape[1]))
    return threshold[0] + cp.mean(cp.pos(losses - threshold), axis=0) / (1 - level)


def cvar_portfolio(assets=100):
    """Student returns are elliptical, so the true CVaR is a norm."""
    rng = np.random.default_rng(1)
    loadings = rng.normal([0.03, 0, 0, 0], 0.01, (assets, 4))
    shape = loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.06, assets) ** 2)
    mean = rng.normal(0.2 * loadings[:, 0], 0.002)
    law, var = stats.multivariate_t(mean, shape, df=5), stats.t.ppf(0.95, 5)
    w = cp.Variable(assets, nonneg=True)
    limits = [cp.sum(w) == 1, w <= 0.05, mean @ w >= np.quantile(mean, 0.7)]
    tail = stats.t.pdf(var, 5) / 0.05 * (5 + var**2) / 4
    true = tail * cp.norm(np.linalg.cholesky(shape).T @ w) - mean @ w
    best = _by_clarabel(cp.Minimize(true), limits)

    def ours(n):
        _solved(mi.minimize(mi.cvar(-mi.Random(law) @ w, 0.95), limits), n)

    def peer(n):
        _by_clarabel(cp.Minimize(_tail_mean((-law.rvs(n, 0) @ w)[:, None], 0.95)[0]), limits)

    return Race(ours, peer, lambda: true.value / best - 1, 10, first=1000)


def dispatch(lines=120, plants=20, farms=8):
    """A CVaR limit on every line. Gaussian errors make it a cone program, with known prices."""
    rng = np.random.default_rng(1)
    G, W = rng.normal(0, 0.2, (lines, plants)), rng.normal(0, 0.2, (lines, farms))
    price, limit = rng.uniform(10, 50, plants), 100 * G.sum(axis=1) + 55
    power, share = cp.Variable(plants, bounds=[0, 300]), cp.Variable(plants, nonneg=True)
    balance = [cp.sum(power) == 100 * plants, cp.sum(share) == 1]
    exposure = W - cp.outer(G @ share, np.ones(farms))
    tail = 20 * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    true = G @ power + tail * cp.norm(exposure, axis=1) <= limit
    best = _by_clarabel(cp.Minimize(price @ power), [*balance, true])
    tolls = true.dual_value.copy()

    def ours(n):
        wind = mi.Random(stats.norm(0, 20), shape=farms)
        flow = G @ (power - share * cp.sum(wind)) + W @ wind
        _solved(mi.minimize(price @ power, [*balance, mi.cvar(flow, 0.95) <= limit]), n)

    def peer(n):
        # With the lines' totals as variables of their own, the matrix stays sparse.
        wind, totals = np.random.default_rng(0).normal(0, 20, (n, farms)), cp.Variable((2, lines))
        flows = np.c_[np.ones(n), -wind.sum(axis=1)] @ totals + wind @ W.T
        rows = [totals == cp.vstack([G @ power, G @ share]), _tail_mean(flows, 0.95) <= limit]
        _by_clarabel(cp.Minimize(price @ power), balance + rows)

    return Race(ours, peer, lambda: (price @ power.value + tolls @ true.violation()) / best - 1, 10)


def newsvendor(items=5000):
    rng = np.random.default_rng(1)
    means, k = 10 ** rng.uniform(0, 3, items), rng.uniform(2, 10, items)
    cost = 10 ** rng.uniform(2, 4, items) / means
    price, law = cost * rng.uniform(1.2, 4, items), stats.gamma(k, scale=means / k)
    stock = cp.Variable(items, nonneg=True)

    def order(toll):
        return law.ppf(np.clip(1 - cost * (1 + toll) / price, 0, 1))

    def profit(q):
        sales = means * stats.gamma(k + 1, scale=means / k).cdf(q) + q * law.sf(q)
        return price @ sales - cost @ q

    budget = 0.7 * cost @ order(0)
    best = profit(order(optimize.brentq(lambda toll: cost @ order(toll) - budget, 0, 4)))

    def ours(n):
        sales = mi.expectation(price @ cp.minimum(stock, mi.Random(law)))
        _solved(mi.maximize(sales - cost @ stock, [cost @ stock <= budget]), n)

    def peer(n):
        sales = cp.mean(cp.minimum(stock[None, :], law.rvs((n, items), 0)) @ price)
        _by_clarabel(cp.Maximize(sales - cost @ stock), [cost @ stock <= budget])

    return Race(ours, peer, lambda: 1 - profit(np.maximum(stock.value, 0)) / best, 10, first=16)


def control(steps=50):
    """A trajectory written as a loop, with a soft wall. The states are Gaussian."""
    A, B = np.eye(4) + 0.1 * np.eye(4, k=2), np.r_[0.005 * np.eye(2), 0.1 * np.eye(2)]
    spread, weights = np.array([0.005, 0.005, 0.03, 0.03]), np.array([1, 1, 0.1, 0.1])
    u, first = cp.Variable((steps, 2), bounds=[-1, 1]), np.array([3.0, -2, 0, 0])

    def true(pushes):
        x, S, total = first, np.zeros((4, 4)), 0.0
        for push in pushes.reshape(steps, 2):
            x, S = A @ x + B @ push, A @ S @ A.T + np.diag(spread**2)
            z = -x[0] / S[0, 0] ** 0.5
            wall = S[0, 0] ** 0.5 * (np.exp(-z * z / 2) / (2 * np.pi) ** 0.5 + z * special.ndtr(z))
            total += weights @ (x**2 + np.diag(S)) + 0.1 * push @ push + 20 * wall
        return total

    many = {"maxfun": 10**5}
    best = optimize.minimize(true, np.zeros(u.size), bounds=[(-1, 1)] * u.size, options=many).fun

    def ours(n):
        x, cost, noise = first, 0, mi.Random(stats.norm(0, spread), shape=(steps, 4))
        for k in range(steps):
            x = A @ x + B @ u[k] + noise[k]
            cost += weights @ cp.square(x) + 0.1 * cp.sum_squares(u[k]) + 20 * cp.pos(-x[0])
        _solved(mi.minimize(mi.expectation(cost)), n)

    def peer(n):
        # The mean state is a variable, and the draws only add to it.
        rng, x, drift = np.random.default_rng(0), cp.Variable((steps + 1, 4)), [np.zeros((n, 4))]
        for _ in range(steps):
            drift.append(drift[-1] @ A.T + rng.normal(0, spread, (n, 4)))
        wall = cp.sum(cp.pos(-x[1:, :1] - np.array(drift)[1:, :, 0])) / n
        cost = cp.sum(cp.square(x[1:]) @ weights) + 0.1 * cp.sum_squares(u) + 20 * wall
        _by_clarabel(cp.Minimize(cost), [x[0] == first, x[1:] == x[:-1] @ A.T + u @ B.T])

    return Race(ours, peer, lambda: true(u.value) / best - 1, 1)


def logistic(size=1000):
    from sklearn.linear_model import LogisticRegression

    rng, w = np.random.default_rng(1), cp.Variable(size)
    truth, factors = rng.normal(size=size) * 2 / size**0.5, 0.3 * rng.normal(size=(5, size))

    def draw(rng, n):
        a = rng.standard_normal((n, size))
        for at in range(0, n, 1000):
            a[at : at + 1000] += rng.standard_normal((min(n - at, 1000), 5)) @ factors
        return a, np.where(rng.random(n) < special.expit(a @ truth), 1.0, -1.0)

    test = draw(rng, 50_000)[0]

    def risk(at):
        return np.mean(np.logaddexp(0, test @ at) - special.expit(test @ truth) * (test @ at))

    def ours(n):
        a, label = mi.joint(draw)
        _solved(mi.minimize(mi.expectation(cp.logistic(-label * (a @ w)))), n)

    def peer(n):
        fitter = LogisticRegression(C=1e6, fit_intercept=False, max_iter=1000)
        w.value = fitter.fit(*draw(np.random.default_rng(0), n)).coef_[0]

    return Race(ours, peer, lambda: risk(w.value) / risk(truth) - 1, 1, "scikit-learn", 40_000)


RACES = {
    "CVaR portfolio, 100 assets": cvar_portfolio,
    "Dispatch, 120 CVaR limits": dispatch,
    "Newsvendor, 5,000 items": newsvendor,
    "Control over 50 steps": control,
    "Logistic, 1,000 features": logistic,
}


@cache
def _built(build):
    return build()


def _run(build, side, draws):
    model = _built(build)
    with warnings.catch_warnings(action="ignore"):
        return draws, timed(lambda: getattr(model, side)(draws))[0], model.loss()


def curve(build, side, first):
    """Draws, seconds and loss, until the loss is reached or a run takes too long.

    The runs are in a process that can be ended, since Clarabel's set-up ignores its time limit.
    """
    points, draws = [], first
    with get_context("spawn").Pool(1) as pool:
        while not points or points[-1][2] > LOSS and 2 * points[-1][1] < PEER_SECONDS:
            try:
                points.append(pool.apply_async(_run, (build, side, draws)).get(PEER_SECONDS))
            except TimeoutError:
                break
            draws *= 2
    return points


def plot(curves, path):
    from matplotlib import pyplot as plt

    figure, axes = plt.subplots(
        1, len(curves), figsize=(11, 3.2), sharex=True, sharey=True, layout="tight"
    )
    for axis, (name, sides) in zip(axes, curves.items(), strict=True):
        for label, points in sides.items():
            _, seconds, losses = np.transpose(points)
            axis.loglog(seconds, 100 * losses, "o-", label=label)
        axis.axhline(100 * LOSS, color="gray", linestyle=":")
        axis.set(title=name, xlabel="seconds")
        axis.legend()
    axes[0].set_ylabel("true loss, %")
    figure.savefig(path, dpi=100)


@benchmark
def time_to_loss(data, picture="docs/images/loss.png"):
    """It also redraws the README's picture, from the first three."""
    curves = {}
    for name, build in RACES.items():
        model = build()
        ours, theirs = (curve(build, side, model.first) for side in ("ours", "peer"))
        curves[name] = {"monoincl": ours, model.peer_name: theirs}
        (draws, seconds, loss), (count, peer_seconds, peer_loss) = ours[-1], theirs[-1]
        work = f"{name}: {loss:.3%} with {draws:,} draws"
        peer = f"{model.peer_name}: {peer_loss:.3%} with {count:,} draws,"
        if peer_loss > LOSS:
            peer += " short of the loss after"
        yield race(work, seconds, peer, peer_seconds, speedup=model.speedup, accurate=loss <= LOSS)
    plot(dict(list(curves.items())[:3]), picture)
