"""A method's parameters as sequences, checked as they are read."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any

from monoincl.errors import ModelError, as_number, check_function, checked_number

Parameter = float | Callable[[int], float]

_RANGES: dict[str, dict[str, Any]] = {
    "step": {"strict": True},
    "inertia": {"high": 1.0},
    "relaxation": {"strict": True},
    "batch": {"low": 1},
}
# More than any budget, and small enough to count exactly.
ENDLESS_BATCH = 2**52


def checked(name: str, value: Any, k: int | None = None) -> float:
    """A batch is rounded down."""
    subject = name if k is None else f"{name}({k})"
    if name != "batch":
        return checked_number(subject, value, **_RANGES[name])
    if (value if isinstance(value, int) else as_number(value) or 0) > ENDLESS_BATCH:
        return ENDLESS_BATCH
    return int(checked_number(subject, value, **_RANGES[name]))


def value_at(name: str, parameter: Parameter, k: int) -> float:
    if not callable(parameter):
        return checked(name, parameter)
    try:
        return checked(name, parameter(k), k)
    except OverflowError:
        if name != "batch":
            raise
        return ENDLESS_BATCH


def sequence(name: str, parameter: Parameter) -> Iterator[Any]:
    """The values at k = 1, 2, ..."""
    if not callable(parameter):
        return itertools.repeat(checked(name, parameter))
    return (value_at(name, parameter, k) for k in itertools.count(1))


def check_parameters(method: Any) -> None:
    """Those of a method's dataclass. One whose default is None may be None."""
    for field in fields(method):
        name, value = field.name, getattr(method, field.name)
        if name == "output":
            if not (isinstance(value, str) and value in ("average", "last")):
                raise ModelError(f'`output` must be "average" or "last", but it is {value!r}.')
        elif callable(value):
            check_function(name, value, "k")
        elif value is not None or field.default is not None:
            checked(name, value)


def default_batch(k: int) -> int:
    """The paper's choice for merely monotone models."""
    return int(k**1.01)
