"""Regression with overlapping groups of features, from a stream of examples.

    python models/group_lasso.py

From Cui, Shanbhag, Staudigl and Vuong, "Stochastic Relaxed Inertial Forward-Backward-Forward
splitting for Monotone Inclusions in Hilbert spaces". The paper does not give the radius; here it
is 10.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import monoincl as mi

SIZE, NOISE, ETA, RADIUS = 82, 0.1, 1e-4, 10.0
GROUPS = [slice(start, start + 10) for start in range(0, 80, 8)]


def build(seed: int = 0, eta: float = ETA) -> SimpleNamespace:
    """`truth` is zero outside the fourth and fifth groups. `draw(rng, n)` gives examples."""
    truth, support = np.zeros(SIZE), slice(GROUPS[3].start, GROUPS[4].stop)
    truth[support] = np.random.default_rng(seed).standard_normal(truth[support].size)

    def draw(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        features = rng.standard_normal((n, SIZE))
        return features, features @ truth + NOISE * rng.standard_normal(n)

    w = cp.Variable(SIZE, name="w")
    features, label = mi.joint(draw)
    risk = mi.expectation(cp.square(features @ w - label)) / 2
    penalty = eta * sum(cp.norm(w[group]) for group in GROUPS)
    problem = mi.minimize(risk + penalty, [cp.norm(w) <= RADIUS])
    return SimpleNamespace(problem=problem, w=w, truth=truth, draw=draw)


if __name__ == "__main__":
    lasso = build()
    print(lasso.problem.explain())
    result = lasso.problem.solve(seed=0)
    print(result)
    error = np.linalg.norm(result[lasso.w] - lasso.truth) / np.linalg.norm(lasso.truth)
    print(f"relative distance from the true weights: {error:.2g}")
    print(mi.verify(lasso.problem, result))
