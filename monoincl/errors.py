"""The errors and warnings that users meet."""

import math
import numbers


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
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        inside = (low < number if strict else low <= number) and number < high
        if inside and (not whole or number.is_integer()):
            return number
    wanted = f"a {'whole' if whole else 'finite'} number {'>' if strict else '>='} {low:g}"
    if high < math.inf:
        wanted += f" and < {high:g}"
    raise ModelError(f"`{name}` must be {wanted}, but it is {value!r}.")
