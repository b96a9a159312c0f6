"""A CSV file of prices over time."""

import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from monoincl import ModelError

from .cells import Row, is_number, numbers, records
from .text import PLAIN_NUMBER, fault

_DATE_FORMATS = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
_DATE_FORMATS += ["%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%Y %m"]


def read_prices(path: str | Path) -> tuple[list[str], np.ndarray]:
    """The assets' names, and their prices with the oldest row first.

    The CSV file has a column for each asset, after an optional column of dates.
    """
    header, rows = records(path)
    dated = not is_number(rows[0][1][0]) or _is_date_column(header, rows)
    if dated:
        order = _order_in_time([(number, cells[0]) for number, cells in rows], path)
        rows = [(rows[at][0], rows[at][1][1:]) for at in order]
    prices = numbers(rows, path)
    if len(prices) < 2 or not prices.size:
        raise ModelError(f"{path} has fewer than two rows of prices, so it gives no returns.")
    for row, column in np.argwhere(prices <= 0)[:1]:
        raise fault(path, rows[row][0], f"the price {prices[row, column]:g} is not positive")
    names = header[dated:] if header else [f"asset {i + 1}" for i in range(prices.shape[1])]
    return names, prices


def _is_date_column(header: list[str] | None, rows: list[Row]) -> bool:
    """Whether a first column that looks like numbers holds dates or counts the rows."""
    if header and header[0].lower() in ("", "date", "day", "time", "timestamp", "year", "index"):
        return True
    pattern = r"(19|20)\d{6}|\d+\.\d+\.\d+"
    return all(re.fullmatch(pattern, cells[0]) for _, cells in rows)


def _order_in_time(dates: list[tuple[int, str]], path: str | Path) -> np.ndarray:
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
