"""What stratified draws gain over the exact sample average of independent ones."""

import cvxpy as cp
import numpy as np
from scipy import optimize, stats

import monoincl as mi
from models.newsvendor import build as build_shop
from tests.benchmarks.harness import Figure, benchmark, race, timed

DRAWS = 65_536

# Each model gives its problem, its variable, the truth, and the asymptotic variances of the exact
# sample average of independent draws.


def newsvendor(size=20):
    law, stock = stats.weibull_min(np.linspace(1.5, 4, size), scale=50), cp.Variable(size)
    cost = cp.sum(stock) + 4 * cp.sum(cp.pos(mi.Random(law) - stock))
    truth = law.ppf(0.75)
    return mi.minimize(mi.expectation(cost)), stock, truth, 0.1875 / law.pdf(truth) ** 2


def cournot(firms=10):
    """The paper's market. With h <= 0 the recourse gradient is h, so its solution is linear."""
    x, h = cp.Variable(firms, bounds=[0, 10]), mi.Random(stats.uniform(-5, 5), shape=firms)
    slope, offset = np.diag(np.linspace(1, 8, firms)) + 0.1, np.linspace(1, 2, firms)
    field = slope @ x + offset + mi.expectation(cp.minimum(x, h))
    inverse = np.linalg.inv(slope)
    variances = 25 / 12 * (inverse**2).sum(axis=1)
    return mi.variational_inequality({x: field}), x, inverse @ (2.5 - offset), variances


def least_squares(size=20):
    w, truth, a = cp.Variable(size), np.linspace(-1, 1, size), mi.Random(stats.norm(), shape=size)
    cost = cp.square(a @ w - a @ truth - mi.Random(stats.norm()))
    return mi.minimize(mi.expectation(cost)), w, truth, np.ones(size)


def quantile_of_a_sum(terms):
    """Its field jumps across a plane that no axis is normal to, which is the worst case."""
    x, total = cp.Variable(1), cp.sum(mi.Random(stats.norm(), shape=terms))
    law = stats.norm(0, terms**0.5)
    truth = law.ppf([0.95])
    problem = mi.minimize(cp.sum(x) + 20 * mi.expectation(cp.sum(cp.pos(total - x))))
    return problem, x, truth, 0.0475 / law.pdf(truth) ** 2


# With the least gain, and the seeds.
MODELS = {
    "Newsvendor, 20 products": (newsvendor, 30, 200),
    "Cournot market": (cournot, 30, 200),
    "Least squares, 20 features": (least_squares, 8, 200),
    "95% quantile of a sum of 10": (lambda: quantile_of_a_sum(10), 1 / 1.1, 200),
    "Least squares, 1,000 features": (lambda: least_squares(1000), 1 / 1.1, 2),
}


@benchmark
def stratified_gain(data):
    for name, (build, least, seeds) in MODELS.items():
        problem, x, truth, variances = build()
        results = (problem.solve(tol=0, max_samples=DRAWS, seed=seed) for seed in range(seeds))
        errors, bars = np.swapaxes([(each[x] - truth, each.stderr(x)) for each in results], 0, 1)
        gain = np.sqrt(variances.sum() / DRAWS / (errors**2).sum(axis=1).mean())
        covered = np.mean(np.abs(errors) <= 1.96 * bars)
        ours = f"{gain:.3g}× below, coverage {covered:.1%} over {seeds} seeds"
        yield Figure(name, ours, "", f"{least:.2g}×", gain >= least and 0.92 <= covered <= 0.98)


@benchmark
def stratified_speed(data, draws=10**6):
    law, stock = stats.gamma(np.linspace(2, 9, 50), scale=10), cp.Variable(50)

    def ours():
        cost = cp.sum(stock) + 4 * cp.sum(cp.pos(mi.Random(law) - stock))
        return mi.minimize(mi.expectation(cost)).solve(tol=0, max_samples=draws, seed=0)[stock]

    def only_draw(chunk=4000):
        rng = np.random.default_rng(0)
        for _ in range(draws // chunk):
            law.rvs((chunk, 50), rng)

    (seconds, found), (drawing, _) = timed(ours), timed(only_draw)
    accurate = np.allclose(found, law.ppf(0.75), rtol=1e-3)
    work = "Newsvendor of 50 gamma laws, 10⁶ draws"
    yield race(work, seconds, "drawing them with `rvs`", drawing, speedup=1, accurate=accurate)


@benchmark
def five_digits(data):
    shop = build_shop()

    def orders(toll):
        return shop.law.ppf(np.maximum(1 - (1 + toll) * shop.cost / shop.price, 0))

    truth = orders(optimize.brentq(lambda toll: shop.cost @ orders(toll) - 2000, 0, 3))
    seconds, result = timed(lambda: shop.problem.solve(tol=1e-5, seed=0))
    error = np.linalg.norm(result[shop.order] - truth) / np.linalg.norm(truth)
    ours = f"{result.status} in {seconds:.3g} s, relative error {error:.1e}"
    met = result.status == "solved" and seconds < 60 and error < 1e-4
    yield Figure("`models/newsvendor.py` at `tol=1e-5`", ours, "", "under a minute", met)
