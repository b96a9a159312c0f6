"""LIBSVM's sparse text format."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from monoincl import ModelError

from .text import fault, lines_of, plain_number


def read_libsvm(path: str | Path) -> tuple[sp.csr_array, np.ndarray]:
    """Sparse features and labels, from lines ``label index:value ...``."""
    labels, indices, values, ends = [], [], [], [0]
    for number, line in lines_of(path):
        if not (words := line.partition("#")[0].split()):
            continue
        label, *pairs = words
        labels.append(plain_number(label, path, number))
        for pair in pairs:
            index, colon, value = pair.partition(":")
            if index == "qid":
                continue
            if not colon or not index.isdecimal():
                raise fault(path, number, f"`{pair}` is not of the form index:value")
            indices.append(int(index))
            values.append(plain_number(value, path, number))
        if len(set(indices[ends[-1] :])) < len(indices) - ends[-1]:
            raise fault(path, number, "an index is repeated. Give each feature once")
        ends.append(len(indices))
    if not indices:
        raise ModelError(f"{path} holds no features. Give lines of `label index:value ...`.")
    columns = np.array(indices) - min(1, min(indices))
    return sp.csr_array((values, columns, ends)), np.array(labels)
