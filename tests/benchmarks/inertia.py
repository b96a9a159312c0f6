"""What inertia and relaxation gain on the explicit route, within the paper's admissible region."""

import cvxpy as cp
import numpy as np

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark

SIZE = 40


def models(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(SIZE, SIZE)), rng.normal(size=SIZE)
    x, y = cp.Variable(SIZE, nonneg=True), cp.Variable(SIZE, nonneg=True)
    yield mi.minimize(cp.sum_squares(A @ x - b) + cp.norm1(x))
    yield mi.saddle(x @ A @ y, x, y, [cp.sum(x) == 1, cp.sum(y) == 1])
    yield mi.variational_inequality({x: (A - A.T + 0.1 * np.eye(SIZE)) @ x + b})


def iterations(inertia, relaxation):
    method = mi.Auto(
        inertia=inertia, relaxation=relaxation, newton=False, factorization=False, momentum=False
    )
    counts = [model.solve(method, seed=0).iterations for seed in range(3) for model in models(seed)]
    return np.exp(np.mean(np.log(counts)))


@benchmark
def inertia_and_relaxation(data):
    plain = iterations(0.0, 1.0)
    # Each relaxation is near the largest that its inertia admits at the route's step.
    for inertia, relaxation in ((0.0, 1.15), (0.05, 1.05), (0.1, 1.0), (0.3, 0.65)):
        count = iterations(inertia, relaxation)
        work = f"Inertia {inertia:g}, relaxation {relaxation:g}"
        yield Figure(work, f"{count:.0f}, {count / plain:.2f}×", f"neither {plain:.0f}", "", True)
