"""Checks of a user's function as it is called, for mistakes that give a wrong answer in silence."""

from collections.abc import Callable
from typing import Any

import numpy as np

from monoincl.errors import MonotonicityWarning, warn
from monoincl.numerics.matrices import Array

# A simulator may need no draw at some points, so one call proves nothing.
_CALLS_WITHOUT_A_DRAW = 32


class AuditedSimulator:
    """One that seeds its own generator repeats its errors, which then look like the truth."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.name = function, name
        self._patience = _CALLS_WITHOUT_A_DRAW

    def __call__(self, value: Array, rng: np.random.Generator, count: int) -> Any:
        if self._patience <= 0:
            return self.function(value, rng, count)
        before = _position(rng)
        estimate = self.function(value, rng, count)
        if _position(rng) != before:
            self._patience = 0
        elif self._patience == 1:
            warn(
                f"The oracle of `{self.name}` ignores its `rng`, so `seed` cannot reproduce a "
                "solve, and the answer is wrong if it repeats its draws. Draw from `rng` alone, "
                "or use mi.field if nothing is random."
            )
        self._patience -= 1
        return estimate


def _position(rng: np.random.Generator) -> tuple[str, int]:
    bits = rng.bit_generator
    return repr(bits.state), getattr(bits.seed_seq, "n_children_spawned", 0)


class AuditedResolvent:
    """If ``y = J(p, s)``, then ``J((p + y) / 2, s / 2) = y``. Misuse of the step breaks this."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.name = function, name
        self._calls, self._next_check = 0, 1.0

    def __call__(self, point: Array, step: float) -> Any:
        self._calls += 1
        if self._calls < self._next_check:
            return self.function(point, step)
        self._next_check *= 2
        image = self.function(point.copy(), step)
        # Any other kind of result is for the caller to convert or refuse.
        if np.shape(image) == point.shape and np.asarray(image).dtype.kind == "f":
            image = np.array(image)
            self._check(point, step, image)
        return image

    def _check(self, point: Array, step: float, image: Array) -> None:
        again = np.asarray(self.function(np.asarray((point + image) / 2), step / 2))
        norm = np.linalg.norm
        # Wide enough for a resolvent that is itself found by iteration.
        if norm(again - image) > 0.05 * norm(point - image) + 1e-3 * norm(point) + 1e-6:
            self._next_check = np.inf
            warn(
                f"The function given to mi.from_resolvent for `{self.name}` is not the resolvent "
                f"of a monotone operator: its results for the steps {step:.3g} and {step / 2:.3g} "
                "contradict each other. It must return (I + step T)^-1 point, for every step.",
                MonotonicityWarning,
            )
