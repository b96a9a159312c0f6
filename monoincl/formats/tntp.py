"""Road networks in the TNTP format."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from monoincl.errors import ModelError, checked_number, warn
from monoincl.formats.text import fault, lines_of, plain_number

_NUMERIC_TAGS = ("NUMBER OF", "FIRST THRU", "TOTAL OD", "TOLL FACTOR", "DISTANCE FACTOR")
_TOLL_COLUMN = 8
# Files round their total, and a truncated one misses it by more.
_TOTAL_TOLERANCE = 1e-3

Lines = list[tuple[int, str]]


class Network(NamedTuple):
    """Nodes count from 0. A link with flow v costs ``free_time (1 + b (v / capacity)^power)``.

    Tolls and distances are part of `free_time`, and `b` is relative to that sum.
    """

    tails: np.ndarray
    heads: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    demand: np.ndarray  # from each zone to each zone
    first_through_node: int = 0  # no path passes through a node below it

    @property
    def congestible(self) -> np.ndarray:
        """For each link, whether its cost depends on its flow."""
        return (self.free_time * self.b > 0) & (self.power > 0)

    @property
    def closed(self) -> np.ndarray:
        """For each link, whether any flow would make its cost infinite."""
        return self.congestible & (self.capacity == 0)


def read_tntp(
    net: str | Path,
    trips: str | Path,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> Network:
    """A road network and its demand, from ``*_net.tntp`` and ``*_trips.tntp``.

    A link also costs `toll_factor` times its toll and `distance_factor` times its length. A factor
    of None is the file's ``<TOLL FACTOR>`` or ``<DISTANCE FACTOR>``, or else 0.
    """
    facts, lines = _sections(net)
    tails, heads, capacity, length, time, b, power = _links(net, facts, lines)
    trip_facts, trip_lines = _sections(trips)
    facts = trip_facts | facts
    toll_factor = _factor("toll_factor", toll_factor, facts)
    extra = (_factor("distance_factor", distance_factor, facts) or 0.0) * length
    free_time = time + extra + _tolls(net, lines, toll_factor)
    for at in np.flatnonzero((free_time <= 0) & (free_time != time))[:1]:
        raise fault(net, lines[at][0], "the negative toll leaves the link no positive cost")
    b = b * np.divide(time, free_time, out=np.ones(len(b)), where=free_time > 0)

    ends = np.array([tails, heads], dtype=np.int64)
    pairs = _trips(trips, trip_facts, trip_lines)
    first_through = int(facts.get("FIRST THRU NODE", 1))
    zones = _zones(trips, pairs, facts.get("NUMBER OF ZONES"), ends)
    if zones[-1] > len(zones):
        zones, ends, first_through = _renumbered(zones, ends, first_through)
    demand, index = np.zeros((len(zones), len(zones))), {zone: at for at, zone in enumerate(zones)}
    for (origin, destination), (count, _) in pairs.items():
        demand[index[origin], index[destination]] = count
    tails, heads = ends - 1
    network = Network(tails, heads, capacity, free_time, b, power, demand, first_through - 1)

    if (closed := np.flatnonzero(network.closed)).size:
        cause = f"links of zero capacity are taken as closed ({closed.size} in all)"
        warn(str(fault(net, lines[closed[0]][0], cause)))
    if unserved := trips_without_route(network):
        pair = zones[unserved[0][0]], zones[unserved[0][1]]
        more = f", nor for {len(unserved) - 1} more pairs" if len(unserved) > 1 else ""
        cause = f"there is no route from zone {pair[0]} to zone {pair[1]}{more}"
        raise fault(trips, pairs[pair][1], f"{cause}. Add the links to {net}, or remove the trips")
    return network


def trips_without_route(network: Network) -> list[tuple[int, int]]:
    """The origins and destinations that have trips, and no open path between them."""
    zones, usable = np.arange(len(network.demand)), ~network.closed
    nodes = np.unique(np.concatenate([zones, network.tails, network.heads]))
    tails, heads = np.searchsorted(nodes, [network.tails[usable], network.heads[usable]])
    # Links leave a node that cannot be passed through from a copy of it, which none enters.
    exits = np.arange(nodes.size) + nodes.size * (nodes < network.first_through_node)
    graph = sp.csr_matrix((np.ones(tails.size), (exits[tails], heads)), (2 * nodes.size,) * 2)
    unserved = []
    for origin in np.flatnonzero(network.demand.any(axis=1)):
        missed = np.append(network.demand[origin] > 0, np.zeros(2 * nodes.size - zones.size, bool))
        missed[breadth_first_order(graph, exits[origin], return_predecessors=False)] = False
        unserved += [(int(origin), int(zone)) for zone in np.flatnonzero(missed) if zone != origin]
    return unserved


def _sections(path: str | Path) -> tuple[dict[str, float], Lines]:
    """The numbers in the metadata, and the other lines without their comments."""
    facts, body = {}, []
    for number, line in lines_of(path):
        line = line.partition("~")[0].strip()
        if tag := re.match(r"<(.*?)>\s*(\S*)", line):
            name = " ".join(tag[1].upper().replace("_", " ").split())
            if name.startswith(_NUMERIC_TAGS):
                facts[name] = plain_number(tag[2], path, number)
        elif line and not line.startswith("#"):
            body.append((number, line))
    return facts, body


def _cells(line: str) -> list[str]:
    return line.replace(";", " ").split()


def _links(path: str | Path, facts: dict[str, float], lines: Lines) -> np.ndarray:
    """The first seven columns."""
    links = []
    for number, line in lines:
        if len(cells := _cells(line)) < 7:
            wanted = "from, to, capacity, length, free-flow time, B and power"
            raise fault(path, number, f"a link needs {wanted}, but `{line}` has fewer")
        link = [plain_number(cell, path, number) for cell in cells[:7]]
        if min(link[:2]) < 1 or link[0] % 1 or link[1] % 1:
            raise fault(path, number, "nodes must be whole numbers from 1")
        if min(link) < 0:
            raise fault(path, number, "capacity, length, time, B and power must not be negative")
        links.append(link)
    stated = facts.get("NUMBER OF LINKS", len(links))
    if not links or stated != len(links):
        raise ModelError(f"{path} states {stated:g} links, but holds {len(links)}.")
    return np.transpose(links)


def _factor(name: str, given: float | None, facts: dict[str, float]) -> float | None:
    tag = name.replace("_", " ").upper()
    if given is not None:
        return checked_number(name, given)
    return checked_number(f"<{tag}>", facts[tag]) if tag in facts else None


def _tolls(path: str | Path, lines: Lines, factor: float | None) -> np.ndarray:
    """In units of time. Without a factor the column is not used, so it need not hold numbers."""
    cells = [(number, (_cells(line)[_TOLL_COLUMN:] or ["0"])[0]) for number, line in lines]
    if factor:
        return factor * np.array([plain_number(cell, path, number) for number, cell in cells])
    if factor is None and any(re.match(r"[^eE]*[1-9]", cell) for _, cell in cells):
        warn(
            f"{path} has tolls but no <TOLL FACTOR>, so they are left out. Pass `toll_factor`, "
            "the time that one unit of toll is worth, or 0 to ignore them."
        )
    return np.zeros(len(lines))


def _trips(
    path: str | Path, facts: dict[str, float], lines: Lines
) -> dict[tuple[int, int], tuple[float, int]]:
    """For each origin and destination, the trips and the line that gives them."""
    pairs: dict[tuple[int, int], tuple[float, int]] = defaultdict(lambda: (0.0, 0))
    origin = None

    def zone(text: str, number: int) -> int:
        if not text.strip().isdecimal() or not int(text):
            raise fault(
                path, number, f"`{text.strip()}` is not one of the zones, which count from 1"
            )
        return int(text)

    for number, line in lines:
        if line.lower().startswith("origin"):
            origin = zone(line[len("origin") :], number)
            continue
        for entry in filter(str.strip, line.split(";")):
            destination, colon, text = entry.partition(":")
            if origin is None or not colon:
                raise fault(path, number, "expected `Origin n`, then `destination : trips;`")
            count = plain_number(text.strip(), path, number)
            if count < 0:
                raise fault(path, number, f"{count:g} trips is a negative demand")
            pair = origin, zone(destination, number)
            pairs[pair] = pairs[pair][0] + count, number
    total = math.fsum(count for count, _ in pairs.values())
    stated = facts.get("TOTAL OD FLOW", total)
    if not total or not math.isclose(stated, total, rel_tol=_TOTAL_TOLERANCE):
        raise ModelError(f"{path} states {stated:g} trips in all, but holds {total:g}.")
    return pairs


def _zones(
    path: str | Path,
    pairs: dict[tuple[int, int], tuple[float, int]],
    stated: float | None,
    ends: np.ndarray,
) -> list[int]:
    """The zones' numbers in the files, in order."""
    named = sorted({zone for pair in pairs for zone in pair})
    count = int(min(ends.max(), np.unique(ends).size) if stated is None else stated)
    if named[-1] <= count:
        return list(range(1, count + 1))
    # Higher numbers are gaps in the numbering, unless there are too many or they are no nodes.
    strangers = np.setdiff1d([zone for zone in named if zone > count], ends).tolist()
    if strangers or len(named) > count:
        zone = (strangers or named)[-1]
        number = min(line for pair, (_, line) in pairs.items() if zone in pair)
        raise fault(path, number, f"`{zone}` is not one of the {count} zones")
    return named


def _renumbered(
    zones: list[int], ends: np.ndarray, first_through: int
) -> tuple[list[int], np.ndarray, int]:
    """Numbers without gaps: first the nodes that cannot be passed through, then the other zones.

    The former all count as zones, with no trips if the file gives them none.
    """
    nodes = np.union1d(ends, zones)
    leading = (nodes < first_through) | np.isin(nodes, zones)
    rank = np.argsort(np.argsort(~leading, kind="stable")) + 1
    terminals = int((nodes < first_through).sum())
    return nodes[leading].tolist(), rank[np.searchsorted(nodes, ends)], terminals + 1
