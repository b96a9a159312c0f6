"""A CSV file of prices over time."""

import re
import warnings
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from monoincl import ModelError

from .cells import Row, is_number, numbers, records, without
from .text import PLAIN_NUMBER, fault

_DATE_FORMATS = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
_DATE_FORMATS += ["%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%Y %m"]
_NAMES_OF_TIME = ("", "day", "time", "timestamp", "year", "index")
_NAME_OF_REMARKS = re.compile(r"(note|remark|comment|memo)s?", re.IGNORECASE)
# A missing price, or one with its currency, is a fault to report and no remark.
_SPOILED_PRICE = re.compile(
    r"#.*|(?i:n\W?[ad]\W?|nan|null|none)|\W*([A-Z]{1,3}\W*)?\d[\d.,' ]*(\W*[A-Z]{3})?\W*"
)


def read_prices(path: str | Path) -> tuple[list[str], np.ndarray]:
    """The assets' names, and their prices with the oldest row first.

    The CSV file has a column for each asset, and may have one of dates. A column of remarks is
    skipped, with a warning.
    """
    header, rows = records(path, remarks=True)
    if (dates := _date_column(header, rows)) is not None:
        order = _order_in_time([(number, cells[dates]) for number, cells in rows], path)
        rows = [(rows[at][0], without(rows[at][1], dates)) for at in order]
        header = header and without(header, dates)
    for at in reversed(range(len(rows[0][1]))):
        name = header[at] if header else ""
        if _holds_remarks(name, [cells[at] for _, cells in rows]):
            column = f"the column `{name}`" if name else "a column with no name"
            warnings.warn(f"{path}: {column} holds remarks, so it is skipped.", stacklevel=2)
            rows = [(number, without(cells, at)) for number, cells in rows]
            header = header and without(header, at)
    prices = numbers(rows, header, path)
    if len(prices) < 2 or not prices.size:
        raise ModelError(f"{path} has fewer than two rows of prices, so it gives no returns.")
    for row, column in np.argwhere(prices <= 0)[:1]:
        raise fault(path, rows[row][0], f"the price {prices[row, column]:g} is not positive")
    names = header or [f"asset {i + 1}" for i in range(prices.shape[1])]
    return names, prices


def _holds_remarks(name: str, cells: list[str]) -> bool:
    words = [cell for cell in set(cells) if not is_number(cell) and re.search(r"[^\W\d]", cell)]
    if _NAME_OF_REMARKS.fullmatch(name):
        return 2 * sum(map(is_number, cells)) < len(cells)
    if not words or any(map(is_number, cells)) or all(map(_SPOILED_PRICE.fullmatch, words)):
        return False
    return not any(all(_moment(cell, form) for cell in cells) for form in _DATE_FORMATS)


def _date_column(header: list[str] | None, rows: list[Row]) -> int | None:
    """The column that holds dates or counts the rows, if there is one."""
    for at, name in enumerate(header or []):
        if name.lower() == "date" or at == 0 and name.lower() in _NAMES_OF_TIME:
            return at
    if header and _NAME_OF_REMARKS.fullmatch(header[0]):
        return None
    first = [cells[0] for _, cells in rows]
    if all(re.fullmatch(r"(19|20)\d{6}|\d+\.\d+\.\d+", cell) for cell in first):
        return 0
    return None if any(map(is_number, first)) else 0


def _order_in_time(dates: list[tuple[int, str]], path: str | Path) -> np.ndarray:
    readings: list[list[Any]]
    if all(PLAIN_NUMBER.fullmatch(text) for _, text in dates):
        readings = [[float(text) for _, text in dates]]
    else:
        forms = [form for form in _DATE_FORMATS if _moment(dates[0][1], form)] or _DATE_FORMATS[:1]
        attempts = [[_moment(text, form) for _, text in dates] for form in forms]
        readings = [attempt for attempt in attempts if None not in attempt]
        if not readings:
            number, text = dates[max(attempt.index(None) for attempt in attempts)]
            raise fault(path, number, f"`{text}` is not a date like the others. Write 2024-01-31")
    orders = {tuple(np.argsort(reading, kind="stable")) for reading in readings}
    if len(orders) > 1:
        # Day or month first? The reading under which the file is sorted is the one meant.
        orders &= {tuple(range(len(dates))), tuple(reversed(range(len(dates))))}
    if len(orders) != 1:
        cause = f"`{dates[0][1]}` may have its day or its month first. Write 2024-01-31"
        raise fault(path, dates[0][0], cause)
    order = np.array(orders.pop())
    for earlier, later in zip(order[:-1], order[1:], strict=True):
        if readings[0][earlier] == readings[0][later]:
            raise fault(path, dates[later][0], f"`{dates[later][1]}` is repeated. Keep one row")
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
