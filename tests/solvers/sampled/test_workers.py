"""The answer does not depend on who runs the draws."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import monoincl as mi
from tests.solvers.sampled.known import KNOWN


def solve(name, executor, **options):
    problem, answer, _ = KNOWN[name]()
    return problem.solve(seed=0, tol=0, max_samples=90_000, executor=executor, **options)[answer]


@pytest.fixture(scope="module")
def client():
    private = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **private) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("name", ["kinked simulator", "huber", "lands, a million scenarios"])
def test_threads_and_processes_give_the_same_bits(name, processes):
    expected = solve(name, None)
    with ThreadPoolExecutor(3) as threads:
        assert np.array_equal(solve(name, threads), expected)
    assert np.array_equal(solve(name, processes), expected)


def test_dask_gives_the_same_bits_even_if_a_worker_ends(client):
    expected = solve("smooth simulator", None)
    assert np.array_equal(solve("smooth simulator", client), expected)
    calls = []

    def end_a_worker(*progress):
        calls.append(None)
        if len(calls) == 3:
            client.cluster.sync(next(iter(client.cluster.workers.values())).kill)

    before = set(client.scheduler_info()["workers"])
    assert np.array_equal(solve("smooth simulator", client, callback=end_a_worker), expected)
    assert before - set(client.nthreads())


def test_the_model_is_sent_once_to_each_worker(processes):
    class Counting:
        tasks = with_model = 0

        def submit(self, function, *arguments):
            self.tasks += 1
            self.with_model += any(isinstance(argument, bytes) for argument in arguments)
            return processes.submit(function, *arguments)

    counting = Counting()
    solve("smooth simulator", counting)
    assert counting.tasks > 200
    assert 1 <= counting.with_model <= 16


def test_a_model_that_cannot_travel_is_named(processes):
    x, lock = cp.Variable(), threading.Lock()
    problem = mi.Inclusion(mi.oracle(x, lambda x, rng, n: x + lock.locked() + rng.random()))
    with pytest.raises(mi.ModelError, match="cannot be sent to worker processes"):
        problem.solve(seed=0, executor=processes)


def test_an_error_on_a_worker_reaches_the_user(processes):
    def broken(x, rng, n):
        raise ZeroDivisionError("in the simulator")

    with pytest.raises(ZeroDivisionError, match="in the simulator"):
        mi.Inclusion(mi.oracle(cp.Variable(), broken)).solve(seed=0, executor=processes)
