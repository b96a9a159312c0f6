"""Expectations over the rows of public tables, and a path of penalty weights."""

import warnings

import cvxpy as cp
import numpy as np

import monoincl as mi
from models.readers import read_libsvm, read_prices, read_table
from tests.benchmarks.harness import benchmark, race, timed

PENALTY, LEAST_LOSS = 1e-3, 0.3470350694
LEAST_DEVIATION, LEAST_CVAR = 0.5811222247, 0.0225343259
# HiGHS twice, since its simplex and interior-point methods differ widely on these programs.
LINEAR_SOLVERS = {
    "Clarabel": {"solver": "CLARABEL"},
    "HiGHS": {"solver": "HIGHS"},
    "HiGHS, interior point,": {"solver": "HIGHS", "highs_options": {"solver": "ipm"}},
    "SCS": {"solver": "SCS", "eps": 1e-6, "time_limit_secs": 10},
}


def classifier(features, labels, penalty):
    w = cp.Variable(features.shape[1])
    row, label = mi.empirical(features, labels)
    return mi.minimize(mi.expectation(cp.logistic(-label * (row @ w))) + penalty * cp.norm1(w)), w


def penalized_loss(features, labels, w, penalty=PENALTY):
    return np.logaddexp(0, -labels * (features @ w)).mean() + penalty * np.abs(w).sum()


@benchmark
def sparse_classifier(data):
    from sklearn.linear_model import LogisticRegression

    features, labels = read_libsvm(data / "tables" / "a9a")
    features.indices, features.indptr = features.indices.astype("i4"), features.indptr.astype("i4")

    def is_right(w):
        return abs(penalized_loss(features, labels, w) - LEAST_LOSS) <= 1e-6

    def by_monoincl():
        problem, w = classifier(features, labels, PENALTY)
        return problem.solve()[w]

    def by_liblinear(tol):
        options = {"C": 1 / (PENALTY * labels.size), "fit_intercept": False, "random_state": 0}
        model = LogisticRegression(l1_ratio=1, solver="liblinear", tol=tol, **options)
        return model.fit(features, labels).coef_[0]

    def by_clarabel():
        w = cp.Variable(features.shape[1])
        loss = cp.mean(cp.logistic(-cp.multiply(labels, features @ w)))
        cp.Problem(cp.Minimize(loss + PENALTY * cp.norm1(w))).solve(solver="CLARABEL")

    seconds, w = timed(by_monoincl)
    loosest = next(tol for tol in 10.0 ** -np.arange(2, 9) if is_right(by_liblinear(tol)))
    work, peer_seconds = (
        "a9a with the ℓ₁ penalty, value within 1e-6",
        timed(lambda: by_liblinear(loosest))[0],
    )
    yield race(work, seconds, "liblinear", peer_seconds, speedup=1 / 3, accurate=is_right(w))
    yield race(
        "The same", seconds, "Clarabel", timed(by_clarabel)[0], speedup=5, accurate=is_right(w)
    )


@benchmark
def penalty_path(data):
    features, labels = read_libsvm(data / "tables" / "a9a")
    weights = np.geomspace(1e-2, 1e-4, 20)

    def path():
        penalty, answers = cp.Parameter(nonneg=True), []
        problem, w = classifier(features, labels, penalty)
        for penalty.value in weights:
            answers.append(problem.solve()[w])
        return answers

    def fresh():
        models = (classifier(features, labels, weight) for weight in weights)
        return [problem.solve()[w] for problem, w in models]

    (seconds, answers), (fresh_seconds, fresh_answers) = timed(path), timed(fresh)
    losses = [
        [penalized_loss(features, labels, w, weight) for w in pair]
        for weight, *pair in zip(weights, answers, fresh_answers, strict=True)
    ]
    accurate = np.abs(np.diff(losses)).max() <= 1e-6
    work = "a9a along a path of 20 penalty weights"
    yield race(work, seconds, "20 fresh solves", fresh_seconds, speedup=3, accurate=accurate)


def against_fastest(work, ours, theirs, reference):
    """Each function gives the true value of its answer, and `theirs` takes CVXPY's options."""
    finished = {}
    for name, options in LINEAR_SOLVERS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            took, value = timed(lambda: theirs(**options))  # noqa: B023
        if abs(value / reference - 1) <= 1e-5:
            finished[name] = took
    fastest, (seconds, value) = min(finished, key=finished.get), timed(ours)
    accurate = abs(value / reference - 1) <= 1e-5
    return race(work, seconds, fastest, finished[fastest], speedup=1 / 3, accurate=accurate)


@benchmark
def least_deviations(data):
    features, targets = read_table(data / "tables" / "winequality-white.csv")
    w, intercept = cp.Variable(features.shape[1]), cp.Variable()
    deviation = cp.mean(cp.abs(features @ w + intercept - targets))

    def ours():
        row, target = mi.empirical(features, targets)
        mi.minimize(mi.expectation(cp.abs(row @ w + intercept - target))).solve()
        return deviation.value

    def theirs(**options):
        cp.Problem(cp.Minimize(deviation)).solve(**options)
        return deviation.value

    work = "Least absolute deviations on the wine table, within 1e-5"
    yield against_fastest(work, ours, theirs, LEAST_DEVIATION)


@benchmark
def least_cvar(data):
    prices = read_prices(data / "tables" / "sp500_dataset.csv.gz")[1]
    losses = 1 - prices[1:] / prices[:-1]
    w, threshold = cp.Variable(losses.shape[1], nonneg=True), cp.Variable()

    def risk():
        return cp.cvar(losses @ w.value / w.value.sum(), 0.95).value

    def ours():
        mi.minimize(mi.cvar(mi.empirical(losses) @ w, 0.95), [cp.sum(w) == 1]).solve()
        return risk()

    def theirs(**options):
        bound = threshold + cp.mean(cp.pos(losses @ w - threshold)) / 0.05
        cp.Problem(cp.Minimize(bound), [cp.sum(w) == 1]).solve(**options)
        return risk()

    yield against_fastest("Least 95% CVaR of 20 stocks, within 1e-5", ours, theirs, LEAST_CVAR)
