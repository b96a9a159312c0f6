"""A dense matrix game against CVXPY, and a market of many players against NashOpt."""

import contextlib
import io
import time
import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark, race, timed

GAP = 1e-5


def game_by_monoincl(payoff):
    x, y = (cp.Variable(size, nonneg=True) for size in payoff.shape)
    mi.saddle(x @ (payoff @ y), [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1]).solve()
    return x.value, y.value


def game_by_cvxpy(payoff, **options):
    x, level = cp.Variable(len(payoff), nonneg=True), cp.Variable()
    replies = payoff.T @ x <= level
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(level), [replies, cp.sum(x) == 1]).solve(**options)
    return x.value, replies.dual_value


def gap(payoff, strategies):
    if strategies[0] is None:
        return np.inf
    x, y = (np.maximum(strategy, 0) / np.maximum(strategy, 0).sum() for strategy in strategies)
    return (payoff.T @ x).max() - (payoff @ y).min()


@benchmark
def matrix_game(data):
    payoff = np.random.default_rng(0).standard_normal((1000, 1000))
    seconds, strategies = timed(lambda: game_by_monoincl(payoff))
    peers = {
        "Clarabel": {"solver": "CLARABEL", "tol_gap_abs": GAP, "tol_feas": 1e-6, "time_limit": 60},
        "SCS": {"solver": "SCS", "eps_abs": GAP / 3, "eps_rel": GAP / 3, "time_limit_secs": 30},
        "HiGHS": {"solver": "HIGHS", "time_limit": 30},
        "HiGHS, interior point,": {
            "solver": "HIGHS",
            "highs_options": {"solver": "ipm", "run_crossover": "off", "time_limit": 30.0},
        },
    }
    finished = {}
    for name, options in peers.items():
        took, found = timed(lambda: game_by_cvxpy(payoff, **options), 1)  # noqa: B023
        if gap(payoff, found) <= GAP:
            finished[name] = took
    fastest = min(finished, key=finished.get)
    work, accurate = "Dense 1000 × 1000 matrix game, gap 1e-5", gap(payoff, strategies) <= GAP
    yield race(work, seconds, fastest, finished[fastest], speedup=5, accurate=accurate)


class Market:
    """Firm i pays ``linear_i q + quartic_i q⁴`` and sells at ``10 - slope · total``."""

    def __init__(self, firms):
        rng = np.random.default_rng(0)
        self.linear, self.quartic = rng.uniform(1, 3, firms), rng.uniform(0.05, 0.2, firms)
        self.firms, self.slope, self.capacity = firms, 2 / firms, 1.5 * firms

    def cost(self, i, own, total):
        return self.linear[i] * own + self.quartic[i] * own**4 - own * (10 - self.slope * total)

    def by_monoincl(self):
        q = cp.Variable(self.firms, nonneg=True)
        total = cp.sum(q)
        players = [mi.Player(q[i], self.cost(i, q[i], total)) for i in range(self.firms)]
        return mi.game(players, shared=[total <= self.capacity]).solve()[q]

    def by_nashopt(self):
        from nashopt import GNEP

        costs = [lambda q, i=i: self.cost(i, q[i], q.sum()) for i in range(self.firms)]
        with contextlib.redirect_stdout(io.StringIO()):
            game = GNEP(
                [1] * self.firms,
                costs,
                g=lambda q: q.sum(keepdims=True) - self.capacity,
                ng=1,
                lb=np.zeros(self.firms),
                variational=True,
            )
            return game.solve(np.ones(self.firms), verbose=0).x

    def is_right(self, q):
        """The capacity binds, so one price settles every firm's cubic first-order condition."""

        def supply(price):
            p, r = self.slope / (4 * self.quartic), (price - self.linear) / (4 * self.quartic)
            root = np.sqrt(r**2 / 4 + p**3 / 27)
            return np.maximum(np.cbrt(r / 2 + root) + np.cbrt(r / 2 - root), 0)

        highest = 10 - self.slope * self.capacity
        price = brentq(lambda price: supply(price).sum() - self.capacity, 0, highest)
        return np.abs(q - supply(price)).max() <= 1e-5


@benchmark
def many_players(data):
    small, large = Market(50), Market(500)
    seconds, q = timed(small.by_monoincl)
    large_seconds, large_q = timed(large.by_monoincl)
    yield Figure(
        "Market of 500 players, quartic costs and a shared capacity",
        f"{large_seconds:.3g} s, {large_seconds / seconds:.3g}× the time of 50",
        "",
        "at most 15×",
        large.is_right(large_q) and large_seconds <= 15 * seconds,
    )
    import nashopt  # noqa: F401  (its import is not part of its time)

    started = time.perf_counter()
    peer_q = small.by_nashopt()
    peer_seconds = time.perf_counter() - started
    peer = "NashOpt" if small.is_right(peer_q) else "NashOpt (not accurate enough)"
    work = "The same market with 50 players"
    yield race(work, seconds, peer, peer_seconds, speedup=20, accurate=small.is_right(q))
