"""Readers for the models' data: LIBSVM, CSV tables, CSV prices and TNTP road networks.

A file may be compressed, and saved as Windows or a spreadsheet saves it. What cannot be read
without a guess raises a ``ModelError`` that names the file, the line and the cause.
"""

import bz2
import codecs
import csv
import gzip
import lzma
import math
import re
import unicodedata
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from monoincl import ModelError

_COMPRESSIONS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMBER_LIKE = re.compile(r"[+-]?[\d.,' ]*\d[\d.,]*([eE][+-]?\d+)?")
_DATE_FORMATS = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
_DATE_FORMATS += ["%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%Y %m"]

Row = tuple[int, list[str]]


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


def read_libsvm(path: str | Path) -> tuple[sp.csr_array, np.ndarray]:
    """Sparse features and labels, from lines ``label index:value ...``."""
    labels, indices, values, ends = [], [], [], [0]
    for number, line in _lines(path):
        label, *pairs = line.partition("#")[0].split() or [None]
        if label is None:
            continue
        labels.append(_plain_number(label, path, number))
        for pair in pairs:
            index, colon, value = pair.partition(":")
            if index == "qid":
                continue
            if not colon or not index.isdecimal():
                raise _fault(path, number, f"`{pair}` is not of the form index:value")
            indices.append(int(index))
            values.append(_plain_number(value, path, number))
        if len(set(indices[ends[-1] :])) < len(indices) - ends[-1]:
            raise _fault(path, number, "an index is repeated. Give each feature once")
        ends.append(len(indices))
    if not indices:
        raise ModelError(f"{path} holds no features. Give lines of `label index:value ...`.")
    columns = np.array(indices) - min(1, min(indices))
    return sp.csr_array((values, columns, ends)), np.array(labels)


def read_table(path: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """Features and the target, which is the last column of a CSV file. A header is optional."""
    header, rows = _records(path)
    # An unnamed first column is the row index that pandas and R write.
    skipped = int(header is not None and not header[0])
    table = _numbers([(number, cells[skipped:]) for number, cells in rows], path)
    if table.shape[1] < 2:
        raise ModelError(f"{path} has one column. Give the features first and the target last.")
    return table[:, :-1], table[:, -1]


def read_examples(path: str | Path) -> tuple[np.ndarray | sp.csr_array, np.ndarray]:
    """Features and labels from a LIBSVM file or a CSV table, whichever the file is."""
    sparse = any(re.match(r"[-+.\d]+\s+\w+:", line) for _, line in _lines(path)[:100])
    return read_libsvm(path) if sparse else read_table(path)


def read_prices(path: str | Path) -> tuple[list[str], np.ndarray]:
    """The assets' names, and their prices with the oldest row first.

    The CSV file has a column for each asset, after an optional column of dates.
    """
    header, rows = _records(path)
    dated = not _is_number(rows[0][1][0]) or _is_date_column(header, rows)
    if dated:
        order = _order_in_time([(number, cells[0]) for number, cells in rows], path)
        rows = [(rows[at][0], rows[at][1][1:]) for at in order]
    prices = _numbers(rows, path)
    if len(prices) < 2 or not prices.size:
        raise ModelError(f"{path} has fewer than two rows of prices, so it gives no returns.")
    for row, column in np.argwhere(prices <= 0)[:1]:
        raise _fault(path, rows[row][0], f"the price {prices[row, column]:g} is not positive")
    names = header[dated:] if header else [f"asset {i + 1}" for i in range(prices.shape[1])]
    return names, prices


def read_tntp(net_path: str | Path, trips_path: str | Path) -> Network:
    """A road network and its demand, from ``*_net.tntp`` and ``*_trips.tntp``."""
    facts, lines = _tntp_sections(net_path)
    links = []
    for number, line in lines:
        cells = line.replace(";", " ").split()
        if len(cells) < 7:
            wanted = "from, to, capacity, length, free-flow time, B and power"
            raise _fault(net_path, number, f"a link needs {wanted}, but `{line}` has fewer")
        link = [_plain_number(cell, net_path, number) for cell in cells[:7]]
        if min(link[:2]) < 1 or link[0] % 1 or link[1] % 1:
            raise _fault(net_path, number, "nodes must be whole numbers from 1")
        if min(link) < 0 or (link[2] == 0 and link[5] > 0):
            raise _fault(net_path, number, "capacity must be positive, and the rest not negative")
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
            raise _fault(path, number, f"`{text.strip()}` is not one of the {zones} zones")
        return int(text) - 1

    for number, line in lines:
        if line.lower().startswith("origin"):
            origin = zone(line[len("origin") :], number)
            continue
        for entry in filter(str.strip, line.split(";")):
            destination, colon, text = entry.partition(":")
            if origin is None or not colon:
                raise _fault(path, number, "expected `Origin n`, then `destination : trips;`")
            trips = _plain_number(text.strip(), path, number)
            if trips < 0:
                raise _fault(path, number, f"{trips:g} trips is a negative demand")
            demand[origin, zone(destination, number)] += trips
    stated = facts.get("TOTAL OD FLOW", demand.sum())
    if not demand.any() or not math.isclose(stated, demand.sum(), rel_tol=1e-3):
        raise ModelError(f"{path} states {stated:g} trips in all, but holds {demand.sum():g}.")
    return demand


def _tntp_sections(path: str | Path) -> tuple[dict[str, float], list[tuple[int, str]]]:
    """The numbers in the metadata, and the other lines without their comments."""
    facts, body = {}, []
    for number, line in _lines(path):
        line = line.partition("~")[0].strip()
        if tag := re.match(r"<(.*?)>\s*(\S*)", line):
            name = " ".join(tag[1].upper().split())
            if name.startswith(("NUMBER OF", "FIRST THRU", "TOTAL OD")):
                facts[name] = _plain_number(tag[2], path, number)
        elif line and not line.startswith("#"):
            body.append((number, line))
    return facts, body


def _fault(path: str | Path, number: int, cause: str) -> ModelError:
    return ModelError(f"{path}, line {number}: {cause}.")


def _text(path: str | Path) -> str:
    try:
        raw = Path(path).read_bytes()
        for magic, module in _COMPRESSIONS.items():
            if raw.startswith(magic):
                raw = module.decompress(raw)
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ModelError(f"{path} is a workbook or an archive. Save the table as CSV.")
        for mark, encoding in _MARKS.items():
            if raw.startswith(mark):
                return raw.decode(encoding)
        if b"\0" in raw[:2]:
            return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    except (OSError, EOFError, lzma.LZMAError, UnicodeDecodeError) as error:
        raise ModelError(f"{path} cannot be read: {error}.") from None
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits, so a wrong guess can only misspell a name.
        return raw.decode("cp1252", errors="replace")


def _lines(path: str | Path) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    text = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", _text(path)))
    lines = enumerate(re.split(r"\r*\n|\r", text.replace("\u2212", "-")), start=1)
    return [(number, line.strip(" ")) for number, line in lines if line.strip()]


def _plain_number(text: str, path: str | Path, number: int) -> float:
    if not _PLAIN_NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        cause = f"`{text}` is not a number such as 1234.5" if text else "a value is missing"
        raise _fault(path, number, f"{cause}. Correct it, or remove the row")
    return float(text)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell))


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _records(path: str | Path) -> tuple[list[str] | None, list[Row]]:
    """The header if there is one, and the rows of data."""
    lines = [(number, line) for number, line in _lines(path) if not line.startswith("#")]
    # A comma comes late in this order, because it may be a decimal mark.
    middle = [line for _, line in lines[len(lines) // 2 :][:20]]
    counts = {mark: sum(len(_split(line, mark)) > 1 for line in middle) for mark in "\t;|, "}
    delimiter = next((mark for mark in counts if 2 * counts[mark] > len(middle)), ",")
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    used = [[at for at, cell in enumerate(cells) if cell] for _, cells in rows]
    if not any(_is_number(cell) for _, cells in rows for cell in cells):
        raise ModelError(f"{path} holds no numbers. Give a CSV file with one row an observation.")
    width = Counter(places[-1] + 1 for places in reversed(used)).most_common(1)[0][0]

    # Titles and the header stand above the first row that is wide and mostly numbers.
    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        return 2 * len(filled) > min(width, 4) and 2 * sum(map(_is_number, filled)) >= len(filled)

    first = next((at for at, (_, cells) in enumerate(rows) if is_data(cells)), 0)
    # pandas numbers the columns that have no names.
    numbered = ([str(i) for i in range(width)], ["", *map(str, range(width - 1))])
    if width > 2 and first == 0 and rows[0][1] in numbered:
        first = 1
    header = None
    if first and used[first - 1][-1] + 1 >= width:
        width = used[first - 1][-1] + 1
        header = rows[first - 1][1][:width]
    margin = min(places[0] for places in used[first:])
    data = []
    for number, cells in rows[first:]:
        if any(cells[width:]):
            raise _fault(path, number, f"it has more than the {width} columns of the other rows")
        if cells[:width] != header:
            data.append((number, (cells + [""] * width)[margin:width]))
    return header and header[margin:], data


def _numbers(rows: list[Row], path: str | Path) -> np.ndarray:
    """The cells as numbers, with the one decimal mark that the whole file supports."""
    marked = [(n, cell) for n, cells in rows for cell in cells if "," in cell and _is_number(cell)]
    decimal, grouping = ".", ","
    if marked:
        cells = [cell for _, row in rows for cell in row if _is_number(cell)]
        fits = [all(map(_spelling(*marks).fullmatch, cells)) for marks in (".,", ",.")]
        if fits[0] == fits[1]:
            cause = "may have a decimal comma or a thousands separator"
            raise _fault(path, marked[0][0], f"`{marked[0][1]}` {cause}. Write 1234.5 throughout")
        decimal, grouping = ".," if fits[0] else ",."
    spelling, plain = _spelling(decimal, grouping), str.maketrans(decimal, ".", grouping + "' ")

    def convert(cell: str, number: int) -> float:
        text = cell.translate(plain) if spelling.fullmatch(cell) else cell
        return _plain_number(text, path, number)

    return np.array([[convert(cell, number) for cell in cells] for number, cells in rows])


def _spelling(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"([1-9]\d{{0,2}}([{grouping}' ]\d{{3}})+|\d*)"
    return re.compile(rf"[+-]?{whole}([{decimal}]\d*)?([eE][+-]?\d+)?")


def _is_date_column(header: list[str] | None, rows: list[Row]) -> bool:
    """Whether a first column that looks like numbers holds dates or counts the rows."""
    if header and header[0].lower() in ("", "date", "day", "time", "timestamp", "year", "index"):
        return True
    pattern = r"(19|20)\d{6}|\d+\.\d+\.\d+"
    return all(re.fullmatch(pattern, cells[0]) for _, cells in rows)


def _order_in_time(dates: list[tuple[int, str]], path: str | Path) -> np.ndarray:
    if all(_PLAIN_NUMBER.fullmatch(text) for _, text in dates):
        readings = [[float(text) for _, text in dates]]
    else:
        forms = [form for form in _DATE_FORMATS if _moment(dates[0][1], form)] or _DATE_FORMATS[:1]
        attempts = [[_moment(text, form) for _, text in dates] for form in forms]
        readings = [attempt for attempt in attempts if None not in attempt]
        if not readings:
            number, text = dates[max(attempt.index(None) for attempt in attempts)]
            raise _fault(path, number, f"`{text}` is not a date like the others. Write 2024-01-31")
    orders = {tuple(np.argsort(reading, kind="stable")) for reading in readings}
    if len(orders) > 1:
        # Day or month first? The reading under which the file is sorted is the one meant.
        orders &= {tuple(range(len(dates))), tuple(reversed(range(len(dates))))}
    if len(orders) != 1:
        cause = f"`{dates[0][1]}` may have its day or its month first. Write 2024-01-31"
        raise _fault(path, dates[0][0], cause)
    order = np.array(orders.pop())
    for earlier, later in zip(order[:-1], order[1:], strict=True):
        if readings[0][earlier] == readings[0][later]:
            raise _fault(path, dates[later][0], f"`{dates[later][1]}` is repeated. Keep one row")
    return order


def _moment(text: str, form: str) -> datetime | None:
    clock = re.search(r"[T ]\s*(\d+):(\d+):?(\d*)\S*\s*([AP]M)?.*", text)
    date = text[: clock.start()] if clock else text
    try:
        day = datetime.strptime(re.sub(r"[-/., ]+", " ", date).strip(), form)
    except ValueError:
        return None
    if clock is None:
        return day
    hours = int(clock[1]) if not clock[4] else int(clock[1]) % 12 + 12 * (clock[4] == "PM")
    return day + timedelta(hours=hours, minutes=int(clock[2]), seconds=int(clock[3] or 0))
