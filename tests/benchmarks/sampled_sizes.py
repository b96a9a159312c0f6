"""Four models from ten entries to three thousand, and a wide sparse one.

Each `error` is a squared distance, scaled so that the exact sample average of n independent draws
has ``size / n`` on average, as n grows. That limit stands for a peer too large to be solved.
"""

import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import special, stats

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark, timed

SIZES = (10, 100, 400, 401, 1000, 3000)


def _linear_model(size, labels):
    truth = np.random.default_rng(0).normal(size=size)
    truth *= 2 / np.linalg.norm(truth)

    def draw(rng, n):
        features = rng.standard_normal((n, size))
        return features, labels(features @ truth, rng)

    return draw, truth, cp.Variable(size), *mi.joint(draw)


def _with_noise(scores, rng):
    return scores + rng.standard_normal(scores.size)


def least_squares(size):
    draw, truth, w, a, b = _linear_model(size, _with_noise)
    return cp.square(a @ w - b), w, draw, lambda found: np.sum((found - truth) ** 2)


def logistic(size):
    def labels(scores, rng):
        return np.where(rng.random(scores.size) < special.expit(scores), 1.0, -1.0)

    draw, truth, w, a, b = _linear_model(size, labels)
    across, along = (
        stats.norm.expect(lambda z, k=k: z**k * stats.logistic.pdf(2 * z)) for k in (0, 2)
    )

    def error(found):
        miss = found - truth
        return across * miss @ miss + (along - across) * (miss @ truth / 2) ** 2

    return cp.logistic(-b * (a @ w)), w, draw, error


def quantile(size, level=0.8):
    shift = stats.norm.ppf(level)
    draw, truth, w, a, b = _linear_model(size, lambda s, rng: _with_noise(s, rng) - shift)
    variance, miss = level * (1 - level) / stats.norm.pdf(shift) ** 2, b - a @ w
    cost = cp.maximum(level * miss, (level - 1) * miss)
    return cost, w, draw, lambda found: np.sum((found - truth) ** 2) / variance


def newsvendor(size, level=0.8):
    means, stock = np.geomspace(1, 1000, size), cp.Variable(size, nonneg=True)

    def draw(rng, n):
        return rng.exponential(means, (n, size))

    truth, variances = -means * np.log(1 - level), means**2 * level / (1 - level)
    cost = (1 - level) * cp.sum(stock) + cp.sum(cp.pos(mi.Random(draw) - stock))
    return cost, stock, draw, lambda found: np.sum((found - truth) ** 2 / variances)


def measured(model, size):
    """The error over the limit, and the seconds of a solve and of its draws alone."""
    draws, seeds = max(200 * size, 200_000), max(400 // size, 1)

    def solve(seed):
        cost, x, draw, error = model(size)
        result = mi.minimize(mi.expectation(cost)).solve(tol=0, max_samples=draws, seed=seed)
        return error(result[x])

    def only_draw():
        draw, rng, chunk = model(size)[2], np.random.default_rng(0), max(200_000 // size, 100)
        for _ in range(draws // chunk):
            draw(rng, chunk)

    seconds, errors = np.transpose([timed(lambda s=s: solve(s), 1) for s in range(seeds)])
    return np.sqrt(errors.mean() * draws / size), np.median(seconds), timed(only_draw)[0]


@benchmark
def sampled_sizes(data):
    for model in (least_squares, logistic, quantile, newsvendor):
        for size in SIZES:
            error, seconds, drawing = measured(model, size)
            work = f"{model.__name__.replace('_', ' ').capitalize()}, {size:,} entries"
            ours = f"error {error:.2f}×, {seconds:.3g} s, {seconds / drawing:.2f}×"
            met = error <= 1.2 and seconds <= 2 * drawing
            yield Figure(work, ours, f"drawing {drawing:.3g} s", "1.2× and 2×", met)


def hashed_features(size, nonzeros=20):
    """A ridge logistic model whose features are as frequent as words are."""
    truth = np.random.default_rng(0).normal(size=size) * 2 / nonzeros**0.5

    def draw(rng, n):
        columns = (size ** rng.random(n * nonzeros)).astype(int) - 1
        starts = np.arange(n + 1) * nonzeros
        a = sp.csr_array((rng.choice([-1.0, 1.0], columns.size), columns, starts), (n, size))
        return a, np.where(rng.random(n) < special.expit(a @ truth), 1.0, -1.0)

    (a, label), w = mi.joint(draw), cp.Variable(size)
    risk = mi.expectation(cp.logistic(-label * (a @ w)))
    return mi.minimize(risk + 1e-5 * cp.sum_squares(w)), w, draw


def _sparse_solve(size):
    problem, _, _ = hashed_features(size)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with warnings.catch_warnings(action="ignore", category=mi.ConvergenceWarning):
        result = problem.solve(seed=0, time_limit=60)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result.status, result.seconds, peak / 1e3, (peak - before) / 1e3


@benchmark
def sparse_features(data):
    """Each size runs in a process of its own, so that its peak of memory is its own."""
    runs = []
    for size in (10_000, 100_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            runs.append(pool.submit(_sparse_solve, size).result())
    ours, peer = (
        "{} in {:.0f} s, {:.0f} MB, of which the solve {:.0f}".format(*r) for r in runs[::-1]
    )
    met = runs[1][2] < 1000 and runs[1][3] <= 15 * runs[0][3]
    yield Figure("Logistic, 100,000 sparse features", ours, f"10,000: {peer}", "1 GB, 15×", met)
