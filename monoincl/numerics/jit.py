"""Numba compilation for the fixed set of fused kernels.

Their cache lives in the user's cache folder. Beside the source it would outlast an uninstall, and
the folder that is left would shadow the next install.
"""

import contextlib
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.misc.appdirs import AppDirs


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    kernel = numba.njit(error_model="numpy", nogil=True)(function)
    if (folder := _cache_folder()) is None or not hasattr(kernel, "enable_caching"):
        return kernel
    # Numba reads its setting once for each function, so other packages keep their own.
    setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        with contextlib.suppress(RuntimeError):
            kernel.enable_caching()
    finally:
        numba.config.CACHE_DIR = setting
    for name in ("load_overload", "save_overload"):
        setattr(kernel._cache, name, _unfailing(getattr(kernel._cache, name)))
    return kernel


@cache
def _cache_folder() -> str | None:
    folder = numba.config.CACHE_DIR or AppDirs("monoincl", appauthor=False).user_cache_dir
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


def _unfailing(method: Callable[..., Any]) -> Callable[..., Any]:
    """A full disk or a damaged cache only costs the time to compile."""

    def call(*arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return method(*arguments)
        return None

    return call
