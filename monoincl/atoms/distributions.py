"""SciPy's distributions, of every style, as samplers."""

import contextlib
import re
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.errors import ModelError
from monoincl.graph import travel
from monoincl.graph.laws import Inverse, Invertible
from monoincl.numerics.matrices import Array

Shape = tuple[int, ...]


def is_distribution(source: Any) -> bool:
    return any(hasattr(source, method) for method in ("rvs", "icdf", "integrate_kde"))


def is_scipy_method(source: Any) -> bool:
    """Such as `rvs`, which takes any arguments but is no sampler ``(rng, n)``."""
    owner, module = getattr(source, "__self__", None), getattr(source, "__module__", None)
    return is_distribution(owner) and str(module).startswith("scipy.")


class Distribution(Invertible):
    """`least` and `most` bound every entry of a draw, as far as the support shows."""

    def __init__(self, source: Any, shape: Shape | None, name: str | None) -> None:
        self.source, self.name = source, name or f"Random({_family(source)})"
        self.univariate = hasattr(source, "support")
        given = [*getattr(source, "args", ()), *getattr(source, "kwds", {}).values()]
        if any(isinstance(parameter, cp.Expression) for parameter in given):
            raise ModelError(
                f"The distribution of `{self.name}` has a CVXPY expression as a parameter, and "
                "SciPy takes only numbers. Shift and scale a fixed distribution instead, as in "
                "`mean + spread * mi.Random(st.norm())`."
            )
        try:
            self.own_shape, self.least, self.most = self._survey()
        except TypeError:
            raise ModelError(
                f"The distribution of `{self.name}` has no parameters. Give them, as in "
                "st.gamma(2) or st.Normal(mu=0, sigma=1)."
            ) from None
        if np.isnan([self.least, self.most]).any():
            raise ModelError(
                f"The distribution of `{self.name}` has a parameter that is NaN or out of range, "
                "such as a negative scale. Correct that parameter."
            )
        self.shape = self.own_shape if shape is None else shape
        self.tail = self.shape[max(len(self.shape) - len(self.own_shape), 0) :]
        if self.tail != self.own_shape and not self._broadcasts():
            raise ModelError(
                f"The distribution of `{self.name}` has shape {self.own_shape}, which cannot fill "
                f"shape={shape}. Leave `shape` out, or end it with {self.own_shape}."
            )

    @cached_property
    def inverse(self) -> Inverse | None:  # type: ignore[override]
        """A user's own subclass may draw in a way that its quantiles do not tell."""
        if not self.is_pure:
            return None
        from monoincl.atoms.quantiles import inverse_of

        return inverse_of(self.source, _family(self.source), self.own_shape, self.shape)

    @property
    def is_pure(self) -> bool:  # type: ignore[override]
        return type(getattr(self.source, "dist", self.source)).__module__.startswith("scipy.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "inverse"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        travel.restore_normals(self.source)

    def _survey(self) -> tuple[Shape, float, float]:
        if self.univariate:
            with np.errstate(all="ignore"):
                lower, upper = np.broadcast_arrays(*self.source.support())
                if np.isnan(lower).any():
                    # With a scale of zero SciPy states no support, but draws the location.
                    with contextlib.suppress(ValueError, AttributeError):
                        drawn = self.source.rvs(random_state=np.random.default_rng(0))
                        lower, upper = np.where(np.isnan(lower), drawn, [lower, upper])
            return lower.shape, lower.min(), upper.max()
        shape = self._copies(np.random.default_rng(0), 2).shape[1:]
        # Multivariate distributions do not state their support.
        nonneg = _family(self.source) in (
            "dirichlet",
            "multinomial",
            "multivariate_hypergeom",
            "random_table",
        )
        return shape, 0.0 if nonneg else -np.inf, np.inf

    def _broadcasts(self) -> bool:
        if not self.univariate or len(self.tail) != len(self.own_shape):
            return False
        return all(own in (1, size) for own, size in zip(self.own_shape, self.tail, strict=True))

    def _copies(self, rng: np.random.Generator, count: int) -> Array:
        if hasattr(self.source, "rvs"):
            draws = self.source.rvs(size=count, random_state=rng)
            return np.stack(draws, axis=-1) if isinstance(draws, tuple) else np.asarray(draws)
        if hasattr(self.source, "resample"):
            draws = self.source.resample(count, rng).T
            return draws[:, 0] if self.source.d == 1 else draws
        return self.source.sample(count, rng=rng)

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        shape = (count, *self.shape)
        if self.univariate and hasattr(self.source, "rvs"):
            return self.source.rvs(size=shape, random_state=rng)
        if self.tail != self.own_shape:
            return self.source.icdf(rng.random(shape))
        return np.reshape(self._copies(rng, int(np.prod(shape) // np.prod(self.tail))), shape)


def _family(source: Any) -> str:
    named = getattr(getattr(source, "dist", source), "name", None)
    kind = source if isinstance(source, type) else type(source)
    return named if isinstance(named, str) else re.sub("_(frozen|gen)$", "", kind.__name__)
