"""Road networks in the TNTP format."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monoincl import ModelError

from .text import fault, lines_of, plain_number


class Network(NamedTuple):
    """Nodes count from 0. A link with flow v takes ``free_time (1 + b (v / capacity)^power)``."""

    tails: np.ndarray
    heads: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    demand: np.ndarray  # from each zone to each zone
    first_through_node: int = 0  # no path passes through a node below it


def read_tntp(net_path: str | Path, trips_path: str | Path) -> Network:
    """A road network and its demand, from ``*_net.tntp`` and ``*_trips.tntp``."""
    facts, lines = _tntp_sections(net_path)
    links = []
    for number, line in lines:
        cells = line.replace(";", " ").split()
        if len(cells) < 7:
            wanted = "from, to, capacity, length, free-flow time, B and power"
            raise fault(net_path, number, f"a link needs {wanted}, but `{line}` has fewer")
        link = [plain_number(cell, net_path, number) for cell in cells[:7]]
        if min(link[:2]) < 1 or link[0] % 1 or link[1] % 1:
            raise fault(net_path, number, "nodes must be whole numbers from 1")
        if min(link) < 0 or (link[2] == 0 and link[5] > 0):
            raise fault(net_path, number, "capacity must be positive, and the rest not negative")
        links.append(link)
    stated = facts.get("NUMBER OF LINKS", len(links))
    if not links or stated != len(links):
        raise ModelError(f"{net_path} states {stated:g} links, but holds {len(links)}.")
    tails, heads, capacity, _, free_time, b, power = np.transpose(links)
    demand = _read_trips(trips_path, int(facts.get("NUMBER OF ZONES", max(*tails, *heads))))
    first_through_node = int(facts.get("FIRST THRU NODE", 1)) - 1
    ends = tails.astype(int) - 1, heads.astype(int) - 1
    return Network(*ends, capacity, free_time, b, power, demand, first_through_node)


def _read_trips(path: str | Path, zones: int) -> np.ndarray:
    facts, lines = _tntp_sections(path)
    demand, origin = np.zeros((zones, zones)), None

    def zone(text: str, number: int) -> int:
        if not text.strip().isdecimal() or not 1 <= int(text) <= zones:
            raise fault(path, number, f"`{text.strip()}` is not one of the {zones} zones")
        return int(text) - 1

    for number, line in lines:
        if line.lower().startswith("origin"):
            origin = zone(line[len("origin") :], number)
            continue
        for entry in filter(str.strip, line.split(";")):
            destination, colon, text = entry.partition(":")
            if origin is None or not colon:
                raise fault(path, number, "expected `Origin n`, then `destination : trips;`")
            trips = plain_number(text.strip(), path, number)
            if trips < 0:
                raise fault(path, number, f"{trips:g} trips is a negative demand")
            demand[origin, zone(destination, number)] += trips
    stated = facts.get("TOTAL OD FLOW", demand.sum())
    if not demand.any() or not math.isclose(stated, demand.sum(), rel_tol=1e-3):
        raise ModelError(f"{path} states {stated:g} trips in all, but holds {demand.sum():g}.")
    return demand


def _tntp_sections(path: str | Path) -> tuple[dict[str, float], list[tuple[int, str]]]:
    """The numbers in the metadata, and the other lines without their comments."""
    facts, body = {}, []
    for number, line in lines_of(path):
        line = line.partition("~")[0].strip()
        if tag := re.match(r"<(.*?)>\s*(\S*)", line):
            name = " ".join(tag[1].upper().split())
            if name.startswith(("NUMBER OF", "FIRST THRU", "TOTAL OD")):
                facts[name] = plain_number(tag[2], path, number)
        elif line and not line.startswith("#"):
            body.append((number, line))
    return facts, body
