"""The header and the numbers of a CSV file, whatever its delimiter and decimal mark."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np

from monoincl import ModelError

from .text import fault, lines_of, plain_number

_NUMBER_LIKE = re.compile(r"[+-]?[\d.,' ]*\d[\d.,]*([eE][+-]?\d+)?")
# A spreadsheet's errors, such as #N/A, begin like a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|NV|#+\s*[,;\t])")
Row = tuple[int, list[str]]


def all_rows(path: str | Path) -> list[Row]:
    """The cells of every line that is neither empty nor a comment."""
    lines = [(number, line) for number, line in lines_of(path) if not _COMMENT.match(line)]
    # A comma comes late in this order, because it may be a decimal mark.
    middle = [line for _, line in lines[len(lines) // 2 :][:20]]
    counts = {mark: sum(len(_split(line, mark)) > 1 for line in middle) for mark in "\t;|, "}
    delimiter = next((mark for mark in counts if 2 * counts[mark] > len(middle)), ",")
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    return [(number, cells) for number, cells in rows if any(cells)]


def records(path: str | Path, *, remarks: bool = False) -> tuple[list[str] | None, list[Row]]:
    """The header if there is one, and the rows of data.

    With `remarks`, text to the right of the table makes further columns, which have no name.
    """
    rows = all_rows(path)
    used = [[at for at, cell in enumerate(cells) if cell] for _, cells in rows]
    if not any(is_number(cell) for _, cells in rows for cell in cells):
        raise ModelError(f"{path} holds no numbers. Give a CSV file with one row an observation.")
    width = Counter(places[-1] + 1 for places in reversed(used)).most_common(1)[0][0]

    late = rows[len(rows) // 2 :][:20]
    numeric = {at for _, cells in late for at, cell in enumerate(cells) if is_number(cell)}

    # Titles and the header stand above the first row that is wide, and mostly numbers where
    # later rows have them.
    def is_data(cells: list[str]) -> bool:
        filled = {at: is_number(cell) for at, cell in enumerate(cells) if cell}
        judged = [number for at, number in filled.items() if number or at in numeric]
        return 2 * len(filled) > min(width, 4) and 2 * sum(judged) >= max(len(judged), 1)

    first = next((at for at, (_, cells) in enumerate(rows) if is_data(cells)), 0)
    # pandas numbers the columns that have no names.
    numbered = ([str(i) for i in range(width)], ["", *map(str, range(width - 1))])
    if width > 2 and first == 0 and rows[0][1] in numbered:
        first = 1
    header = None
    # Of the wide rows above the data, the most varied holds the names. Others hold units.
    needed = min(width, max(numeric, default=width) + 1) if remarks else width
    if wide := [at for at in range(first) if used[at][-1] + 1 >= needed]:
        at = max(wide, key=lambda at: len(set(rows[at][1]) - {""}))
        width = used[at][-1] + 1
        header = rows[at][1][:width]
        first = next((k for k in range(at + 1, first) if any(map(is_number, rows[k][1]))), first)
    margin = min(places[0] for places in used[first:])
    margin = min([margin, *(at for at, name in enumerate(header or []) if name)])
    end = max(width, *(places[-1] + 1 for places in used[first:]))
    data = []
    for number, cells in rows[first:]:
        if any(map(is_number, cells[width:]) if remarks else cells[width:]):
            raise fault(path, number, f"it has more than the {width} columns of the other rows")
        if cells[:width] != header:
            data.append((number, (cells + [""] * end)[margin:end]))
    return header and (header + [""] * end)[margin:end], data


def numbers(rows: list[Row], names: list[str] | None, path: str | Path) -> np.ndarray:
    """The cells as numbers, with the one decimal mark that the whole file supports."""
    for at, column in enumerate(zip(*(cells for _, cells in rows), strict=True)):
        if not any(map(is_number, column)):
            found = f"text such as `{max(column)}`" if any(column) else "nothing"
            name = f"the column `{names[at]}`" if names else "a column"
            raise fault(path, rows[0][0], f"{name} holds {found}. Remove it, or make it numbers")
    marked = [(n, cell) for n, cells in rows for cell in cells if "," in cell and is_number(cell)]
    decimal, grouping = ".", ","
    if marked:
        cells = [cell for _, row in rows for cell in row if is_number(cell)]
        fits = [all(map(_spelling(*marks).fullmatch, cells)) for marks in (".,", ",.")]
        if fits[0] == fits[1]:
            cause = "may have a decimal comma or a thousands separator"
            raise fault(path, marked[0][0], f"`{marked[0][1]}` {cause}. Write 1234.5 throughout")
        decimal, grouping = ".," if fits[0] else ",."
    spelling, plain = _spelling(decimal, grouping), str.maketrans(decimal, ".", grouping + "' ")

    def convert(cell: str, number: int) -> float:
        text = cell.translate(plain) if spelling.fullmatch(cell) else cell
        return plain_number(text, path, number)

    return np.array([[convert(cell, number) for cell in cells] for number, cells in rows])


def without(cells: list[str], column: int) -> list[str]:
    return cells[:column] + cells[column + 1 :]


def is_number(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell))


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _spelling(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"([1-9]\d{{0,2}}([{grouping}' ]\d{{3}})+|\d*)"
    return re.compile(rf"[+-]?{whole}([{decimal}]\d*)?([eE][+-]?\d+)?")
