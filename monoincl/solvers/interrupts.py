"""Ctrl-C as a request to stop.

Python would raise it at any instruction: half-way through the update of a cache, or inside a
Numba kernel, which turns it into a ``SystemError``.
"""

import signal
import threading
from types import FrameType


class Interrupts:
    """Inside it, a first Ctrl-C only sets `requested`. A second one raises at once."""

    def __init__(self) -> None:
        self.requested = False

    def __enter__(self) -> None:
        in_main_thread = threading.current_thread() is threading.main_thread()
        # A handler that the user has installed stays in charge.
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._request)

    def __exit__(self, *exception: object) -> None:
        if signal.getsignal(signal.SIGINT) == self._request:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _request(self, number: int, frame: FrameType | None) -> None:
        if self.requested:
            raise KeyboardInterrupt
        self.requested = True
