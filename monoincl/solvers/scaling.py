"""A unit for each coordinate, found from the model alone, so that the user's units drop out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

_HINT_WEIGHT = 0.3
_LARGEST_DIRECT = 150


@dataclass(frozen=True)
class Scaling:
    """In the coordinates ``x / units`` the Jacobian has norm about 1, and the data has a
    `typical`, a `smallest` and a `largest` size."""

    units: Array
    typical: float
    smallest: float
    largest: float


def from_jacobian(
    absolute: Matrix, forces: Array, hints: Array, labels: Array, is_dual: Array
) -> Scaling:
    """Least squares on logarithms is blind to units. Ruiz's and then Pock and Chambolle's
    equilibration bound the norm. `forces` are the sizes of the terms that are not linear,
    `hints` are sizes of the point, and coordinates with one label get one unit."""
    both = (
        np.maximum(absolute, absolute.T) if mx.is_dense(absolute) else absolute.maximum(absolute.T)
    )
    units = np.exp(_group_means(_balance_logarithms(both, forces, hints, is_dual), labels))
    for _ in range(3):
        units = _divided(units, mx.row_maxima(mx.scale_both(both, units, units)), labels)
    return _measured(_divided(units, units * (both @ units), labels), forces, hints)


def from_probes(
    response: Callable[[Array], Array], forces: Array, hints: Array, labels: Array
) -> Scaling:
    """`response` gives each row's typical change under random moves of the given sizes."""
    scaling = Scaling(np.ones(forces.size), 1.0, 1.0, 1.0)
    for _ in range(4):
        units, size = scaling.units, scaling.typical
        rows = units * response(size * units) / size
        if rows.any():
            # A few probes leave each row's size rough, so only a clear outlier gets its own unit.
            middle = np.exp(np.log(rows[rows > 0]).mean())
            rows = np.where((rows > 0) & (np.abs(np.log(rows / middle)) > 1.2), rows, middle)
        scaling = _measured(_divided(units, 2 * rows, labels), forces, hints)
    return scaling


def _measured(units: Array, forces: Array, hints: Array) -> Scaling:
    units = np.clip(np.nan_to_num(units, nan=1.0), 1e-100, 1e100)
    sizes = np.concatenate([forces * units, hints / units])
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    if not sizes.size:
        return Scaling(units, 1.0, 1.0, 1.0)
    return Scaling(units, float(np.exp(np.log(sizes).mean())), sizes.min(), sizes.max())


def _group_means(values: Array, labels: Array) -> Array:
    return (np.bincount(labels, values) / np.bincount(labels))[labels]


def _divided(units: Array, norms: Array, labels: Array) -> Array:
    largest = np.zeros(labels.max() + 1)
    np.maximum.at(largest, labels, norms)
    return units / np.sqrt(np.where(largest > 0, largest, 1.0))[labels]


def _logarithms(values: Array) -> tuple[Array, Array]:
    present = (values > 0) & (values < np.inf)
    return present.astype(float), np.log(values, out=np.zeros_like(values), where=present)


def _balance_logarithms(both: Matrix, forces: Array, hints: Array, is_dual: Array) -> Array:
    """The a that, with some b, brings ``log J_ij + a_i + a_j``, ``log force_i + a_i + b`` and
    ``log hint_i - a_i + b`` closest to zero."""
    if mx.is_dense(both):
        pattern, logs = _logarithms(both)
    else:
        pattern, logs = both.copy(), both.copy()
        pattern.data, logs.data = _logarithms(both.data)
    pushed, force_logs = _logarithms(forces)
    hinted, hint_logs = (_HINT_WEIGHT * part for part in _logarithms(hints))
    border = pushed - hinted
    diagonal = np.append(pattern.sum(axis=1) + pushed + hinted, pushed.sum() + hinted.sum()) + 1e-9
    right = -np.append(
        logs.sum(axis=1) + force_logs - hint_logs, force_logs.sum() + hint_logs.sum()
    )

    def product(vector: Array) -> Array:
        a, b = vector[:-1], vector[-1]
        return diagonal * vector + np.append(pattern @ a + border * b, border @ a)

    size = right.size
    if size <= _LARGEST_DIRECT:
        system = np.block([[mx.dense(pattern), border[:, None]], [border, 0.0]]) + np.diag(diagonal)
        return np.linalg.solve(system, right)[:-1]
    # The overall scales are the modes that conjugate gradients finds last, so they come first.
    coarse = np.array(
        [np.append(~is_dual, 0), np.append(is_dual, 0), np.arange(size) == size - 1], float
    )
    images = np.array([product(mode) for mode in coarse])
    inverse = np.linalg.pinv(coarse @ images.T)

    def precondition(vector: Array) -> Array:
        return vector / diagonal + inverse @ (coarse @ vector) @ coarse

    start = inverse @ (coarse @ right) @ coarse
    system, helper = (LinearOperator((size, size), f, dtype=float) for f in (product, precondition))
    turns = int(np.clip(2e7 / (mx.stored(pattern) + 10 * size), 3, 100))
    return cg(system, right, start, rtol=0, atol=1e-3, maxiter=turns, M=helper)[0][:-1]
