"""A sampler must draw the same numbers after a pickle, a copy or a trip to a worker."""

import copyreg
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from monoincl.errors import ModelError, warn
from monoincl.numerics.matrices import Array

Sampler = Callable[[np.random.Generator, int], Any]

# Enough to tell discrete laws apart, and few enough to cost nothing beside a solve.
_DRAWS = 14
# Of wide draws, this many entries of each array are kept, evenly spaced.
_ENTRIES = 256
# Another processor may round the same formula differently, in single precision too.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A few seeded draws, and the versions of the libraries that made them."""

    draws: list[Array]
    versions: str

    def matches(self, sampler: Sampler) -> bool:
        return _agree(self.draws, _attempt(sampler))

    def require(self, sampler: Sampler, name: str) -> None:
        if _agree(self.draws, _seeded_draws(sampler)):
            return
        fault = f"`{name}` draws other numbers than it did before it was pickled or copied."
        if self.versions != _versions():
            # A new version may draw the same law by another algorithm.
            warn(f"{fault} That was with {self.versions}. Check that its law is the same here.")
            return
        raise ModelError(
            f"{fault} Its sampler may read a global or a file that differs here, or hold an "
            "object that does not survive pickling. Keep its data inside it, as with "
            "functools.partial, or build the model anew. As workers, threads need no copy."
        )


def fingerprint(sampler: Sampler) -> Fingerprint | None:
    """None for a sampler that fails, or does not repeat itself even at home."""
    protect_normals()
    draws = _attempt(sampler)
    if draws is None or not _agree(draws, _attempt(sampler)):
        return None
    return Fingerprint(draws, _versions())


def _seeded_draws(sampler: Sampler) -> list[Array]:
    drawn = sampler(np.random.default_rng(0), _DRAWS)
    parts = drawn if isinstance(drawn, tuple | list) else [drawn]
    arrays = [np.asarray(p.toarray() if hasattr(p, "toarray") else p, dtype=float) for p in parts]
    # Each draw's total size stands in for the entries that are left out.
    return [_thinned(each) for array in arrays for each in (array, _sizes(array))]


def _thinned(array: Array) -> Array:
    return array.ravel()[:: 1 + array.size // _ENTRIES].copy()


def _sizes(array: Array) -> Array:
    return np.sum(np.abs(array).reshape(len(np.atleast_1d(array)), -1), axis=1)


def _attempt(sampler: Sampler) -> list[Array] | None:
    try:
        return _seeded_draws(sampler)
    except Exception:
        return None  # a solve will meet the same exception, and report it


def _agree(old: list[Array], new: list[Array] | None) -> bool:
    if new is None or [each.shape for each in old] != [each.shape for each in new]:
        return False
    return all(
        np.allclose(a, b, rtol=0, atol=_ROUNDING * np.abs(a).max(initial=0.0))
        for a, b in zip(old, new, strict=True)
    )


def _versions() -> str:
    return f"NumPy {np.__version__} and SciPy {scipy.__version__}"


def protect_normals() -> None:
    """Let ``scipy.stats.Normal(mu, sigma)`` be pickled and copied, wherever it is held.

    Both call its `__new__` with no arguments, which returns the standard normal.
    """
    if (normal := _normal_class()) is not None:
        copyreg.pickle(normal, lambda law: (object.__new__, (normal,), vars(law)))


def restore_normals(source: Any) -> None:
    """Mend a SciPy law that was pickled without that rule. Its parameters are still there."""
    normal = _normal_class()
    if normal is None or not type(source).__module__.startswith("scipy.stats"):
        return
    fields = getattr(source, "__dict__", {})
    if type(source).__name__ == "StandardNormal" and fields.get("_original_parameters"):
        source.__class__ = normal
    # Transformed laws and mixtures hold other laws.
    for inner in [fields.get("_dist"), *fields.get("_components", ())]:
        restore_normals(inner)


def _normal_class() -> Any:
    """SciPy has it from 1.15 on. Its module is slow to import, and is there if it is in use."""
    return getattr(sys.modules.get("scipy.stats"), "Normal", None)
