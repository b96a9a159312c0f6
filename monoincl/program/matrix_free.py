"""Norms and least slopes of linear maps that can only be applied.

Lanczos's method approaches an extreme eigenvalue from inside. From a random start, k steps miss it
by more than a share ε of the spectrum's width with probability at most
``1.648 √n exp(-(2k - 1) √ε)`` (Kuczyński and Woźniakowski). The estimates here are widened by ε.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from monoincl.graph.external import MatrixFree
from monoincl.graph.tape import Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

Map = Callable[[Array], Array]

_RISK = 1e-9
_NORM_STEPS, _SLOPE_STEPS = 80, 300
_MOST_COLUMNS, _MOST_ENTRIES = 10_000, 7_000_000


@dataclass(frozen=True)
class Operator:
    size: int
    apply: Map
    transposed: Map


def with_transpose(tape: Tape) -> Operator | None:
    """The linear part of an affine tape, unless some stage has no transpose."""
    kernels = [stage.kernel for stage in tape.stages]
    operators = [kernel.operator for kernel in kernels if isinstance(kernel, MatrixFree)]
    if len(operators) < len(kernels) or not all(map(_has_transpose, operators)):
        return None
    offset = tape(np.zeros(tape.width))

    def transposed(vector: Array) -> Array:
        adjoints: dict[int, Any] = {}
        wirings = [stage.inputs[0] for stage in tape.stages]
        for slot, wiring in reversed(list(enumerate([*wirings, tape.output], 1))):
            if wiring is not tape.output:
                vector = np.asarray(operators[slot - 1].rmatvec(adjoints[slot]), dtype=float)
            for source, link in wiring.links.items():
                adjoints[source] = adjoints.get(source, 0.0) + vector @ link.matrix
        return adjoints[0]

    return Operator(tape.width, _linear_part(tape, offset), transposed)


def _linear_part(tape: Tape, offset: Array) -> Map:
    # A long move keeps a large offset from drowning the difference.
    length = 1e6 * (1 + np.abs(offset).max())
    return lambda vector: (tape(length * vector) - offset) / length


def _has_transpose(operator: Any) -> bool:
    try:
        operator.rmatvec(np.zeros(operator.shape[0]))
    except (NotImplementedError, AttributeError):
        return False
    return True


def written_out(tape: Tape) -> Matrix | None:
    """The matrix of an affine tape, read off column by column, unless it is too large."""
    size, parts, count = tape.width, [], 0
    if size > _MOST_COLUMNS:
        return None
    apply = _linear_part(tape, tape(np.zeros(size)))
    for index in range(size):
        column = apply(np.eye(1, size, index)[0])
        rows = np.flatnonzero(column)
        parts.append((rows, np.full(rows.size, index), column[rows]))
        count += rows.size
        if count > _MOST_ENTRIES:
            return None
    return mx.from_entries(parts, (size, size))


def kernel_norm(operator: Any) -> float:
    """Of a SciPy ``LinearOperator``. Without a transpose, it is unknown and so infinite."""
    if not _has_transpose(operator):
        return np.inf
    return norm(Operator(operator.shape[1], operator.matvec, operator.rmatvec))


def norm(operator: Operator) -> float:
    size = operator.size
    _, largest = _ritz_range(lambda v: operator.transposed(operator.apply(v)), size, _NORM_STEPS)
    return float(np.sqrt(largest / (1 - _missed_share(size, _NORM_STEPS))))


def least_symmetric(operator: Operator, diagonal: Array) -> float:
    """The least eigenvalue of the symmetric part plus `diagonal`; 0 if its sign is in doubt."""
    size = operator.size

    def symmetric(vector: Array) -> Array:
        return (operator.apply(vector) + operator.transposed(vector)) / 2 + diagonal * vector

    least, largest = _ritz_range(symmetric, size, _SLOPE_STEPS)
    rounding, share = 1e-9 * norm(operator), _missed_share(size, _SLOPE_STEPS)
    if abs(least) < rounding:
        return 0.0
    return least if least < 0 else max(least - (largest - least) * share / (1 - 2 * share), 0.0)


def _missed_share(size: int, steps: int) -> float:
    return float(np.log(1.648 * np.sqrt(size) / _RISK) / (2 * steps - 1)) ** 2


def _ritz_range(symmetric: Map, size: int, steps: int) -> tuple[float, float]:
    vector = np.random.default_rng(0).standard_normal(size)
    vector, previous = vector / np.linalg.norm(vector), np.zeros(size)
    diagonal, beside = [], [0.0]
    for _ in range(steps):
        image = symmetric(vector) - beside[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if not beside[-1] > 1e-12 * max(np.abs(diagonal).max(), *beside):
            break
        previous, vector = vector, image / beside[-1]
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(values[0]), float(values[-1])
