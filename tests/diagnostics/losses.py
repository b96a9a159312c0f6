"""Sampled models whose loss at any point has a closed form, and points that lose a given share."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.stats as st
from scipy.optimize import brentq

import monoincl as mi

E = mi.expectation


class Known(NamedTuple):
    """`loss` is relative to the optimal value, or to one draw's deviation where that is less.

    `feasible` maps any point into the constraints.
    """

    problem: mi.Inclusion
    x: cp.Variable
    best: np.ndarray
    loss: Callable
    feasible: Callable = np.asarray

    def point_that_loses(self, share, rng):
        """Along a random direction, as far as that takes."""
        while True:
            move = rng.normal(size=self.best.shape) * (np.abs(self.best) + self.best.std() / 4)

            def point(length, move=move):
                return self.feasible(self.best + length * move)

            if self.loss(point(2.0)) > share:
                length = brentq(lambda length: self.loss(point(length)) - share, 0, 2, xtol=1e-15)
                return {self.x: point(length)}


def nonnegative(point):
    return np.maximum(point, 0)


def on_the_simplex(point):
    return nonnegative(point) / max(nonnegative(point).sum(), 1e-12)


def regression(size, offset=0.0, spread=0.0, constant=0.0, freedom=np.inf):
    """Features with a common `offset`, in units that differ by up to ``10**spread``."""
    truth, units = np.cos(np.arange(size)) / size**0.5, np.logspace(0, spread, size)
    noise = st.t(freedom) if freedom < np.inf else st.norm()

    def draw(rng, n):
        features = offset + rng.standard_normal((n, size))
        return features * units, features @ truth + noise.rvs(n, random_state=rng) / noise.std()

    def loss(point):
        error = point * units - truth
        return error @ error + (offset * error.sum()) ** 2

    def flat(point):
        """The one steep direction is the easiest to see, so the error stays out of it."""
        return point - np.mean(point * units - truth) / units * bool(offset)

    (features, label), w = mi.joint(draw), cp.Variable(size)
    problem = mi.minimize(E(cp.square(features @ w - label)) + constant)
    return Known(problem, w, truth / units, loss, flat)


def newsvendor(size, penalty=4.0):
    means, q = np.linspace(50, 150, size), cp.Variable(size, nonneg=True)
    demand = mi.Random(st.expon(scale=means))

    def cost(point):
        return point.sum() - means.sum() + (1 + penalty) * means @ np.exp(-point / means)

    problem = mi.minimize(E(cp.sum(cp.pos(q - demand) + penalty * cp.pos(demand - q))))
    best = means * np.log(1 + penalty)
    # In units of its mean, a product's cost has this variance at the best order.
    order = np.log(1 + penalty)
    variance = 2 * penalty - 2 * order
    scale = min(cost(best), np.linalg.norm(means) * variance**0.5)
    return Known(problem, q, best, lambda point: (cost(point) - cost(best)) / scale, nonnegative)


def growth(assets):
    """Kelly's portfolio on gross returns near 1, whose mean logarithm is known to third order."""
    mean, spread = np.linspace(4e-4, 8e-4, assets), np.linspace(0.02, 0.04, assets)
    gross = mi.Random(lambda rng, n: rng.lognormal(mean - spread**2 / 2, spread, (n, assets)))
    w = cp.Variable(assets, nonneg=True)
    rate = np.expm1(mean) @ w - spread**2 @ cp.square(w) / 2
    top = cp.Problem(cp.Maximize(1e4 * rate), [cp.sum(w) == 1]).solve() / 1e4

    def loss(point):
        return 1 - (np.expm1(mean) @ point - spread**2 @ point**2 / 2) / top

    problem = mi.maximize(E(cp.log(gross @ w)), [cp.sum(w) == 1])
    return Known(problem, w, on_the_simplex(w.value), loss, on_the_simplex)


def least_cvar(assets):
    spread, w = np.linspace(0.1, 0.3, assets), cp.Variable(assets, nonneg=True)
    problem = mi.minimize(mi.cvar(mi.Random(st.norm(0, spread)) @ w, 0.95), [cp.sum(w) == 1])
    best = on_the_simplex(spread**-2.0)

    def loss(point):
        return np.linalg.norm(spread * point) / np.linalg.norm(spread * best) - 1

    return Known(problem, w, best, loss, on_the_simplex)


def shortage_limit(share):
    means, q = np.array([100, 300, 50.0]), cp.Variable(3, nonneg=True)
    short = E(cp.sum(cp.pos(mi.Random(st.expon(scale=means)) - q)))
    best = -means * np.log(share)

    def within_the_limit(point):
        missed = means @ np.exp(-nonnegative(point) / means) / (share * means.sum())
        return nonnegative(point) + means * max(np.log(missed), 0)

    problem = mi.minimize(cp.sum(q), [short <= share * means.sum()])
    return Known(problem, q, best, lambda point: point.sum() / best.sum() - 1, within_the_limit)


def second_stage():
    x, bought = cp.Variable(1, nonneg=True), cp.Variable(nonneg=True)
    later = cp.Problem(cp.Minimize(4 * bought), [x + bought >= mi.Random(st.expon())])
    problem, best = mi.minimize(cp.sum(x) + E(mi.recourse(later, [bought]))), np.log([4.0])

    def loss(point):
        return (point[0] + 4 * np.exp(-point[0])) / (1 + best[0]) - 1

    return Known(problem, x, best, loss, nonnegative)


def cournot(firms):
    q, level = cp.Variable(firms, nonneg=True), mi.Random(st.norm(10, 3))
    players = [mi.Player(q[i], E(q[i] * (cp.sum(q) - level))) for i in range(firms)]
    best = np.full(firms, 10 / (firms + 1))

    def loss(point):
        replies = nonnegative(10 - point.sum() + point) / 2
        return np.sum(replies**2 - point * (10 - point.sum())) / np.sum(best**2)

    return Known(mi.game(players), q, best, loss, nonnegative)


FAMILIES = {
    "regression, 10 features": lambda: regression(10),
    "regression, 100 features of mean 100": lambda: regression(100, offset=100),
    "regression, units from 1 to 10,000": lambda: regression(20, spread=4),
    "regression, a constant of a million": lambda: regression(10, constant=1e6),
    "regression, heavy tails": lambda: regression(10, freedom=3),
    "newsvendor, one product": lambda: newsvendor(1),
    "newsvendor, 1,000 products": lambda: newsvendor(1000),
    "newsvendor, short once in 1,000": lambda: newsvendor(1, penalty=999),
    "Kelly's portfolio, 10 assets": lambda: growth(10),
    "least CVaR, 10 assets": lambda: least_cvar(10),
    "a limit of 2% on shortage": lambda: shortage_limit(0.02),
    "a second stage": second_stage,
    "Cournot's market, 3 firms": lambda: cournot(3),
}
