"""Parts on the machine's own cores. A user's function is called only from the solve's thread."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from monoincl.graph.tape import Draws
from monoincl.numerics.matrices import Array
from monoincl.solvers.sampling.parts import Source, Task, part_sums

# Below these numbers for each part, threads wait for the interpreter more than they compute.
_WORTH_A_THREAD = 60_000
_MOST_THREADS = 8
# Calls that must show that a sampler returns new arrays, before they are used without a copy.
_CALLS_TO_TRUST = 4


def local_sums(source: Source, tasks: list[Task], pause: Callable[[], None]) -> Iterator[Array]:
    random, threads = source.random, min(_cores(), _MOST_THREADS)
    large = tasks[0].part.count * random.floats >= _WORTH_A_THREAD
    if not (random.is_pure and large and threads > 1 and len(tasks) > 1):
        yield from (part_sums(source, task, pause) for task in tasks)
        return
    drawn_here = tasks[0].part.draws is None and not all(law.is_pure for law in random.tape.laws)
    pending: deque[Future[Array]] = deque()
    pool = ThreadPoolExecutor(1 if drawn_here else threads)
    try:
        for task in _drawn(source, tasks, pause) if drawn_here else tasks:
            pending.append(pool.submit(part_sums, source, task))
            if len(pending) > (1 if drawn_here else 2 * threads):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _drawn(source: Source, tasks: list[Task], pause: Callable[[], None]) -> Iterator[Task]:
    """Each task with its draws, made while the one before it is evaluated."""
    seen: list[Array] = []
    calls, refills = 0, False
    for task in tasks:
        chunks: list[Draws] = []
        for draws in source.draws(task.part, source.chunks(task.part.count)):
            if refills or calls < _CALLS_TO_TRUST:
                arrays = [a for each in draws.values() for a in each]
                arrays = [a if isinstance(a, np.ndarray) else a.data for a in arrays]
                refills = refills or any(np.may_share_memory(a, b) for a in arrays for b in seen)
                seen = [] if refills or calls + 1 == _CALLS_TO_TRUST else seen + arrays
                draws = copied(draws)
            calls += 1
            chunks.append(draws)
            pause()
        yield task._replace(part=replace(task.part, draws=chunks))


def copied(draws: Draws) -> Draws:
    """Since a sampler may fill the same arrays every time."""
    return {law: [array.copy() for array in arrays] for law, arrays in draws.items()}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
