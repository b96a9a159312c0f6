"""Random quantities: from distributions, samplers and tables."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from monoincl.bridge.extensions import RandomLeaf
from monoincl.errors import ModelError
from monoincl.graph.laws import SamplerLaw, TableLaw, real_array, real_matrix
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array

Shape = tuple[int, ...]
Sampler = Callable[[np.random.Generator, int], Any]


class Random(RandomLeaf):
    """A random quantity, with the shape of one draw. Used twice, it is the same draw twice.

    `source` is a SciPy distribution, or a sampler ``(rng, n) -> array (n, *shape)``. A scalar
    distribution with a `shape` fills it with independent entries.
    """

    def __init__(
        self,
        source: Any,
        shape: int | Shape | None = None,
        *,
        name: str | None = None,
        nonneg: bool | None = None,
    ) -> None:
        wanted = None if shape is None else _as_shape(shape)
        sign = 0
        if hasattr(source, "rvs") or hasattr(source, "icdf"):
            name = name or getattr(getattr(source, "dist", None), "name", "random")
            source = _Distribution(source, wanted)
            sign = source.sign
        elif not callable(source):
            raise ModelError(
                "`source` must be a SciPy distribution or a sampler (rng, n), but it is of type "
                f"{type(source).__name__}. For a table of data, use mi.empirical."
            )
        name = name or _name_of(source)
        (found,) = _shapes(lambda rng, n: [source(rng, n)], name)
        if wanted not in (None, found):
            raise ModelError(
                f"The sampler of `{name}` gives draws of shape {found}, but shape={wanted} was "
                f"stated. It must return an array of shape (n, *shape)."
            )
        law = SamplerLaw(name, [found], source, nonneg=bool(nonneg))
        super().__init__(law, 0, name, sign if nonneg is None else int(nonneg))


def joint(sampler: Sampler) -> tuple[RandomLeaf, ...]:
    """Dependent quantities, from a sampler ``(rng, n)`` that returns a tuple of arrays."""
    if not callable(sampler):
        raise ModelError("mi.joint takes a sampler (rng, n) that returns a tuple of arrays.")
    name = _name_of(sampler)
    law = SamplerLaw(name, _shapes(sampler, name), sampler, joint=True)
    return tuple(RandomLeaf(law, i, f"{name}[{i}]") for i in range(len(law.shapes)))


def empirical(*arrays: Any, weights: Any = None) -> Any:
    """One row of each array, drawn together: one quantity for one array, else a tuple.

    Expectations over it are finite sums, and are solved exactly. `weights` need not sum to one.
    """
    tables = [real_matrix(array, f"Array {i} of mi.empirical") for i, array in enumerate(arrays)]
    if not tables or any(not table.ndim or not np.prod(table.shape) for table in tables):
        raise ModelError("The data of mi.empirical is empty. Give arrays with one row a scenario.")
    lengths = [table.shape[0] for table in tables]
    if len(set(lengths)) > 1:
        raise ModelError(
            f"The arrays of mi.empirical have unequal lengths {lengths}. The first axis of each "
            "must count the rows."
        )
    shares, shapes = _probabilities(weights, lengths[0]), [table.shape[1:] for table in tables]
    tables = [t.reshape(lengths[0], -1) if mx.is_dense(t) else t for t in tables]
    if not shares.all():
        tables, shares = [table[np.flatnonzero(shares)] for table in tables], shares[shares > 0]
    law = TableLaw("data", shapes, tables, shares)
    leaves = []
    for index, (array, table) in enumerate(zip(arrays, tables, strict=True)):
        name = getattr(array, "name", None)
        name = name if isinstance(name, str) else f"data[{index}]" if len(tables) > 1 else "data"
        leaves.append(RandomLeaf(law, index, name, _sign(table.min(), table.max())))
    return leaves[0] if len(leaves) == 1 else tuple(leaves)


def _probabilities(weights: Any, count: int) -> Array:
    shares = np.ones(count) if weights is None else real_array(weights, "`weights`")
    if shares.shape != (count,):
        raise ModelError(f"`weights` has shape {shares.shape}. Give one for each of {count} rows.")
    if shares.min() < 0:
        raise ModelError(f"`weights` is negative in row {shares.argmin()}. Use weights >= 0.")
    if not shares.any():
        raise ModelError("`weights` are all zero. Give at least one row a positive weight.")
    return shares / shares.sum()


def _sign(least: float, most: float) -> int:
    return 1 if least >= 0 else -1 if most <= 0 else 0


def _name_of(sampler: Any) -> str:
    name = getattr(sampler, "__name__", "random")
    return name if name.isidentifier() else "random"


def _as_shape(shape: Any) -> Shape:
    sizes = np.atleast_1d(shape)
    if sizes.size and (sizes.dtype.kind not in "iu" or sizes.min() < 1):
        raise ModelError(f"`shape` must hold positive whole numbers, but it is {shape!r}.")
    return tuple(int(size) for size in sizes)


def _shapes(sampler: Sampler, name: str) -> list[Shape]:
    """Try the sampler at two batch sizes, and once more to see whether its seed decides it."""
    trials = []
    for count in (2, 7, 7):
        drawn = sampler(np.random.default_rng(0), count)
        if not isinstance(drawn, tuple | list) or not drawn:
            raise ModelError(
                f"The sampler `{name}` must return a tuple of arrays. Or use mi.Random."
            )
        trials.append([real_array(array, f"A draw of `{name}`").copy() for array in drawn])
    if len(trials[0]) != len(trials[1]):
        raise ModelError(f"The sampler of `{name}` must return as many arrays every time.")
    for few, more in zip(trials[0], trials[1], strict=True):
        seen = f"for n=2 it returned shape {few.shape}, and for n=7 shape {more.shape}"
        if few.shape[:1] != (2,) or more.shape[:1] != (7,):
            last = few.shape[-1:] == (2,) and more.shape[-1:] == (7,)
            fault = "has the batch axis last" if last else "returns the wrong shape"
            raise ModelError(f"The sampler of `{name}` {fault}: {seen}. Return (n, *shape).")
        if few.shape[1:] != more.shape[1:]:
            raise ModelError(f"The sampler of `{name}` changes its shape: {seen}. Keep it fixed.")
    if not all(map(np.array_equal, trials[1], trials[2])):
        warnings.warn(
            f"The sampler of `{name}` ignores its `rng`, so `seed` cannot reproduce a solve. "
            "Draw from the generator that it is given.",
            stacklevel=3,
        )
    return [array.shape[1:] for array in trials[0]]


class _Distribution:
    """A SciPy distribution as a sampler."""

    def __init__(self, source: Any, shape: Shape | None) -> None:
        self.source, self.sign = source, 0
        self.univariate = hasattr(source, "support")
        if self.univariate:
            try:
                lower, upper = np.broadcast_arrays(*source.support())
            except TypeError:
                raise ModelError(
                    "Give the distribution its parameters, as in st.gamma(2)."
                ) from None
            self.own, self.sign = lower.shape, _sign(lower.min(), upper.max())
        else:
            self.own = np.shape(source.rvs(size=2, random_state=np.random.default_rng(0)))[1:]
        self.shape = self.own if shape is None else shape
        tail = self.shape[len(self.shape) - len(self.own) :]
        stretches = self.univariate and len(tail) == len(self.own)
        if tail != self.own and not (
            stretches and all(a in (1, b) for a, b in zip(self.own, tail, strict=True))
        ):
            raise ModelError(f"The distribution has shape {self.own}, which cannot fill {shape}.")

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        shape = (count, *self.shape)
        if self.univariate and hasattr(self.source, "rvs"):
            return self.source.rvs(size=shape, random_state=rng)
        copies = int(np.prod(shape) // np.prod(self.own))
        if hasattr(self.source, "rvs"):
            return np.reshape(self.source.rvs(size=copies, random_state=rng), shape)
        return np.reshape(self.source.sample(copies, rng=rng), shape)
