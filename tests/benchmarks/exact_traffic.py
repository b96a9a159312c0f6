"""Traffic equilibria on public road networks, against Clarabel on the same Beckmann program."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np

from models import traffic
from models.readers import read_tntp
from tests.benchmarks.harness import benchmark, race, timed


def against_clarabel(folder, name, accuracy):
    network = read_tntp(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")
    assert (network.power == 4).all()
    published = np.loadtxt(folder / f"{name}_flow.tntp", skiprows=1)[:, 2]

    def is_right(flow):
        return flow is not None and np.abs(flow - published).max() <= accuracy * published.max()

    def by_monoincl():
        roads = traffic.build(network)
        return roads.problem.solve()[roads.flow]

    def by_clarabel():
        roads = traffic.build(network)
        weights = network.free_time * network.b * network.capacity / 5
        potential = network.free_time @ roads.flow + weights @ (roads.flow / network.capacity) ** 5
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(potential), roads.problem._model.constraints).solve("CLARABEL")
        return roads.flow.value

    (seconds, flow), (peer_seconds, peer_flow) = timed(by_monoincl), timed(by_clarabel)
    peer = "Clarabel" if is_right(peer_flow) else "Clarabel (not accurate enough)"
    work = f"{name}, flows within {accuracy:.0e} of the largest"
    return race(work, seconds, peer, peer_seconds, speedup=1, accurate=is_right(flow))


@benchmark
def road_networks(data):
    yield against_clarabel(data / "traffic", "SiouxFalls", 1e-4)
    yield against_clarabel(data / "traffic", "Anaheim", 1e-3)
