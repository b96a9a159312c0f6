"""Road networks to test on, and references that share no code with the model's shortest paths."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from monoincl.formats import Network


def grid(side, zones, seed=0):
    """A congested grid of two-way streets. Its zones are nodes scattered over it."""
    rng = np.random.default_rng(seed)
    nodes = rng.permutation(side**2).reshape(side, side)
    streets = np.hstack([[a[:-1].ravel(), a[1:].ravel()] for a in (nodes, nodes.T)])
    tails, heads = np.hstack([streets, streets[::-1]])
    capacity, free_time = rng.uniform(1, 3, (2, tails.size))
    demand = rng.uniform(0, 8 * side / zones**2, (zones, zones))
    powers = rng.choice([2.0, 4.0], tails.size)
    return Network(tails, heads, capacity, free_time, np.full(tails.size, 0.15), powers, demand)


def times(network, flow):
    return network.free_time * (1 + network.b * (flow / network.capacity) ** network.power)


def relative_gap(network, flow, cost=None, share=1.0):
    """The share of all travel time that shortest paths would save. No two links are parallel."""
    cost = times(network, flow) if cost is None else cost
    size, least = max(network.tails.max(), network.heads.max()) + 1, 0.0
    for origin, trips in enumerate(network.demand):
        kept = (network.tails >= network.first_through_node) | (network.tails == origin)
        graph = sp.csr_matrix(
            (cost[kept], (network.tails[kept], network.heads[kept])), (size, size)
        )
        least += trips[trips > 0] @ dijkstra(graph, indices=origin)[np.flatnonzero(trips)]
    return 1 - share * least / (cost @ flow)


def by_origin(network):
    """Beckmann's program in plain CVXPY, with a variable for each origin on each link."""
    tails, heads, capacity, free_time, b, power, demand, first_through_node = network
    links, zones = len(tails), len(demand)
    nodes = max(tails.max() + 1, heads.max() + 1, zones)
    supply = np.pad(np.diag(demand.sum(axis=1)) - demand, [(0, 0), (0, nodes - zones)])
    origin, link = np.nonzero((tails >= first_through_node) | (tails == np.arange(zones)[:, None]))
    parts, flow = cp.Variable(len(link), nonneg=True), cp.Variable(links, nonneg=True)

    def total(rows, count):
        return sp.csr_array((np.ones(len(link)), (rows, np.arange(len(link)))), (count, len(link)))

    leaving, entering = (total(origin * nodes + end[link], supply.size) for end in (tails, heads))
    constraints = [
        (leaving - entering) @ parts == supply.ravel(),
        total(link, links) @ parts == flow,
    ]
    potential = free_time @ flow
    for p in np.unique(power):
        at = np.flatnonzero(power == p)
        potential += (free_time * b * capacity)[at] / (p + 1) @ (flow[at] / capacity[at]) ** (p + 1)
    return flow, potential, constraints


def at_mean_times(network, capacity_spread, demand_spread):
    """The certain network whose times are the mean times, by the moments of a uniform law."""

    def moment(spread, order):
        if not spread:
            return 1.0
        order = np.where(order == -1, -1 + 1e-9, order) + 1
        return ((1 + spread) ** order - (1 - spread) ** order) / (2 * spread * order)

    factor = moment(capacity_spread, -network.power) * moment(demand_spread, network.power)
    return network._replace(b=network.b * factor)
