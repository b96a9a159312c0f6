"""What the driver adds to an iteration, on a model so small that overhead is all there is."""

import cvxpy as cp
import numpy as np

import monoincl as mi
from tests.benchmarks.harness import benchmark, race, timed

SIZE, ITERATIONS = 10, 20_000
STEP, INERTIA, RELAXATION = 1e-3, 0.1, 0.9


@benchmark
def iteration_overhead(data):
    rng = np.random.default_rng(0)
    a, offset = rng.standard_normal((SIZE, SIZE)), rng.standard_normal(SIZE)
    matrix = a - a.T + 0.1 * np.eye(SIZE)

    def by_hand():
        x = previous = np.zeros(SIZE)
        for _ in range(ITERATIONS):
            z = x + INERTIA * (x - previous)
            y = np.minimum(np.maximum(z - STEP * (value := matrix @ z + offset), 0.0), 1.0)
            previous, x = (
                x,
                (1 - RELAXATION) * z + RELAXATION * (y + STEP * (value - matrix @ y - offset)),
            )
        return x

    def ours():
        x = cp.Variable(SIZE, bounds=[0, 1])
        method = mi.RISFBF(STEP, INERTIA, RELAXATION, output="last")
        return mi.Inclusion(mi.linear(x, matrix, offset)).solve(
            method, tol=0, max_iters=ITERATIONS
        )[x]

    ours()
    (seconds, found), (peer_seconds, expected) = timed(ours, 7), timed(by_hand, 7)
    work = f"{ITERATIONS:,} iterations of RISFBF on a box in {SIZE} variables, compiling included"
    accurate = np.allclose(found, expected, rtol=0, atol=1e-10)
    yield race(work, seconds, "three lines of NumPy", peer_seconds, speedup=1, accurate=accurate)
