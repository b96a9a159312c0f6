"""The sections and records of a file in MPS layout, free or fixed."""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from monoincl.errors import ModelError
from monoincl.formats import text

Parsed = TypeVar("Parsed")

# The columns of the six fields in the fixed format, whose names may hold blanks.
_FIXED = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_GAPS = re.compile(r" .. .{8}  .{8}  .{12}   .{8}  .{12}")
# Fortran writes 1.5D+02.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_REFUSED = (
    *("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS", "ARCS"),
    *("NODES", "SIMPLE", "ROBUST", "PLINQUAD", "CHANCE", "ICC", "DISTRIB"),
)
_SET_NAMES = ("RHS", "RANGES", "BOUNDS")
# By the format's custom, a limit of this size is none.
_NO_LIMIT = 1e30


class Record(NamedTuple):
    path: Path
    line: int
    fields: list[str]

    def fault(self, cause: str) -> ModelError:
        error = text.fault(self.path, self.line, cause)
        vars(error)["line"] = self.line
        return error

    def expect(self, layout: str, *counts: int) -> None:
        if len(self.fields) not in counts:
            raise self.fault(f"expected {layout}, but found `{' '.join(self.fields)}`")

    def number(self, position: int) -> float:
        written = self.fields[position]
        value = float(written.lower().replace("d", "e")) if _NUMBER.fullmatch(written) else math.nan
        if not math.isfinite(value):
            raise self.fault(f"`{written}` is not a number such as 1234.5")
        return value

    def limit(self, position: int) -> float:
        spelled = self.fields[position].lstrip("+-").lower() in ("inf", "infinity")
        value = float(self.fields[position]) if spelled else self.number(position)
        return value if abs(value) < _NO_LIMIT else math.copysign(math.inf, value)


@dataclass(frozen=True)
class Section:
    header: Record
    records: list[Record] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.header.fields[0].upper()

    @property
    def options(self) -> list[str]:
        return [word.upper() for word in self.header.fields[1:]]


def parsed(path: Path, known: Collection[str], parse: Callable[[list[Section]], Parsed]) -> Parsed:
    """In the free format, or else in the fixed one. The attempt that gets further is reported."""
    lines = text.indented_lines_of(path)
    try:
        return parse(_sections(path, lines, known, str.split))
    except ModelError as free:
        try:
            return parse(_sections(path, lines, known, _fixed_fields))
        except ModelError as fixed:
            raise max(free, fixed, key=lambda error: getattr(error, "line", 0)) from None


def _sections(
    path: Path,
    lines: list[tuple[int, str]],
    known: Collection[str],
    split: Callable[[str], list[str]],
) -> list[Section]:
    sections: list[Section] = []
    for number, line in lines:
        if line.startswith("*") or line.lstrip().startswith("* "):
            continue
        words = line.split()
        word, count = words[0].upper(), len(words)
        # A record starts with a blank. Where its writer left that out, its length tells.
        heads = count == 1 or not line[0].isspace() and (count == 2 or word not in _SET_NAMES)
        if heads and word == "ENDATA":
            return sections
        if heads and word in known:
            sections.append(Section(Record(path, number, words)))
        elif heads and word in _REFUSED and not line[0].isspace():
            raise Record(path, number, words).fault(
                f"the section {word} is not supported. This file may hold {', '.join(known)}"
            )
        elif not sections:
            raise Record(path, number, words).fault(
                f"expected one of {', '.join(known)}, but found `{line.strip()[:40]}`"
            )
        else:
            sections[-1].records.append(Record(path, number, split(line)))
    raise Record(path, lines[-1][0], []).fault("the file ends without ENDATA, so it was cut off")


def _fixed_fields(line: str) -> list[str]:
    if not _GAPS.fullmatch(line.rstrip().ljust(_FIXED[-1][1])):
        return line.split()
    return [word for start, end in _FIXED if (word := line[start:end].strip())]
