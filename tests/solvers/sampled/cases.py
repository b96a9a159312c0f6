"""Sampled models whose true solutions and sample-average solutions are known independently."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import optimize, stats

import monoincl as mi


class Recorder:
    """A sampler that keeps what it drew, so that the sample average can use the same draws."""

    def __init__(self, sampler):
        self.sampler, self.kept = sampler, None

    def __call__(self, rng, n):
        drawn = self.sampler(rng, n)
        if self.kept is not None:
            self.kept.append(drawn if isinstance(drawn, tuple) else (drawn,))
        return drawn

    def take(self):
        kept, self.kept = self.kept, None
        return [np.concatenate(arrays) for arrays in zip(*kept, strict=True)]


@dataclass
class Case:
    problem: mi.Inclusion
    answer: cp.Expression
    truth: np.ndarray
    recorder: Recorder
    sample_average: Callable  # the exact solution, from arrays of draws
    # At a point: V + T's residual row by row, the size of each row's terms, and one draw's noise.
    true_rows: Callable | None = None
    value: float | None = None

    def errors(self, seed, draws, method="auto"):
        """The distance to the truth of our answer, and of the sample average of its draws."""
        self.recorder.kept = []
        result = self.problem.solve(method, tol=0, max_samples=draws, seed=seed)
        exact = self.sample_average(*self.recorder.take())
        return np.linalg.norm([result[self.answer] - self.truth, exact - self.truth], axis=1)

    def promises(self, seed, tol):
        """The share of entries that the error bars cover, and whether "solved" was untrue.

        An entry that rests on its bound has no error, and would flatter the share.
        """
        result = self.problem.solve(tol=tol, seed=seed)
        point, errors = result[self.answer], result.stderr(self.answer)
        free = (self.truth != 0) | (point != 0)
        covered = np.abs(point - self.truth) <= 1.96 * errors
        rows, terms, noise = self.true_rows(point)
        rows = np.where((point == 0) & (rows > 0), 0.0, rows)
        residual = np.sqrt(np.mean((rows / (terms + noise)) ** 2))
        return covered[free].mean(), result.status == "solved" and residual > tol


def least_squares(condition=1.0, size=82, rotated=True):
    rng = np.random.default_rng(1)
    mixing = np.diag(np.geomspace(1, condition**-0.5, size))
    if rotated and condition > 1:
        mixing = mixing @ stats.ortho_group.rvs(size, random_state=rng)
    truth, covariance = rng.standard_normal(size), mixing.T @ mixing

    def draw(rng, n):
        features = rng.standard_normal((n, size)) @ mixing
        return features, features @ truth + 0.5 * rng.standard_normal(n)

    def true_rows(w):
        terms = np.abs(covariance) @ np.abs(w) + np.abs(covariance @ truth)
        return covariance @ (w - truth), terms, 0.5 * np.sqrt(np.diag(covariance))

    recorder, w = Recorder(draw), cp.Variable(size)
    features, label = mi.joint(recorder)
    problem = mi.minimize(mi.expectation(cp.square(features @ w - label)) / 2)
    return Case(
        problem,
        w,
        truth,
        recorder,
        lambda A, b: np.linalg.solve(A.T @ A, A.T @ b),
        true_rows,
        0.125,
    )


def cournot(firms=10):
    """The paper's market. With h <= 0 the recourse gradient is h, so its solution is linear."""
    rng = np.random.default_rng(2)
    a, b = rng.uniform(2, 3, firms), np.append(7.9, rng.uniform(0, 7.9, firms - 1))
    slope = np.diag(b + 0.1) + 0.1
    recorder = Recorder(lambda rng, n: rng.uniform(-5, 0, (n, firms)))
    x, h = cp.Variable(firms), mi.Random(recorder)
    V = mi.field(x, slope @ x + a - 1 + mi.expectation(cp.minimum(x, h)))
    problem = mi.Inclusion(V + mi.normal_cone(x >= 0, x <= 10))

    def solution(mean):
        root = np.linalg.cholesky(slope)
        return optimize.lsq_linear(root.T, np.linalg.solve(root, 1 - a - mean), (0, 10), "bvls").x

    def true_rows(x):
        return slope @ x + a - 3.5, slope @ x + a + 1.5, np.full(firms, 5 / np.sqrt(12))

    return Case(problem, x, solution(-2.5), recorder, lambda h: solution(h.mean(0)), true_rows)


def newsvendor(products=20):
    """Normal demands and a budget. At the budget's price, each order is a quantile of demand."""
    rng = np.random.default_rng(3)
    mean, cost = rng.uniform(50, 150, products), rng.uniform(1, 3, products)
    deviation, price = mean * rng.uniform(0.1, 0.3, products), cost * rng.uniform(2, 4, products)
    budget = 0.95 * cost @ mean
    recorder = Recorder(lambda rng, n: rng.normal(mean, deviation, (n, products)))
    order, demand = cp.Variable(products, nonneg=True), mi.Random(recorder)
    profit = mi.expectation(price @ cp.minimum(order, demand)) - cost @ order
    problem = mi.maximize(profit, [cost @ order <= budget])

    def solution(quantile):
        def orders(markup):
            return quantile(1 - markup * cost / price)

        highest = 0.9999 * (price / cost).min()
        return orders(optimize.brentq(lambda m: cost @ orders(m) - budget, 1, highest))

    def sample_average(demands):
        ranked = np.sort(demands, axis=0)
        return solution(lambda p: ranked[(p * len(ranked)).astype(int), np.arange(products)])

    law = stats.norm(mean, deviation)
    truth = solution(law.ppf)
    z = (truth - mean) / deviation
    sales = truth - deviation * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    return Case(problem, order, truth, recorder, sample_average, value=price @ sales - cost @ truth)


def bilinear_saddle(size=10):
    rng = np.random.default_rng(4)
    matrix = stats.ortho_group.rvs(size, random_state=rng) * rng.uniform(0.5, 1.5, size)
    b, c = rng.standard_normal((2, size))
    recorder = Recorder(lambda rng, n: matrix + rng.standard_normal((n, size, size)))
    x, y, payoff = cp.Variable(size), cp.Variable(size), mi.Random(recorder)
    problem = mi.saddle(mi.expectation(x @ payoff @ y) + b @ x - c @ y, minimize=[x], maximize=[y])

    def solution(mean):
        return np.concatenate([np.linalg.solve(mean.T, c), np.linalg.solve(mean, -b)])

    def true_rows(point):
        x, y = np.split(point, 2)
        terms = np.append(
            np.abs(matrix) @ np.abs(y) + np.abs(b), np.abs(x) @ np.abs(matrix) + np.abs(c)
        )
        noise = np.repeat(np.linalg.norm([y, x], axis=1), size)
        return np.append(matrix @ y + b, c - x @ matrix), terms, noise

    truth = solution(matrix)
    return Case(
        problem,
        cp.hstack([x, y]),
        truth,
        recorder,
        lambda payoffs: solution(payoffs.mean(0)),
        true_rows,
        b @ truth[:size],
    )


CASES = {
    "least squares, condition 1": least_squares,
    "least squares, condition 100": lambda: least_squares(100),
    "least squares, condition 10⁴": lambda: least_squares(1e4, rotated=False),
    "Cournot market": cournot,
    "newsvendor, 20 products": newsvendor,
    "bilinear saddle": bilinear_saddle,
}
