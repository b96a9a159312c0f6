"""The time file: which rows and columns belong to the second stage."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from monoincl.formats.smps.core import Core
from monoincl.formats.smps.records import Record, Section, parsed


class SecondStage(NamedTuple):
    rows: set[str]
    columns: set[str]


def read_periods(path: Path, core: Core) -> SecondStage:
    return parsed(path, ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"), partial(_split, core))


def _split(core: Core, sections: list[Section]) -> SecondStage:
    by_name = {section.name: section.records for section in sections}
    periods = by_name.get("PERIODS", [])
    if len(periods) != 2:
        raise [sections[0].header, *periods[:3]][-1].fault(
            f"the file has {len(periods)} stage{'s' * (len(periods) != 1)}, and only two-stage "
            "programs can be read"
        )
    if "COLUMNS" in by_name:
        names = [period.fields[-1] for period in periods]
        second = SecondStage(
            {core.row(each, 0) for each in by_name.get("ROWS", []) if _is_second(each, names)},
            {core.column(each, 0) for each in by_name["COLUMNS"] if _is_second(each, names)},
        )
    else:
        for period in periods:
            period.expect("a stage's first column, its first row and its name", 3)
            column, row = core.column(period, 0), core.row(period, 1)
        rows, columns = list(core.rows), list(core.columns)
        second = SecondStage(set(rows[rows.index(row) :]), set(columns[columns.index(column) :]))
    if not 0 < len(second.columns) < len(core.columns):
        raise periods[1].fault("each stage needs a column. List the stages in the core's order")
    for (kind, row, column), value in core.numbers.items():
        early = kind == "entry" and core.rows[row] != "N" and row not in second.rows
        if early and value and column in second.columns:
            raise periods[1].fault(f"the first-stage row `{row}` holds the later column `{column}`")
    return second


def _is_second(record: Record, names: list[str]) -> bool:
    record.expect("a name and its stage", 2)
    if record.fields[1] not in names:
        raise record.fault(f"`{record.fields[1]}` is not listed under PERIODS")
    return record.fields[1] == names[1]
