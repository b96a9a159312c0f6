"""What benchmarks share: their registry, the clock and the shape of a figure."""

import gc
import time
from dataclasses import dataclass

BENCHMARKS = {}


def benchmark(function):
    """Registers `function(data)`, which yields figures. `data` is the folder of public data."""
    BENCHMARKS[function.__name__] = function
    return function


@dataclass
class Figure:
    work: str
    ours: str
    peer: str
    target: str
    met: bool

    def __str__(self):
        return f"| {self.work} | {self.ours} | {self.peer} |"


def timed(function, repeats=3):
    """The median seconds of `function()`, and its last result. Long calls are not repeated."""
    times = []
    while len(times) < repeats and sum(times) < 4:
        gc.collect()
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return sorted(times)[len(times) // 2], result


def race(work, seconds, peer, peer_seconds, *, speedup, accurate):
    """A figure for "at least `speedup` times as fast as `peer`". Below 1, it may be slower."""
    ratio = peer_seconds / seconds
    ours = f"{seconds:.3g} s, {_in_words(ratio)}" + ("" if accurate else ", not accurate enough")
    target = "no slower" if speedup == 1 else _in_words(speedup)
    return Figure(
        work, ours, f"{peer} {peer_seconds:.3g} s", target, bool(accurate and ratio >= speedup)
    )


def _in_words(ratio):
    return f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× slower"
