"""The core file: one linear program in MPS format."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from monoincl.formats.smps.records import Record, Section, parsed

_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_INTEGERS = "integer variables are not supported. Relax them to bounds"
# The sides that each kind of bound sets: to this number, or else to the record's own.
BOUNDS: dict[str, dict[str, float | None]] = {
    "LO": {"lower": None},
    "UP": {"upper": None},
    "FX": {"lower": None, "upper": None},
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
}


class Place(NamedTuple):
    """Where a number stands. Its `kind` is "entry", "rhs", "range", "lower" or "upper"."""

    kind: str
    row: str = ""
    column: str = ""

    def __str__(self) -> str:
        names = self.column if self.kind == "entry" else self.kind, self.row or self.column
        return " ".join(names)


@dataclass
class Core:
    objective: str = ""
    maximizes: bool = False
    rows: dict[str, str] = field(default_factory=dict)  # the type of each: N, L, G or E
    columns: dict[str, None] = field(default_factory=dict)
    numbers: dict[Place, float] = field(default_factory=dict)
    set_names: dict[str, str] = field(default_factory=dict)  # by section

    def __getitem__(self, place: Place) -> float:
        return self.numbers.get(place, math.inf if place.kind == "upper" else 0.0)

    def row(self, record: Record, position: int) -> str:
        if record.fields[position] not in self.rows:
            raise record.fault(f"the core file has no row `{record.fields[position]}`")
        return record.fields[position]

    def column(self, record: Record, position: int) -> str:
        if record.fields[position] not in self.columns:
            raise record.fault(f"the core file has no column `{record.fields[position]}`")
        return record.fields[position]


def read_core(path: Path) -> Core:
    return parsed(path, _SECTIONS, _core)


def _core(sections: list[Section]) -> Core:
    core = Core()
    for section in sections:
        if section.name in ("NAME", "OBJSENSE", "OBJNAME"):
            _setting(core, section)
            continue
        read = {"ROWS": _row, "COLUMNS": _column, "BOUNDS": _bound}.get(section.name, _side)
        for record in section.records:
            read(core, record, section.name)
    if core.rows.get(core.objective) != "N" or not core.columns:
        raise sections[-1].header.fault("expected an objective row of type N, and some columns")
    return core


def _setting(core: Core, section: Section) -> None:
    if section.name == "NAME":
        for record in section.records:
            raise record.fault(f"expected ROWS, but found `{' '.join(record.fields)}`")
        return
    last = [section.header, *section.records][-1]
    word = last.fields[-1]
    if section.name == "OBJNAME":
        core.objective = word
    elif word.upper()[:3] in ("MIN", "MAX"):
        core.maximizes = word.upper().startswith("MAX")
    else:
        raise last.fault(f"the objective's sense must be MIN or MAX, and not `{word}`")


def _row(core: Core, record: Record, section: str) -> None:
    record.expect("a row's type and its name", 2)
    kind, name = record.fields[0].upper(), record.fields[1]
    if kind not in ("N", "L", "G", "E"):
        raise record.fault(f"a row's type must be N, L, G or E, and not `{kind}`")
    if name in core.rows:
        raise record.fault(f"the row `{name}` is declared twice")
    core.rows[name] = kind
    core.objective = core.objective or (name if kind == "N" else "")


def _column(core: Core, record: Record, section: str) -> None:
    if any(word.strip("'").upper() == "INTORG" for word in record.fields[2:]):
        raise record.fault(_INTEGERS)
    record.expect("a column, and one or two pairs of a row and a number", 3, 5)
    core.columns[record.fields[0]] = None
    for at in range(1, len(record.fields), 2):
        place = Place("entry", core.row(record, at), record.fields[0])
        _put(core, record, place, record.number(at + 1))


def _side(core: Core, record: Record, section: str) -> None:
    record.expect("a set's name, and one or two pairs of a row and a number", 2, 3, 4, 5)
    named = len(record.fields) % 2
    if _is_first_set(core, section, record.fields[0] if named else ""):
        for at in range(named, len(record.fields), 2):
            place = Place("rhs" if section == "RHS" else "range", core.row(record, at))
            _put(core, record, place, record.limit(at + 1))


def _bound(core: Core, record: Record, section: str) -> None:
    kind = record.fields[0].upper()
    if kind not in BOUNDS:
        integer = kind in ("BV", "LI", "UI", "SC")
        raise record.fault(_INTEGERS if integer else f"`{kind}` is not a kind of bound")
    valued = None in BOUNDS[kind].values()
    record.expect("a bound's kind, a set's name, a column and a number", *range(2 + valued, 5))
    named = len(record.fields) > 2 + valued
    if not _is_first_set(core, section, record.fields[1] if named else ""):
        return
    column = core.column(record, 1 + named)
    for side, fixed in BOUNDS[kind].items():
        core.numbers[Place(side, column=column)] = record.limit(-1) if fixed is None else fixed
    if core[Place("upper", column=column)] < 0:
        # By the format's custom, the default lower bound gives way.
        core.numbers.setdefault(Place("lower", column=column), -math.inf)
    if core[Place("lower", column=column)] > core[Place("upper", column=column)]:
        raise record.fault(f"the lower bound of `{column}` exceeds its upper bound")


def _is_first_set(core: Core, section: str, name: str) -> bool:
    """A file may hold alternative sets, of which the first counts."""
    first = core.set_names.setdefault(section, name.upper())
    return not name or not first or first == name.upper()


def _put(core: Core, record: Record, place: Place, value: float) -> None:
    if place in core.numbers:
        raise record.fault(f"`{place}` is given twice")
    core.numbers[place] = value
