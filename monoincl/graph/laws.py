"""Where draws come from: a sampler, or the rows of a table."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from monoincl.errors import ModelError
from monoincl.graph import travel
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

_serials = itertools.count()


class Inverse(NamedTuple):
    """A law as a function of this many uniform numbers for each draw."""

    uniforms: int
    transform: Callable[[Array], Array]


class Law:
    """A joint distribution of arrays. Laws draw in the order in which they were made."""

    zeros = 0  # the entries of a typical draw that are not stored

    def __init__(self, name: str, shapes: Sequence[tuple[int, ...]]) -> None:
        self.name, self.shapes = name, list(shapes)
        self.serial = next(_serials)

    def draw(self, rng: np.random.Generator, count: int) -> list[Array]:
        """One array of shape ``(count, size)`` for each quantity. A sampler's may be sparse."""
        raise NotImplementedError

    @property
    def inverse(self) -> Inverse | None:
        return None

    def from_uniforms(self, uniforms: Array) -> list[Array]:
        """As `draw`, for a law that has an `inverse`."""
        raise NotImplementedError

    @property
    def is_pure(self) -> bool:
        """Whether drawing calls no code of the user's, so that threads may do it at once."""
        return False


class Invertible:
    """A sampler that knows its distribution."""

    inverse: Inverse | None
    is_pure: bool


class SamplerLaw(Law):
    # What the sampler drew before it was pickled or copied, until it has drawn the same here.
    _departure: travel.Fingerprint | None = None

    def __init__(
        self,
        name: str,
        shapes: Sequence[tuple[int, ...]],
        sampler: Callable[[np.random.Generator, int], Any],
        *,
        joint: bool = False,
        nonneg: bool = False,
    ) -> None:
        super().__init__(name, shapes)
        self.sampler, self.joint, self.nonneg = sampler, joint, nonneg
        travel.protect_normals()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_departure": self._departure or travel.fingerprint(self.sampler)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A sampler may belong to an object that is not loaded yet, so only a draw can refuse it.
        if self._departure and self._departure.matches(self.sampler):
            self._departure = None

    def draw(self, rng: np.random.Generator, count: int) -> list[Array]:
        if departure := self._departure:
            departure.require(self.sampler, self.name)
            self._departure = None
        drawn = self.sampler(rng, count)
        arrays = drawn if self.joint else [drawn]
        if not isinstance(arrays, tuple | list) or len(arrays) != len(self.shapes):
            raise ModelError(
                f"The sampler of `{self.name}` must return {len(self.shapes)} arrays every time."
            )
        return [self._checked(*pair, count) for pair in zip(arrays, self.shapes, strict=True)]

    @property
    def inverse(self) -> Inverse | None:
        return self.sampler.inverse if isinstance(self.sampler, Invertible) else None

    def from_uniforms(self, uniforms: Array) -> list[Array]:
        assert self.inverse is not None
        count, (shape,) = len(uniforms), self.shapes
        return [
            self._checked(self.inverse.transform(uniforms).reshape(count, *shape), shape, count)
        ]

    @property
    def is_pure(self) -> bool:
        return isinstance(self.sampler, Invertible) and self.sampler.is_pure

    def _checked(self, drawn: Any, shape: tuple[int, ...], count: int) -> Array:
        array = real_matrix(drawn, f"A draw of `{self.name}`")
        if not mx.is_dense(array) and len(shape) != 1:
            array = array.toarray()
        # SciPy squeezes a single draw.
        if array.shape != (count, *shape) and (count, array.size) != (1, math.prod(shape)):
            raise ModelError(
                f"The sampler of `{self.name}` changed its shape: for n={count} it returned "
                f"{array.shape}, not {(count, *shape)}. Every draw must have the same shape."
            )
        if self.nonneg and array.min() < 0:
            raise ModelError(
                f"`{self.name}` is declared nonneg, but its sampler drew {array.min():g}. "
                "Clip the draws, or drop nonneg=True."
            )
        return array.reshape(count, -1) if mx.is_dense(array) else array


class TableLaw(Law):
    """Rows of tables with their probabilities."""

    def __init__(
        self, name: str, shapes: Sequence[tuple[int, ...]], tables: list[Matrix], weights: Array
    ) -> None:
        super().__init__(name, shapes)
        self.tables, self.weights = tables, weights
        self._cumulative = np.cumsum(weights)

    def draw(self, rng: np.random.Generator, count: int) -> list[Array]:
        return self.from_uniforms(rng.random((count, 1)))

    @property
    def inverse(self) -> Inverse:
        return Inverse(1, self._rows)

    def from_uniforms(self, uniforms: Array) -> list[Array]:
        rows = self._rows(uniforms)
        return [mx.dense(table[rows]) for table in self.tables]

    @property
    def is_pure(self) -> bool:
        return True

    def _rows(self, uniforms: Array) -> Array:
        return np.searchsorted(self._cumulative, uniforms[:, 0] * self._cumulative[-1])


def real_array(data: Any, subject: str, *, infinite: bool = False) -> Array:
    """`data` as float64, after checking that it holds real numbers. It may share memory."""
    if np.ma.is_masked(data):
        place = _place(np.argwhere(np.ma.getmaskarray(data))[0])
        raise ModelError(f"{subject} holds a masked entry{place}. Fill or drop it.")
    try:
        array = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
        if array.dtype.kind in "mM":
            raise TypeError("it holds dates or durations")
        if not np.iscomplexobj(array):
            array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{subject} is not a rectangular array of numbers ({error}). Convert text, "
            "and fill or drop missing entries."
        ) from None
    if np.iscomplexobj(array):
        raise ModelError(f"{subject} is complex. Split it into real and imaginary parts.")
    if np.isfinite(array).all():
        return array
    wrong = np.isnan(array) if infinite else ~np.isfinite(array)
    if wrong.any():
        raise _not_finite(subject, array[wrong][0], np.argwhere(wrong)[0])
    return array


def _place(index: Iterable[int]) -> str:
    where = tuple(map(int, index))
    return f" at index {where}" if where else ""


def _not_finite(subject: str, value: float, index: Iterable[int]) -> ModelError:
    kind = "NaN" if np.isnan(value) else "infinity"
    return ModelError(f"{subject} holds {kind}{_place(index)}. Remove or replace that entry.")


def real_matrix(data: Any, subject: str) -> Matrix:
    """As `real_array`, but sparse data stays sparse."""
    if not hasattr(data, "tocsr") or data.ndim != 2:
        return real_array(data, subject)
    matrix = mx.sparse(data.tocsr(copy=True))
    if not np.isfinite(matrix.data).all():
        rows, columns, values = mx.entries(matrix)
        first = np.isfinite(values).argmin()
        raise _not_finite(subject, values[first], (rows[first], columns[first]))
    matrix.data = real_array(matrix.data, subject)
    matrix.sum_duplicates()
    if max(matrix.nnz, *matrix.shape) <= np.iinfo(np.int32).max:
        # NumPy's own integers take twice the room, and every product would inherit them.
        matrix.indices, matrix.indptr = (
            part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr)
        )
    return matrix
