"""Simulators that compute or wait, with and without workers."""

import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np

import monoincl as mi
from models.appointments import cluster
from tests.benchmarks.harness import benchmark, race, timed


def relaxation(target, rng, n):
    """Each draw steps a noisy system toward `target` in plain Python, for about a millisecond."""
    total = np.zeros(2)
    for _ in range(n):
        for i, aim in enumerate(target.tolist()):
            state = 0.0
            for shock in rng.standard_normal(8000).tolist():
                state += 0.01 * (aim - state + shock)
            total[i] += state - (i + 1)
    return total / n


def solve(executor, draws=20_000):
    x = cp.Variable(2)
    problem = mi.Inclusion(mi.oracle(x, relaxation))
    return problem.solve(tol=0, max_samples=draws, seed=0, executor=executor)[x]


@benchmark
def two_workers(data):
    alone, expected = timed(lambda: solve(None))
    for name, pool in (("processes", ProcessPoolExecutor(2)), ("Dask workers", cluster(2))):
        with pool as executor:
            solve(executor, 20)  # the workers' start and imports are not timed
            seconds, answer = timed(lambda executor=executor: solve(executor))
        work = f"Simulator, 20,000 draws of {alone / 20:.1f} ms, two {name}"
        same = np.array_equal(answer, expected)
        yield race(work, seconds, "no workers", alone, speedup=1.7, accurate=same)


@benchmark
def waiting_simulator(data, threads=100, draws=10**6, wait=1e-3):
    """A sleep stands for a cluster. One thread cannot take less than the sum of the sleeps."""
    means, stock = np.array([1.0, 5.0]), cp.Variable(2, nonneg=True)

    def slope(at, rng, n):
        time.sleep(wait * n)
        return 1 - 3 * (rng.exponential(means, (n, 2)) > at).mean(axis=0)

    shop = mi.Inclusion(mi.oracle(stock, slope))
    with ThreadPoolExecutor(threads) as pool:
        seconds, result = timed(lambda: shop.solve(tol=0, max_samples=draws, seed=0, executor=pool))
    accurate = np.allclose(result[stock], means * np.log(3), rtol=1e-2)
    work = f"Simulator that waits 1 ms a draw, {threads} threads"
    alone = wait * result.samples
    yield race(work, seconds, "the waits in turn", alone, speedup=75, accurate=accurate)
