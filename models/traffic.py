"""Traffic equilibrium: no driver can arrive sooner by another route.

    python models/traffic.py [NAME_net.tntp NAME_trips.tntp]

The default is Braess's network (1968). Wardrop's equilibrium minimizes Beckmann's potential, here
over the flow that each origin sends along each link.
"""

import argparse
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import monoincl as mi

if __package__:
    from models.readers import Network, read_tntp
else:
    from readers import Network, read_tntp

# The times are 10v, 50 + v, 50 + v, 10 + v and 10v, and six drivers go from node 0 to node 1.
BRAESS = Network(
    tails=np.array([0, 0, 2, 2, 3]),
    heads=np.array([2, 3, 1, 3, 1]),
    capacity=np.ones(5),
    free_time=np.array([1e-8, 50, 50, 10, 1e-8]),
    b=np.array([1e9, 0.02, 0.02, 0.1, 1e9]),
    power=np.ones(5),
    demand=np.array([[0.0, 6.0], [0.0, 0.0]]),
)


def build(network: Network = BRAESS) -> SimpleNamespace:
    """`flow` is the total on each link, and `by_origin` holds its parts, origin by origin."""
    tails, heads, capacity, free_time, b, power, demand, first_through_node = network
    links, zones = len(tails), len(demand)
    nodes = max(tails.max() + 1, heads.max() + 1, zones)
    trips = demand - np.diag(np.diag(demand))
    origins = np.flatnonzero(trips.any(axis=1))
    supply = np.pad(np.diag(trips.sum(axis=1)) - trips, [(0, 0), (0, nodes - zones)])[origins]

    # Only its own traffic may leave a zone that cannot be passed through.
    origin, link = np.nonzero((tails >= first_through_node) | (tails == origins[:, None]))
    by_origin = cp.Variable(len(link), nonneg=True, name="by_origin")
    flow = cp.Variable(links, nonneg=True, name="flow")

    def total(rows: np.ndarray, count: int) -> sp.csr_array:
        entries = np.ones(len(link)), (rows, np.arange(len(link)))
        return sp.csr_array(entries, shape=(count, len(link)))

    leaving, entering = (total(origin * nodes + end[link], supply.size) for end in (tails, heads))
    constraints = [
        (leaving - entering) @ by_origin == supply.ravel(),
        total(link, links) @ by_origin == flow,
    ]
    potential = free_time @ flow
    for p in np.unique(power[b > 0]):
        at = np.flatnonzero((power == p) & (b > 0))
        weights = (free_time * b * capacity)[at] / (p + 1)
        potential += weights @ cp.power(flow[at] / capacity[at], p + 1)
    problem = mi.minimize(potential, constraints)
    return SimpleNamespace(problem=problem, flow=flow, by_origin=by_origin)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", help="a TNTP network file, then its trips file")
    files = parser.parse_args().files
    if len(files) not in (0, 2):
        parser.error("give two files: the network, then its trips")
    try:
        roads = build(read_tntp(*files) if files else BRAESS)
    except mi.ModelError as error:
        parser.error(str(error))
    result = roads.problem.solve()
    print(result)
    print("link flows:", np.round(result[roads.flow], 2))
