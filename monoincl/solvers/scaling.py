"""A unit for each coordinate, found from the model alone, so that the user's units drop out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.balancing import balanced_logarithms
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.product import BlockResolvent

_OUTLIER, _NEGLIGIBLE = 1e5, 1e-7


@dataclass(frozen=True)
class Scaling:
    """In the coordinates ``x / units`` the Jacobian has norm about 1, and the data has a
    `typical`, a `smallest` and a `largest` size."""

    units: Array
    typical: float
    smallest: float
    largest: float


@dataclass(frozen=True)
class Data:
    """For each row, the size of the terms that are not linear, and a hint of the entry's size.

    An `idle` row is held by a bound, so its force may have no bearing on the answer.
    """

    forces: Array
    hints: Array
    idle: Array
    is_dual: Array

    def scaled(self, units: Array) -> Array:
        return np.array([self.forces * units, self.hints / units])

    def relevant(self, units: Array) -> Array:
        """A mask like `scaled`, without the tails of the data and the limits that are far off."""
        sizes = self.scaled(units)
        kept = (sizes > 0) & (sizes < np.inf)
        acting = kept & np.array([~self.idle, 0 * self.idle], dtype=bool)
        of_primal_size = np.array([self.is_dual, ~self.is_dual])
        for side in (of_primal_size, ~of_primal_size):
            if (acting & side).any():
                mark = np.quantile(sizes[acting & side], 0.9, method="higher")
                # Rounding error in the data acts too, but it sets no scale.
                real = sizes[0][(kept & side)[0] & (sizes[0] > 1e12 * mark)]
                mark = np.median(real) if real.size else mark
            elif (kept & side).any():
                mark = np.quantile(sizes[kept & side], 0.5, method="lower")
            else:
                continue
            kept &= ~side | ((sizes > mark / _OUTLIER) & (sizes < mark * _OUTLIER))
        return kept


def from_jacobian(absolute: Matrix, data: Data, resolvent: BlockResolvent) -> Scaling:
    """Least squares on logarithms is blind to units. Ruiz's and then Pock and Chambolle's
    equilibration bound the norm."""
    if isinstance(absolute, Factored):
        # Typical entries give the units, and the whole matrix then bounds the norm.
        units = from_jacobian(absolute.sample(), data, resolvent).units
        norms = units * np.maximum(absolute @ units, units @ absolute)
        return _measured(_divided(units, np.maximum(norms, 1.0), resolvent.shared_steps), data)
    dense, labels = mx.is_dense(absolute), resolvent.shared_steps
    both = np.maximum(absolute, absolute.T) if dense else absolute.maximum(absolute.T)
    both, whole = _with_rows_of(resolvent, both, data)
    labels = np.append(labels, labels.max() + 1 + np.arange(whole.idle.size - labels.size))
    units = _equilibrated(both, np.exp(_group_means(_fitted(both, whole), labels)), labels, 3)
    return _measured(_divided(units, units * (both @ units), labels)[: data.idle.size], data)


def from_probes(response: Callable[[Array], Array], data: Data, labels: Array) -> Scaling:
    """`response` gives each row's typical change under random moves of the given sizes."""
    scaling = Scaling(np.ones(labels.size), 1.0, 1.0, 1.0)
    for _ in range(4):
        units, size = scaling.units, scaling.typical
        rows = units * response(size * units) / size
        if rows.any():
            # A few probes leave each row's size rough, so only a clear outlier gets its own unit.
            middle = np.exp(np.log(rows[rows > 0]).mean())
            rows = np.where((rows > 0) & (np.abs(np.log(rows / middle)) > 1.2), rows, middle)
        scaling = _measured(_divided(units, 2 * rows, labels), data)
    return scaling


def _with_rows_of(resolvent: BlockResolvent, both: Matrix, data: Data) -> tuple[Matrix, Data]:
    """A hyperplane in ``T`` ties units together just as a dualized row would."""
    parts, levels, count = [], [], 0
    for at, part in resolvent.others:
        if part.groups.max() > 1 and (shape := part.polyhedron()) is not None:
            rows, columns, values = mx.entries(shape.rows)
            parts.append((rows + count, at[columns], np.abs(values)))
            levels.append(np.array([shape.offset, shape.dual_bounds[0] == 0]))
            count += shape.offset.size
    if not count:
        return both, data
    border, (offset, one_sided) = mx.from_entries(parts, (count, data.idle.size)), np.hstack(levels)
    if mx.is_dense(both):
        whole = np.block([[both, mx.dense(border).T], [mx.dense(border), np.zeros((count, count))]])
    else:
        whole = sp.block_array([[both, mx.sparse(border).T], [mx.sparse(border), None]]).tocsr()
    return whole, Data(
        np.append(data.forces, np.abs(offset)),
        np.append(data.hints, np.zeros(count)),
        np.append(data.idle, one_sided * offset > 0),
        np.append(data.is_dual, np.ones(count, dtype=bool)),
    )


def _fitted(both: Matrix, data: Data) -> Array:
    """Logarithms of units. Negligible entries and outlying data must not drag the fit along."""
    logs, misfit = balanced_logarithms(both, data.forces, data.hints, data.is_dual)
    if misfit > np.log(100):
        both = _without_negligible(both)
        logs = balanced_logarithms(both, data.forces, data.hints, data.is_dual)[0]
    kept = np.array([data.forces, data.hints]) > 0
    for _ in range(2):
        earlier, kept = kept, data.relevant(np.exp(logs))
        if np.count_nonzero(earlier != kept) <= 1e-2 * np.count_nonzero(kept):
            break
        logs = balanced_logarithms(both, data.forces * kept[0], data.hints * kept[1], data.is_dual)[
            0
        ]
    return logs + _tilt(data, logs, kept) * np.where(data.is_dual, 1, -1)


def _tilt(data: Data, logs: Array, kept: Array) -> float:
    """A curvature that is slight beside the costs does not set the size of the multipliers."""
    sizes, of_primal_size = data.scaled(np.exp(logs)), np.array([data.is_dual, ~data.is_dual])
    primal, dual = sizes[kept & of_primal_size], sizes[kept & ~of_primal_size]
    if not (data.is_dual.any() and primal.size and dual.size):
        return 0.0
    return max(np.log(dual).mean() - np.log(primal).mean() - np.log(10), 0.0) / 2


def _without_negligible(both: Matrix) -> Matrix:
    units = _equilibrated(both, np.ones(both.shape[0]), np.arange(both.shape[0]), 10)
    scaled, both = mx.scale_both(both, units, units), both.copy()
    if mx.is_dense(both):
        both[scaled < _NEGLIGIBLE] = 0.0
    else:
        both.data[scaled.data < _NEGLIGIBLE] = 0.0
    return both


def _equilibrated(both: Matrix, units: Array, labels: Array, rounds: int) -> Array:
    for _ in range(rounds):
        units = _divided(units, units * mx.row_maxima(both, units), labels)
    return units


def _measured(units: Array, data: Data) -> Scaling:
    units = np.clip(np.nan_to_num(units, nan=1.0), 1e-100, 1e100)
    sizes, relevant = data.scaled(units), data.relevant(units)
    if not relevant.any():
        return Scaling(units, 1.0, 1.0, 1.0)
    typical, sizes = np.exp(np.log(sizes[relevant]).mean()), sizes[(sizes > 0) & (sizes < np.inf)]
    return Scaling(units, float(typical), float(sizes.min()), float(sizes.max()))


def _group_means(values: Array, labels: Array) -> Array:
    return (np.bincount(labels, values) / np.bincount(labels))[labels]


def _divided(units: Array, norms: Array, labels: Array) -> Array:
    largest = np.zeros(labels.max() + 1)
    np.maximum.at(largest, labels, norms)
    return units / np.sqrt(np.where(largest > 0, largest, 1.0))[labels]
