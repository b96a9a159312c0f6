"""The errors and warnings that users meet, and the checks of plain arguments."""

import inspect
import math
import numbers
import warnings
from typing import Any


class ModelError(ValueError):
    """The model, its data or an argument is wrong. The message names the cause and the fix."""


class CrossedBounds(ModelError):
    """A lower bound exceeds an upper one."""


class SecondStageFailure(ModelError):
    """A second stage has no solution for some draw."""


class ConvergenceWarning(UserWarning):
    """A solve ended without the status ``"solved"``."""


class MonotonicityWarning(UserWarning):
    """There is evidence that ``V`` is not monotone, so no guarantee applies."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, since Python shows a warning only once for each line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("monoincl", "cvxpy"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def as_number(value: Any) -> float | None:
    """A real number or an array of no dimensions, as a float. None for anything else."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def checked_number(
    name: str,
    value: object,
    low: float = 0.0,
    high: float = math.inf,
    *,
    strict: bool = False,
    whole: bool = False,
) -> float:
    """Return `value` if it lies in ``[low, high)``, or in ``(low, high)`` when `strict`."""
    number = as_number(value)
    if number is not None:
        inside = (low < number if strict else low <= number) and number < high
        if inside and (not whole or number.is_integer()):
            return number
    wanted = f"a {'whole' if whole else 'finite'} number {'>' if strict else '>='} {low:g}"
    if high < math.inf:
        wanted += f" and < {high:g}"
    raise ModelError(f"`{name}` must be {wanted}, but it is {value!r}.")


def checked_flag(name: str, value: object) -> bool:
    if not isinstance(getattr(value, "tolist", lambda: value)(), int):
        raise ModelError(f"`{name}` must be True or False, but it is {value!r}.")
    return bool(value)


def check_function(name: str, function: Any, *arguments: str) -> None:
    """Refuse what cannot be called with these positional arguments."""
    wanted = f"`{name}` must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise ModelError(f"{wanted}, but it is of type {type(function).__name__}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # compiled functions may not show a signature
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ModelError(f"{wanted}, but it takes ({', '.join(signature.parameters)}).") from None
