"""Features and a target."""

import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from monoincl import ModelError

from .cells import numbers, records
from .libsvm import read_libsvm
from .text import lines_of


def read_table(path: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """Features and the target, which is the last column of a CSV file. A header is optional."""
    header, rows = records(path)
    # An unnamed first column is the row index that pandas and R write.
    skipped = int(header is not None and not header[0])
    table = numbers([(number, cells[skipped:]) for number, cells in rows], path)
    if table.shape[1] < 2:
        raise ModelError(f"{path} has one column. Give the features first and the target last.")
    return table[:, :-1], table[:, -1]


def read_examples(path: str | Path) -> tuple[np.ndarray | sp.csr_array, np.ndarray]:
    """Features and labels from a LIBSVM file or a CSV table, whichever the file is."""
    sparse = any(re.match(r"[-+.\d]+\s+\w+:", line) for _, line in lines_of(path)[:100])
    return read_libsvm(path) if sparse else read_table(path)
