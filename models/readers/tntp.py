"""Road networks in the TNTP format, which ``mi.formats`` reads."""

from pathlib import Path

from monoincl import formats
from monoincl.formats import Network

__all__ = ["Network", "read_tntp"]


def read_tntp(net_path: str | Path, trips_path: str | Path, **factors: float | None) -> Network:
    """A road network and its demand, as from ``mi.formats.read_tntp``."""
    return formats.read_tntp(net_path, trips_path, **factors)
