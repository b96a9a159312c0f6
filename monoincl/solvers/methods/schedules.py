"""A method's parameters as sequences, checked as they are read."""

import itertools
from collections.abc import Callable, Iterator

from monoincl.errors import checked_number

Parameter = float | Callable[[int], float]

_RANGES: dict[str, dict] = {
    "step": {"strict": True},
    "inertia": {"high": 1.0},
    "relaxation": {"strict": True},
    "batch": {"low": 1},
}
# More than any budget, and small enough to count exactly.
_ENDLESS_BATCH = 2**52


def checked(name: str, value: float) -> float:
    if name != "batch":
        return checked_number(name, value, **_RANGES[name])
    return int(checked_number(name, _ENDLESS_BATCH if _is_huge(value) else value, **_RANGES[name]))


def _is_huge(value: object) -> bool:
    return isinstance(value, int | float) and value > _ENDLESS_BATCH


def sequence(name: str, parameter: Parameter) -> Iterator[float]:
    """The values at k = 1, 2, ..."""
    if not callable(parameter):
        return itertools.repeat(checked(name, parameter))
    return (checked(name, parameter(k)) for k in itertools.count(1))
