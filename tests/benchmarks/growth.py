"""Time and memory at ten times the usual size, against the usual size in the same run.

Both count compiling and solving. Memory is the peak of what Python and NumPy allocate, so it leaves
out the model's own data and the workspace of compiled libraries.
"""

import gc
import time
import tracemalloc
import warnings
from functools import partial
from statistics import median_low

import cvxpy as cp
import numpy as np
import scipy.stats as st
from scipy.optimize import brentq, isotonic_regression
from sklearn.linear_model import LogisticRegression

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark

# The larger model may take a few more iterations, and falls out of the processor's cache.
ALLOWANCE = 1.5


# Each model gives what states its problem, a variable, the true value of that, and solve's options.
def isotonic(variables):
    noisy = np.linspace(0, 5, variables) + np.random.default_rng(0).normal(size=variables)
    x = cp.Variable(variables)
    state = partial(mi.minimize, cp.sum_squares(x - noisy), [cp.diff(x) >= 0])
    return state, x, isotonic_regression(noisy).x, {}


def logistic(rows):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, 40))
    labels = np.sign(features @ np.linspace(-1, 1, 40) + rng.logistic(size=rows))
    (row, label), w = mi.empirical(features, labels), cp.Variable(40)
    cost = mi.expectation(cp.logistic(-label * (row @ w))) + 5e-4 * cp.sum_squares(w)
    peer = LogisticRegression(C=1e3 / rows, fit_intercept=False, tol=1e-9)
    return partial(mi.minimize, cost), w, peer.fit(features, labels).coef_[0], {}


def groups(terms):
    """Each group of the answer is the target's, shortened by one."""
    target, w = np.random.default_rng(0).normal(size=(terms, 4)), cp.Variable((terms, 4))
    penalties = [mi.subdifferential(cp.norm(w[group])) for group in range(terms)]
    shrunk = target * np.maximum(1 - 1 / np.linalg.norm(target, axis=1, keepdims=True), 0)
    return lambda: mi.Inclusion(mi.field(w, w - target) + sum(penalties)), w, shrunk, {}


def market(players):
    """Given the mean output, each firm's reply has a closed form."""
    x, costs = cp.Variable(players, nonneg=True), np.linspace(1, 9, players)
    price = 10 - cp.sum(x) / players
    firms = [mi.Player(x[i], x[i] * (costs[i] - price) + x[i] ** 2 / 2) for i in range(players)]

    def replies(mean):
        return np.maximum(10 - mean - costs, 0) / (1 + 1 / players)

    equilibrium = replies(brentq(lambda mean: replies(mean).mean() - mean, 0, 10))
    return partial(mi.game, firms), x, equilibrium, {}


def newsvendor(draws):
    law, x = st.gamma(4, scale=np.linspace(5, 50, 20)), cp.Variable(20, nonneg=True)
    profit = mi.expectation(cp.sum(4 * cp.minimum(x, mi.Random(law)) - x))
    options = {"tol": 0, "max_samples": draws, "seed": 0}
    return partial(mi.maximize, profit), x, law.ppf(0.75), options


# The model, what grows, its usual size, the accuracy asked, and how much memory the work needs.
AXES = [
    (isotonic, "variables", 10_000, 1e-3, 10),
    (logistic, "rows", 20_000, 1e-4, 10),
    (groups, "terms", 500, 1e-4, 10),
    (market, "players", 200, 1e-4, 10),
    (newsvendor, "draws", 1_000_000, 1e-2, 1),
]


def measure(model, size, *, memory):
    """Seconds or bytes, and the relative error. The model is new, since CVXPY caches analyses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        state, variable, truth, options = model(size)
    gc.collect()
    if memory:
        tracemalloc.start()
    started = time.perf_counter()
    result = state().solve(**options)
    cost = tracemalloc.get_traced_memory()[1] if memory else time.perf_counter() - started
    tracemalloc.stop()
    return cost, np.abs(result[variable] - truth).max() / np.abs(truth).max()


def compare(model, axis, size, accuracy, memory_growth):
    measure(model, size, memory=False)  # loads the kernels
    for memory, growth, unit, scale in [(False, 10, "s", 1), (True, memory_growth, "MB", 1e-6)]:
        (usual, usual_error), (large, large_error) = (
            median_low(measure(model, n, memory=memory) for _ in range(1 if memory else 3))
            for n in (size, 10 * size)
        )
        accurate = max(usual_error, large_error) <= accuracy
        yield Figure(
            f"{'Memory' if memory else 'Time'} of {model.__name__}, {10 * size:,} {axis}",
            f"{large * scale:.3g} {unit}, {large / usual:.3g}×"
            + ("" if accurate else ", not accurate enough"),
            f"{size:,} {axis} {usual * scale:.3g} {unit}",
            f"at most {ALLOWANCE * growth:g}×",
            bool(accurate and large / usual <= ALLOWANCE * growth),
        )


@benchmark
def growth(data):
    for axis in AXES:
        yield from compare(*axis)
