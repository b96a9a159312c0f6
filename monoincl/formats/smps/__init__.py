"""Two-stage linear programs in the SMPS format (Birge and others, 1987).

The core file holds one linear program, the time file splits it into stages, and the stoch file
says which of its numbers are random.
"""

import os
from pathlib import Path

from monoincl.errors import ModelError
from monoincl.formats.smps.core import read_core
from monoincl.formats.smps.instance import Instance, build
from monoincl.formats.smps.periods import read_periods
from monoincl.formats.smps.stoch import read_laws

__all__ = ["Instance", "read_smps"]

_COMPRESSED = ("", ".gz", ".bz2", ".xz")
_ENDINGS = {"time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc")}


def read_smps(
    core: str | Path, time: str | Path | None = None, stoch: str | Path | None = None
) -> Instance:
    """A two-stage instance. Files that are omitted are found beside the core file."""
    for name, path in (("core", core), ("time", time or ""), ("stoch", stoch or "")):
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"`{name}` must be the path of a file, but it is {path!r}.")
    program = read_core(Path(core))
    stages = read_periods(Path(time or _beside(Path(core), "time")), program)
    laws = read_laws(Path(stoch or _beside(Path(core), "stoch")), program, stages)
    return build(program, stages, laws)


def _beside(core: Path, kind: str) -> Path:
    stem = (core.with_suffix("") if core.suffix.lower() in _COMPRESSED else core).stem
    present = sorted(core.parent.iterdir(), key=lambda path: not path.name.startswith(stem))
    for wanted in (stem + ending + packed for packed in _COMPRESSED for ending in _ENDINGS[kind]):
        for path in present:
            if path.name.lower() == wanted.lower():
                return path
    raise ModelError(
        f"No {kind} file {stem}{_ENDINGS[kind][0]} lies beside {core}. Give its path as `{kind}`."
    )
