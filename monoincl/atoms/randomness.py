"""Random quantities: from distributions, samplers and tables."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.distributions import Distribution, Shape, is_distribution, is_scipy_method
from monoincl.atoms.samplers import Sampler, shapes_of, zeros_of
from monoincl.bridge.extensions import RandomLeaf
from monoincl.errors import ModelError, check_function, checked_flag
from monoincl.graph.laws import SamplerLaw, TableLaw, real_array, real_matrix
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix


class Random(RandomLeaf):
    """A random quantity, with the shape of one draw. Used twice, it is the same draw twice.

    `source` is a SciPy distribution, or a sampler ``(rng, n) -> array (n, *shape)``. A scalar
    distribution with a `shape` fills it with independent entries. `nonneg` declares the sign for
    CVXPY's curvature rules, where the support does not show it.
    """

    def __init__(
        self,
        source: Any,
        shape: int | Shape | None = None,
        *,
        name: str | None = None,
        nonneg: bool | None = None,
    ) -> None:
        wanted, sign = None if shape is None else _as_shape(shape), 0
        if name is not None and not isinstance(name, str):
            raise ModelError(f"`name` must be a string, but it is {name!r}.")
        if is_distribution(source):
            source = Distribution(source, wanted, name)
            name, sign = source.name, _sign(source.least, source.most)
        elif is_scipy_method(source):
            raise ModelError(
                f"`source` is a distribution's method `{source.__name__}`. Give the distribution "
                "itself, as in mi.Random(st.norm(0, 1))."
            )
        elif callable(source):
            check_function("source", source, "rng", "n")
            name = name or _name_of(source)
        elif isinstance(source, list | tuple) and any(map(is_distribution, source)):
            raise ModelError(
                "`source` must be one distribution. Give it arrays as parameters, or join several "
                "with cp.hstack([mi.Random(each) for each in source])."
            )
        else:
            raise ModelError(
                "`source` must be a SciPy distribution or a sampler (rng, n), but it is of type "
                f"{type(source).__name__}. For a table of data, use mi.empirical."
            )
        (found,) = shapes_of(source, name, joint=False)
        if wanted not in (None, found):
            raise ModelError(
                f"The sampler of `{name}` gives draws of shape {found}, but shape={wanted} was "
                "stated. It must return an array of shape (n, *shape)."
            )
        if nonneg is not None:
            sign = int(checked_flag("nonneg", nonneg))
        law = SamplerLaw(name, [found], source, nonneg=bool(nonneg))
        law.zeros = 0 if isinstance(source, Distribution) else zeros_of(source, joint=False)
        super().__init__(law, 0, name, sign)


def joint(
    sampler: Sampler,
    *,
    names: Sequence[str] | None = None,
    nonneg: bool | Sequence[bool] = False,
) -> tuple[RandomLeaf, ...]:
    """Dependent quantities, from a sampler ``(rng, n)`` that returns a tuple of arrays.

    `nonneg` declares the sign of all of them, or of each.
    """
    check_function("sampler", sampler, "rng", "n")
    name = _name_of(sampler)
    shapes, zeros = shapes_of(sampler, name, joint=True), zeros_of(sampler, joint=True)
    names = _names(names, [f"{name}[{index}]" for index in range(len(shapes))])
    flags = list(nonneg) if isinstance(nonneg, list | tuple) else [nonneg] * len(shapes)
    if len(flags) != len(shapes):
        raise ModelError(f"`nonneg` must be one flag, or one for each of {len(shapes)} arrays.")
    signs = [int(checked_flag("nonneg", flag)) for flag in flags]
    if any(signs):
        sampler = _SignChecked(sampler, {i: names[i] for i, sign in enumerate(signs) if sign})
    law = SamplerLaw(name, shapes, sampler, joint=True)
    law.zeros = zeros
    return tuple(RandomLeaf(law, i, names[i], sign) for i, sign in enumerate(signs))


class _SignChecked:
    """A joint sampler that is held to its declared signs, on which convexity may rest."""

    def __init__(self, sampler: Sampler, nonneg: dict[int, str]) -> None:
        self.sampler, self.nonneg = sampler, nonneg

    def __call__(self, rng: np.random.Generator, count: int) -> Any:
        drawn = self.sampler(rng, count)
        for index, array in enumerate(drawn):
            if index in self.nonneg and (least := np.min(array)) < 0:
                raise ModelError(
                    f"`{self.nonneg[index]}` is declared nonneg, but its sampler drew {least:g}. "
                    "Clip the draws, or drop the declaration."
                )
        return drawn


def empirical(*arrays: Any, weights: Any = None, names: Sequence[str] | None = None) -> Any:
    """One row of each array, drawn together: one quantity for one array, else a tuple.

    Expectations over it are finite sums, and are solved exactly. `weights` need not sum to one.
    """
    names = _names(names, [_table_name(array, i, len(arrays)) for i, array in enumerate(arrays)])
    tables = [_table(array, name) for array, name in zip(arrays, names, strict=True)]
    if not tables or any(not table.ndim or not np.prod(table.shape) for table in tables):
        raise ModelError("The data of mi.empirical is empty. Give arrays with one row a scenario.")
    lengths = [table.shape[0] for table in tables]
    if len(set(lengths)) > 1:
        counted = ", ".join(
            f"`{n}` has {rows} rows" for n, rows in zip(names, lengths, strict=True)
        )
        raise ModelError(
            f"The arrays of mi.empirical have unequal lengths: {counted}. The first axis of each "
            "must count the rows."
        )
    _check_row_order([*arrays, weights])
    shares, shapes = _probabilities(weights, lengths[0]), [table.shape[1:] for table in tables]
    tables = [t.reshape(lengths[0], -1) if mx.is_dense(t) else t for t in tables]
    if not shares.all():
        tables, shares = [table[np.flatnonzero(shares)] for table in tables], shares[shares > 0]
    law = TableLaw(", ".join(names), shapes, tables, shares)
    leaves = tuple(
        RandomLeaf(law, index, names[index], _sign(table.min(), table.max()))
        for index, table in enumerate(tables)
    )
    return leaves[0] if len(leaves) == 1 else leaves


def _table(data: Any, name: str) -> Matrix:
    subject = f"`{name}` in mi.empirical"
    if isinstance(data, cp.Expression):
        raise ModelError(f"{subject} is a CVXPY expression. Give an array of numbers.")
    if is_distribution(data) and not hasattr(data, "iloc") or callable(data):
        raise ModelError(f"{subject} is not data. For a distribution or a sampler, use mi.Random.")
    if isinstance(data, tuple) and len({getattr(part, "shape", None) for part in data}) > 1:
        raise ModelError(f"{subject} is a tuple of arrays. Pass them as separate arguments.")
    try:
        return real_matrix(data, subject)
    except ModelError:
        # A data frame's owner knows its columns by name.
        for column, entries in data.items() if hasattr(data, "columns") else ():
            real_array(entries, f"The column `{column}` of {subject}")
        raise


def _check_row_order(arrays: list[Any]) -> None:
    """Pandas users expect rows to meet by label, and here they meet by position."""
    labels = [array.index for array in arrays if hasattr(array, "iloc")]
    for other in labels[1:]:
        shuffled = not other.equals(labels[0]) and set(other) == set(labels[0])
        if shuffled:
            raise ModelError(
                "The pandas objects given to mi.empirical have the same index in different "
                "orders. Align them with `.loc`, or pass `.to_numpy()` to pair rows by position."
            )


def _probabilities(weights: Any, count: int) -> Array:
    shares = np.ones(count) if weights is None else real_array(weights, "`weights`")
    if shares.shape != (count,):
        raise ModelError(f"`weights` has shape {shares.shape}. Give one for each of {count} rows.")
    if shares.min() < 0:
        raise ModelError(f"`weights` is negative in row {shares.argmin()}. Use weights >= 0.")
    if not shares.any():
        raise ModelError("`weights` are all zero. Give at least one row a positive weight.")
    # The sum of weights near the largest float would overflow.
    shares = shares / shares.max()
    return shares / shares.sum()


def _sign(least: float, most: float) -> int:
    return 1 if least >= 0 else -1 if most <= 0 else 0


def _names(given: Any, defaults: list[str]) -> list[str]:
    if given is None:
        return defaults
    names = list(given) if isinstance(given, list | tuple) else [given]
    if len(names) != len(defaults) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"`names` must hold {len(defaults)} strings, but it is {given!r}.")
    return names


def _table_name(array: Any, index: int, count: int) -> str:
    name = getattr(array, "name", None)
    if isinstance(name, str):
        return name
    return f"data[{index}]" if count > 1 else "data"


def _name_of(sampler: Any) -> str:
    name = getattr(sampler, "__name__", "random")
    return name if name.isidentifier() else "random"


def _as_shape(shape: Any) -> Shape:
    sizes = np.atleast_1d(shape)
    if sizes.size and (sizes.ndim > 1 or sizes.dtype.kind not in "iu" or sizes.min() < 1):
        raise ModelError(f"`shape` must hold positive whole numbers, but it is {shape!r}.")
    return tuple(int(size) for size in sizes)
