"""Features and a target."""

import re
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from monoincl import ModelError

from .cells import Row, all_rows, is_number, numbers, records
from .libsvm import read_libsvm
from .text import fault, lines_of


def read_table(path: str | Path, target: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Features and the target from a CSV file. A header is optional.

    The target is the column named `target`, or else the last. If it holds two words, they become
    0 and 1 in alphabetical order.
    """
    header, rows = records(path)
    if target is None and all(not cells[-1] for _, cells in all_rows(path)[-len(rows) :]):
        _empty_last_column(path, header, rows)
    # An unnamed first column is the row index that pandas and R write.
    if header is not None and not header[0]:
        header, rows = header[1:], [(number, cells[1:]) for number, cells in rows]
    if len(rows[0][1]) < 2:
        raise ModelError(f"{path} has one column. Give the features first and the target last.")
    names = [name.casefold() for name in header or []]
    if target is not None and target.casefold() not in names:
        raise ModelError(f"{path} has no column `{target}`. Its header is: {header}.")
    at = len(rows[0][1]) - 1 if target is None else names.index(target.casefold())
    words = sorted({cells[at] for _, cells in rows})
    if len(words) == 2 and all(words) and not any(map(is_number, words)):
        for _, cells in rows:
            cells[at] = str(words.index(cells[at]))
    table = numbers(rows, header, path)
    return np.delete(table, at, axis=1), table[:, at]


def _empty_last_column(path: str | Path, header: list[str] | None, rows: list[Row]) -> None:
    """Only a header can tell a delimiter at the end of each line from a target that is lost."""
    if header is None or not any(cells[-1] for _, cells in rows):
        cause = "the last column, which is the target, is empty"
        raise fault(
            path, rows[0][0], f"{cause}. Fill it, or remove the delimiter that ends each line"
        )
    warnings.warn(f"{path} ends in an empty column, so the target is `{header[-1]}`.", stacklevel=3)


def read_examples(
    path: str | Path, target: str | None = None
) -> tuple[np.ndarray | sp.csr_array, np.ndarray]:
    """Features and labels from a LIBSVM file or a CSV table, whichever the file is."""
    sparse = any(re.match(r"[-+.\d]+\s+\w+:", line) for _, line in lines_of(path)[:100])
    return read_libsvm(path) if sparse else read_table(path, target)
