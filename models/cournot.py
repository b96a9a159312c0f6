"""A two-stage Cournot market: firms buy capacity, then produce once their costs are known.

    python models/cournot.py

From Cui, Shanbhag, Staudigl and Vuong, "Stochastic Relaxed Inertial Forward-Backward-Forward
splitting for Monotone Inclusions in Hilbert spaces". The paper does not give the box; here it is
[0, 10].
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.stats as st

import monoincl as mi

FIRMS, SLOPE, INTERCEPT, MOST = 10, 0.1, 1.0, 10.0


def parameters(lipschitz: float = 10.0, seed: int = 0) -> SimpleNamespace:
    """Costs ``b x²/2 + a x``, the price ``d - r Σx`` and the smoothing `eps`, for a given L."""
    rng = np.random.default_rng(seed)
    eps = 10 / lipschitz
    steepest = lipschitz - SLOPE * (FIRMS + 1) - 1 / eps
    a, b = rng.uniform(2, 3, FIRMS), np.append(steepest, rng.uniform(0, steepest, FIRMS - 1))
    return SimpleNamespace(a=a, b=b, r=SLOPE, d=INTERCEPT, eps=eps)


def build(lipschitz: float = 10.0, seed: int = 0, *, smooth: bool = True) -> SimpleNamespace:
    """The game. Each firm's second stage is a linear program, smoothed as in the paper."""
    p = parameters(lipschitz, seed)
    x = cp.Variable(FIRMS, bounds=[0, MOST], name="capacity")
    h = mi.Random(st.uniform(-5, 5), shape=FIRMS, name="unit_cost")
    price = p.d - p.r * cp.sum(x)
    firms = []
    for i in range(FIRMS):
        y = cp.Variable(nonneg=True, name=f"output{i}")
        production = cp.Problem(cp.Minimize(h[i] * y), [y <= x[i]])
        later = mi.expectation(mi.recourse(production, y, smoothing=p.eps if smooth else None))
        now = p.b[i] / 2 * cp.square(x[i]) + p.a[i] * x[i] - price * x[i]
        firms.append(mi.Player(x[i], now + later))
    return SimpleNamespace(problem=mi.game(firms), x=x, h=h, **vars(p))


def build_from_operators(lipschitz: float = 10.0, seed: int = 0) -> SimpleNamespace:
    """The same market as the paper derives it, with the recourse gradient ``min(x/ε, h)``."""
    p = parameters(lipschitz, seed)
    x = cp.Variable(FIRMS, name="capacity")
    h = mi.Random(st.uniform(-5, 5), shape=FIRMS, name="unit_cost")
    now = cp.multiply(p.b, x) + p.a + p.r * (cp.sum(x) + x) - p.d
    V = mi.field(x, now + mi.expectation(cp.minimum(x / p.eps, h)))
    problem = mi.Inclusion(V + mi.normal_cone(x >= 0, x <= MOST))
    return SimpleNamespace(problem=problem, x=x, h=h, **vars(p))


if __name__ == "__main__":
    market = build()
    result = market.problem.solve(seed=0)
    print(result)
    print("standard errors:", np.round(result.stderr(market.x), 4))
    print(mi.verify(market.problem, result))
