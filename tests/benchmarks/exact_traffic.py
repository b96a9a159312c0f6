"""Traffic equilibria on public road networks, against Clarabel and AequilibraE.

AEQUILIBRAE_PYTHON names an interpreter that has AequilibraE, if this one does not.
"""

import contextlib
import importlib.util
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import monoincl as mi
from models import traffic
from tests.benchmarks.harness import Figure, benchmark, race, timed
from tests.models import roads as reference

FACTORS = {"ChicagoSketch": {"toll_factor": 0.02, "distance_factor": 0.04}}
PEER_ITERATIONS = 600


def read(data, name):
    files = (data / "traffic" / f"{name}_{kind}.tntp" for kind in ("net", "trips"))
    return mi.formats.read_tntp(*files, **FACTORS.get(name, {}))


def by_monoincl(network, **options):
    roads = traffic.build(network)
    return roads.problem.solve(**options)[roads.flow]


def by_clarabel(network):
    flow, potential, constraints = reference.by_origin(network)
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(potential), constraints).solve("CLARABEL")
    return flow.value


def by_aequilibrae(network, gap):
    """Its own seconds, which leave out its import, and its flows."""
    python = os.environ.get("AEQUILIBRAE_PYTHON", sys.executable)
    if python == sys.executable and not importlib.util.find_spec("aequilibrae"):
        raise ModuleNotFoundError("install aequilibrae, or set AEQUILIBRAE_PYTHON")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "network.npz"), **network._asdict())
        script = Path(__file__).with_name("_aequilibrae.py").resolve()
        command = [python, script, "network.npz", str(gap), str(PEER_ITERATIONS), "answer.npz"]
        quiet = {**os.environ, "AEQ_SHOW_PROGRESS": "FALSE", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, cwd=folder, env=quiet, check=True, capture_output=True)
        with np.load(Path(folder, "answer.npz")) as answer:
            return float(answer["seconds"]), answer["flow"]


def against_clarabel(data, name, accuracy, speedup):
    network = read(data, name)
    published = np.loadtxt(data / "traffic" / f"{name}_flow.tntp", skiprows=1)[:, 2]

    def is_right(flow):
        return flow is not None and np.abs(flow - published).max() <= accuracy * published.max()

    seconds, flow = timed(lambda: by_monoincl(network), repeats=9)
    peer_seconds, peer_flow = timed(lambda: by_clarabel(network), repeats=9)
    peer = "Clarabel" if is_right(peer_flow) else "Clarabel (not accurate enough)"
    work = f"{name}, flows within {accuracy:.0e} of the largest"
    return race(work, seconds, peer, peer_seconds, speedup=speedup, accurate=is_right(flow))


def against_aequilibrae(network, name, gap, speedup):
    with threadpool_limits(1):
        seconds, flow = timed(lambda: by_monoincl(network, tol=gap))
    peer_seconds, peer_flow = by_aequilibrae(network, gap)
    ours, theirs = (reference.relative_gap(network, each) for each in (flow, peer_flow))
    work, peer = f"{name}, to a gap of {gap:.0e} ({ours:.0e})", f"AequilibraE ({theirs:.1e})"
    return race(work, seconds, peer, peer_seconds, speedup=speedup, accurate=ours <= gap)


@benchmark
def road_networks(data):
    yield against_clarabel(data, "SiouxFalls", 1e-4, 3)
    yield against_clarabel(data, "Anaheim", 1e-3, 10)


@benchmark
def city_networks(data):
    for name in ("Barcelona", "ChicagoSketch"):
        network = read(data, name)
        yield against_aequilibrae(network, name, 1e-4, 0.5)
        yield against_aequilibrae(network, name, 1e-6, 1)
        tracemalloc.start()
        by_monoincl(network)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        yield Figure(f"{name}, most memory allocated", f"{peak:.0f} MB", "", "1 GB", peak < 1000)


@benchmark
def random_capacities(data):
    """The mean of a random capacity's power has a closed form, which gives the exact flows."""
    network = read(data, "Barcelona")
    exact = by_monoincl(reference.at_mean_times(network, 0.2, 0.0), tol=1e-10)
    roads = traffic.build(network, capacity_spread=0.2)

    def solve():
        result = roads.problem.solve(seed=0, time_limit=120)
        return result.status, result[roads.flow], result.stderr(roads.flow)

    seconds, (status, flow, errors) = timed(solve, repeats=1)
    moving = errors > 1e-9 * flow.max()
    covered = np.mean(np.abs(flow - exact)[moving] <= 1.96 * errors[moving])
    ours = f"{status} in {seconds:.0f} s; {covered:.0%} of the 95% intervals hold the exact flow"
    work = "Barcelona with random capacities"
    yield Figure(work, ours, "", "120 s", status == "solved" and seconds < 120)
