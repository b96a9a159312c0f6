"""SciPy's distributions as functions of uniform numbers, so that their draws can be stratified."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from monoincl.graph.laws import Inverse
from monoincl.numerics.inversion import ContinuousTable, DiscreteTable
from monoincl.numerics.matrices import Array

Shape = tuple[int, ...]


def inverse_of(source: Any, family: str, own_shape: Shape, shape: Shape) -> Inverse | None:
    """For draws of `shape`. None where SciPy has no quantile function that is quick enough."""
    size = int(np.prod(shape))
    with np.errstate(all="ignore"):
        if family in ("multivariate_normal", "multivariate_t"):
            return _elliptical(source, size, student=family == "multivariate_t")
        if (
            not hasattr(source, "support")
            or (quantiles := _Quantiles.of(source, own_shape)) is None
        ):
            return None
    sets = np.broadcast_to(np.arange(int(np.prod(own_shape))).reshape(own_shape), shape).ravel()
    return Inverse(size, partial(quantiles, sets=sets.copy()))


class _Quantiles:
    def __init__(self, exact: Callable[[Array], Array], table: Any, count: int) -> None:
        self._exact, self._table, self._count = exact, table, count

    @staticmethod
    def of(source: Any, shape: Shape) -> "_Quantiles | None":
        count, family = int(np.prod(shape)), getattr(source, "dist", source)
        name = "ppf" if hasattr(source, "ppf") else "icdf"
        quantile = partial(_by_column, getattr(source, name), shape)
        table: Any
        if hasattr(family, "xk"):
            steps = np.append(0.0, np.cumsum(family.pk))[:, None] * np.ones(count)
            middles = np.vstack([steps[1:2], steps[:-1] + steps[1:]]) / 2
            table = DiscreteTable(quantile(middles), steps)
        elif _is_discrete(source):
            table = DiscreteTable.on_lattice(
                quantile, partial(_by_column, source.cdf, shape), count
            )
        elif getattr(type(family), "_ppf", None) is stats.rv_continuous._ppf:
            # It would find each quantile as the root of a numerical integral.
            return None
        else:
            table = ContinuousTable(quantile, partial(_by_column, source.pdf, shape), count)
        usable = table is not None and np.isfinite(quantile(np.full((1, count), 0.5))).all()
        return _Quantiles(quantile, table, count) if usable else None

    def __call__(self, uniforms: Array, sets: Array) -> Array:
        draws = self._table(uniforms, sets)
        if np.isnan(draws.sum()):
            rows, columns = np.nonzero(np.isnan(draws))
            # The missing draws of each set of parameters are stacked in that set's column.
            order = np.argsort(sets[columns], kind="stable")
            rows, columns, owners = rows[order], columns[order], sets[columns[order]]
            depths = np.arange(owners.size) - np.searchsorted(owners, owners)
            asked = np.zeros((depths.max() + 1, self._count))
            asked[depths, owners] = uniforms[rows, columns]
            draws[rows, columns] = self._exact(asked)[depths, owners]
        return draws


def _is_discrete(source: Any) -> bool:
    if hasattr(source, "ppf"):
        return hasattr(source, "pmf")
    return bool(np.any(source.pmf(source.icdf(0.5)) > 0)) if hasattr(source, "pmf") else False


def _by_column(method: Callable[[Array], Array], shape: Shape, values: Array) -> Array:
    return np.asarray(method(values.reshape(-1, *shape)), dtype=float).reshape(values.shape)


def _elliptical(source: Any, size: int, *, student: bool) -> Inverse:
    """The best stratified coordinates go to the axes of largest variance."""
    center, matrix = (source.loc, source.shape) if student else (source.mean, source.cov)
    variances, axes = np.linalg.eigh(np.atleast_2d(matrix))
    root, copies = (axes * np.sqrt(np.maximum(variances, 0))).T[::-1].copy(), size // variances.size
    transform = partial(_elliptical_draws, np.ravel(center), root, source.df if student else None)
    return Inverse(copies * (variances.size + student), transform)


def _elliptical_draws(center: Array, root: Array, freedom: float | None, uniforms: Array) -> Array:
    each = uniforms.reshape(-1, center.size + (freedom is not None))
    shocks = special.ndtri(each[:, -center.size :]) @ root
    if freedom is not None:
        shocks /= np.sqrt(special.chdtri(freedom, each[:, :1]) / freedom)
    return (center + shocks).reshape(len(uniforms), -1)
