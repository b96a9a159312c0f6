"""Running chunks of a batch on an executor. The model travels once to each worker."""

import itertools
import pickle
import threading
import time
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from monoincl.errors import ModelError

_IN_FLIGHT = 256
# A bundle's work dwarfs what Dask takes to schedule it, and still ends soon after a time limit.
_BUNDLE_SECONDS = 0.5
_KEPT_MODELS = 4

_models: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()

_Timed = tuple[list[Any], float]  # a bundle's results, and the seconds that they took


class Workers:
    """Maps ``function(model, task)`` over tasks, and yields the results in order."""

    def __init__(self, executor: Any, function: Callable[[Any, Any], Any], model: Any) -> None:
        self.executor, self.function, self.model = executor, function, model
        self.token = uuid.uuid4().hex
        self.is_dask = hasattr(executor, "scatter")
        self._largest_bundle = 1
        self.payload = None if isinstance(executor, ThreadPoolExecutor) else _serialized(model)
        if self.is_dask:
            # Not a dependency of the tasks, or Dask would keep them all on the worker that has it.
            executor.run(_remember, self.token, self.payload, on_error="ignore")

    def map(self, tasks: Iterable[Any]) -> Iterator[Any]:
        pending: deque[tuple[Any, Any]] = deque()
        try:
            for bundle in self._bundles(iter(tasks)):
                pending.append((bundle, self._submit(bundle)))
                if len(pending) >= _IN_FLIGHT:
                    yield from self._collect(pending)
            while pending:
                yield from self._collect(pending)
        finally:
            for _, future in pending:
                future.cancel()

    def _bundles(self, tasks: Iterator[Any]) -> Iterator[list[Any]]:
        """Dask's tasks are dear, so each of its threads gets several tasks in one."""
        while some := list(itertools.islice(tasks, _IN_FLIGHT)):
            threads = max(sum(self.executor.nthreads().values()), 1) if self.is_dask else len(some)
            size = min(-(-len(some) // threads), self._largest_bundle)
            yield from (some[start : start + size] for start in range(0, len(some), size))

    def _submit(self, bundle: list[Any], payload: bytes | None = None) -> Any:
        if self.payload is None:
            return self.executor.submit(_each, self.function, self.model, bundle)
        options = {"pure": False} if self.is_dask else {}
        return self.executor.submit(_call, self.function, self.token, payload, bundle, **options)

    def _collect(self, pending: deque[tuple[Any, Any]]) -> Any:
        bundle, future = pending.popleft()
        result = future.result()
        if result is None:
            result = self._submit(bundle, self.payload).result()
        values, seconds = result
        self._largest_bundle = max(int(_BUNDLE_SECONDS * len(bundle) / max(seconds, 1e-6)), 1)
        return values


def _call(
    function: Callable[[Any, Any], Any], token: str, payload: bytes | None, bundle: list[Any]
) -> _Timed | None:
    """None says that this worker has not seen the model."""
    if payload is not None:
        _remember(token, payload)
    model = _models.get(token)
    return None if model is None else _each(function, model, bundle)


def _each(function: Callable[[Any, Any], Any], model: Any, bundle: list[Any]) -> _Timed:
    start = time.perf_counter()
    return [function(model, task) for task in bundle], time.perf_counter() - start


def _remember(token: str, payload: bytes) -> None:
    with _lock:
        if token not in _models:
            _models[token] = pickle.loads(payload)
            while len(_models) > _KEPT_MODELS:
                _models.popitem(last=False)


def _serialized(model: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(model)
    except (pickle.PicklingError, TypeError) as error:
        raise ModelError(
            f"The model cannot be sent to worker processes: {error}. Open files, locks and "
            "connections inside the sampler, or use a ThreadPoolExecutor."
        ) from error
