"""Scheduling a clinic's day from a simulator, on a Dask cluster of this machine's cores.

    python models/appointments.py [--workers 2]

Long slots make the doctor wait, and short ones the patients. The simulator plays out days and
differentiates each day's cost along its path. With `--workers 0`, or without `distributed`, it
runs in this process, and the answer is the same.
"""

import argparse
import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

import monoincl as mi

# A visit takes a quarter of an hour on average. A minute of a patient's wait costs 1.
SLOTS, IDLE_COST = 6, 3.0


def visits(rng: np.random.Generator, days: int) -> np.ndarray:
    return rng.gamma(4.0, 15 / 4, (days, SLOTS))


def slope(slots: np.ndarray, rng: np.random.Generator, days: int) -> np.ndarray:
    """The mean over `days` of the gradient of a day's cost in the lengths of the slots."""
    wait, late = np.zeros(days), []
    for length, visit in zip(slots, visits(rng, days).T, strict=True):
        wait = np.maximum(wait + visit - length, 0.0)
        late.append(wait > 0)
    # The idle time is the sum of the slots and the last wait, less the visits.
    gradient, worth = np.empty(SLOTS), np.full(days, IDLE_COST)
    for slot in reversed(range(SLOTS)):
        worth = (worth + 1) * late[slot]
        gradient[slot] = IDLE_COST - worth.mean()
    return gradient


def build() -> SimpleNamespace:
    slots = cp.Variable(SLOTS, bounds=[0, 60], name="minutes")
    return SimpleNamespace(problem=mi.Inclusion(mi.oracle(slots, slope)), slots=slots)


@contextmanager
def cluster(workers: int) -> Iterator[Any]:
    """A client of worker processes that only this machine can reach. None for no workers."""
    if not workers:
        yield None
        return
    from distributed import Client, LocalCluster

    private = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **private) as local,
        Client(local) as client,
    ):
        yield client


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=2)
    workers, clinic = parser.parse_args().workers, build()
    if workers and importlib.util.find_spec("distributed") is None:
        print("Dask is not installed, so this runs in one process. Install monoincl[dask] for it.")
        workers = 0
    with cluster(workers) as client:
        result = clinic.problem.solve(seed=0, tol=2e-2, executor=client)
    print(result)
    print("standard errors:", np.round(result.stderr(clinic.slots), 3))
    print(mi.verify(clinic.problem, result))
