"""AequilibraE's biconjugate Frank-Wolfe on one core. It may run in an environment of its own.

python _aequilibrae.py NETWORK.npz GAP ITERATIONS ANSWER.npz
"""

import sys
import time

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass


def assign(network, gap, iterations):
    links, zones = np.arange(len(network["tails"])) + 1, np.arange(len(network["demand"])) + 1
    ends = {"link_id": links, "a_node": network["tails"] + 1, "b_node": network["heads"] + 1}
    costs = {name: network[name] for name in ("capacity", "free_time", "b")}
    # It refuses a power below 1, also on a link that never slows.
    power = np.where(network["b"] > 0, network["power"], 1.0)
    graph = Graph()
    table = pd.DataFrame({**ends, "direction": 1, **costs, "power": power})
    # Version 1.7.2 joins two links into a dead end to one road, as at Barcelona's node 1008.
    graph.network = table[table.b_node.isin([*table.a_node, *zones])].reset_index(drop=True)
    graph.prepare_graph(zones)
    graph.set_graph("free_time")
    graph.set_blocked_centroid_flows(bool(network["first_through_node"]))

    demand = AequilibraeMatrix()
    demand.create_empty(zones=zones.size, matrix_names=["trips"], memory_only=True)
    demand.index[:], demand.matrices[:, :, 0] = zones, network["demand"]
    demand.computational_view(["trips"])

    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("cars", graph, demand)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("free_time")
    assignment.set_algorithm("bfw")
    assignment.set_cores(1)
    assignment.max_iter, assignment.rgap_target = iterations, gap
    assignment.execute()
    return assignment.results()["PCE_tot"].reindex(links).fillna(0.0).to_numpy()


if __name__ == "__main__":
    source, gap, iterations, target = sys.argv[1:]
    network, started = dict(np.load(source)), time.perf_counter()
    flow = assign(network, float(gap), int(iterations))
    np.savez(target, flow=flow, seconds=time.perf_counter() - started)
