"""Numba compilation for the fixed set of fused kernels."""

from collections.abc import Callable
from typing import Any

import numba


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:
        # A read-only install with a read-only home has nowhere to keep the cache.
        return numba.njit(error_model="numpy")(function)
