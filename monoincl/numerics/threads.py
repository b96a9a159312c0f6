"""NumPy and SciPy often each bring a BLAS. Used in turn, their spinning threads fight for cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limiters: list[Any] = []  # one entry for each block in progress, in any thread


@cache
def _scipys_own() -> Any:
    controller = ThreadpoolController()
    paths = [library.filepath for library in controller.lib_controllers]
    # Wheels keep it in scipy.libs, or in scipy/.dylibs.
    own = [p for p in paths if {"scipy", "scipy.libs"} & set(Path(p).parent.parts[-2:])]
    return controller.select(filepath=own)


@contextmanager
def scipy_on_one_thread() -> Iterator[None]:
    with _lock:
        _limiters.append(_limiters[0] if _limiters else _scipys_own().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limiter = _limiters.pop()
            if not _limiters:
                limiter.restore_original_limits()
