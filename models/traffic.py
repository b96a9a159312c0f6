"""Traffic equilibrium: no driver can arrive sooner by another route.

    python models/traffic.py [NAME_net.tntp NAME_trips.tntp] [--capacity-spread 0.2] [--trucks 0.1]

The default is Braess's network (1968). The possible flows are known only by the cheapest of them,
which sends every trip along a shortest path. Wardrop's equilibrium minimizes Beckmann's potential
over them. With trucks there is no potential, and it solves a variational inequality.
"""

import argparse
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import scipy.stats as st
from scipy.sparse.csgraph import dijkstra

import monoincl as mi
from monoincl.formats.tntp import Network, read_tntp, trips_without_route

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


class AllOrNothing:
    """From the links' times to each origin's flows, with `share` of its trips on shortest paths."""

    def __init__(self, network: Network, origins: np.ndarray, share: float = 1.0) -> None:
        zones, self.open = len(network.demand), np.flatnonzero(~network.closed)
        nodes = np.unique(np.concatenate([np.arange(zones), network.tails, network.heads]))
        # Links leave a zone that cannot be passed through from a copy of it, which none enters.
        exits = np.arange(nodes.size) + nodes.size * (nodes < network.first_through_node)
        size, self.sources = max(exits.max() + 1, nodes.size), exits[origins]
        tails, heads = np.searchsorted(nodes, [network.tails[self.open], network.heads[self.open]])
        self.pairs = exits[tails] * size + heads
        self.joined, self.first = np.unique(np.sort(self.pairs), return_index=True)
        ends = np.divmod(self.joined, size)
        self.graph = sp.csr_matrix((np.ones(self.joined.size), ends), shape=(size, size))
        trips = share * network.demand * (1 - np.eye(zones))
        self.trips = np.pad(trips[origins], [(0, 0), (0, size - zones)])

    def __call__(self, times: np.ndarray) -> sp.csr_array:
        (origins, size), nowhere = self.trips.shape, self.trips.size
        links = self.open[np.lexsort((times[self.open], self.pairs))[self.first]]  # if parallel
        self.graph.data, trees = times[links], size * np.arange(origins + 1)
        before = dijkstra(self.graph, indices=self.sources, return_predecessors=True)[1]
        # Each node passes its trips up the tree, to an ancestor twice as far away in each round.
        above = np.append(np.where(before < 0, nowhere, before + trees[:-1, None]), nowhere)
        load = np.append(self.trips, 0.0)
        while above.min() < nowhere:
            load, above = load + np.bincount(above, load), above[above]
        used = np.flatnonzero((load[:-1] > 0) & (before.ravel() >= 0))
        pairs = before.ravel()[used].astype(np.int64) * size + used % size
        rows = load[used], links[np.searchsorted(self.joined, pairs)], np.searchsorted(used, trees)
        return sp.csr_array(rows, shape=(origins, times.size))


def build(
    network: Network = BRAESS,
    *,
    capacity_spread: float = 0.0,
    demand_spread: float = 0.0,
    trucks: float = 0.0,
) -> SimpleNamespace:
    """`flow` is the total on each link, and `by_origin` holds its parts, origin by origin.

    From day to day, each link's capacity and the level of all demand vary uniformly by up to these
    shares, and drivers go by their mean times. `trucks` is the trucks' share of the demand.
    """
    if not all(0 <= share < 1 for share in (capacity_spread, demand_spread, trucks)):
        raise mi.ModelError("The spreads and the share of trucks must be at least 0 and below 1.")
    for origin, destination in trips_without_route(network)[:1]:
        raise mi.ModelError(f"No route leads from node {origin} to node {destination}. Add links.")
    tails, _, capacity, free_time, b, power, demand, first_through_node = network
    origins = np.flatnonzero((demand * (1 - np.eye(len(demand)))).any(axis=1))
    if not origins.size:
        raise mi.ModelError("No trip leaves its own zone, so there is no traffic to assign.")

    def vehicles(name: str, share: float) -> tuple[cp.Variable, Any]:
        x, minimizer = cp.Variable(tails.size, name=name), AllOrNothing(network, origins, share)
        return x, mi.convex_hull(x, minimizer, parts=origins.size, nonneg_costs=True)

    shares = {"cars": 1 - trucks, "trucks": trucks} if trucks else {"flow": 1.0}
    by_class, hulls = zip(*(vehicles(*each) for each in shares.items()), strict=True)
    flow, parts = sum(by_class[1:], by_class[0]), sum((h.parts for h in hulls[1:]), hulls[0].parts)

    def factor(spread: float, size: int) -> Any:
        return (
            mi.Random(st.uniform(np.full(size, 1 - spread), 2 * spread))
            if spread
            else np.ones(size)
        )

    stress = factor(demand_spread, 1) / factor(capacity_spread, tails.size)
    slowed, fixed = network.congestible & ~network.closed, free_time * (1 + b * (power == 0))
    potential, times = fixed @ flow, fixed
    for p in np.unique(power[slowed]):
        at = np.flatnonzero(slowed & (power == p))
        load, delay = flow[at] / capacity[at], cp.multiply((free_time * b)[at], stress[at] ** p)
        if trucks:
            times = times + sp.eye(tails.size, format="csc")[:, at] @ cp.multiply(delay, load**p)
        else:
            potential += cp.multiply(delay, capacity[at] / (p + 1)) @ load ** (p + 1)
    if trucks:
        # Each is also held up by its own class. Cars wait behind trucks, but not the reverse.
        cars, lorries = by_class
        hindrance = np.divide(free_time * b, capacity, out=np.zeros(tails.size), where=slowed) / 4
        times = mi.expectation(times)
        fields = {
            cars: times + cp.multiply(hindrance, cars + 2 * lorries),
            lorries: times + cp.multiply(hindrance, 2 * lorries),
        }
        problem = mi.variational_inequality(fields, hulls)
    else:
        problem = mi.minimize(mi.expectation(potential), hulls)
    by_origin = parts[(tails >= first_through_node) | (tails == origins[:, None])]
    return SimpleNamespace(problem=problem, flow=flow, by_origin=by_origin, by_class=by_class)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", help="a TNTP network file, then its trips file")
    for name in ("toll", "distance"):
        parser.add_argument(f"--{name}-factor", type=float, help=f"the time for a unit of {name}")
    for name in ("capacity", "demand"):
        parser.add_argument(f"--{name}-spread", type=float, default=0.0, help="a share, below 1")
    parser.add_argument("--trucks", type=float, default=0.0, help="their share of the demand")
    options = vars(parser.parse_args())
    files, factors = (
        options.pop("files"),
        {k: options.pop(k) for k in ("toll_factor", "distance_factor")},
    )
    if len(files) not in (0, 2):
        parser.error("give two files: the network, then its trips")
    try:
        roads = build(read_tntp(*files, **factors) if files else BRAESS, **options)
    except mi.ModelError as error:
        parser.error(str(error))
    result = roads.problem.solve(seed=0)
    print(result)
    print("link flows:", np.round(result[roads.flow], 2))
    if result.samples:
        print("standard errors:", np.round(result.stderr(roads.flow), 3))
