"""Running chunks of a batch on an executor. The model travels once to each worker."""

import pickle
import threading
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from monoincl.errors import ModelError

_IN_FLIGHT = 256
_KEPT_MODELS = 4

_models: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


class Workers:
    """Maps ``function(model, task)`` over tasks, and yields the results in order."""

    def __init__(self, executor: Any, function: Callable[[Any, Any], Any], model: Any) -> None:
        self.executor, self.function, self.model = executor, function, model
        self.token = uuid.uuid4().hex
        self.is_dask = hasattr(executor, "scatter")
        self.payload = None if isinstance(executor, ThreadPoolExecutor) else _serialized(model)
        if self.is_dask:
            # Not a dependency of the tasks, or Dask would keep them all on the worker that has it.
            executor.run(_remember, self.token, self.payload, on_error="ignore")

    def map(self, tasks: Iterable[Any]) -> Iterator[Any]:
        pending: deque[tuple[Any, Any]] = deque()
        try:
            for task in tasks:
                pending.append((task, self._submit(task)))
                if len(pending) >= _IN_FLIGHT:
                    yield self._collect(pending)
            while pending:
                yield self._collect(pending)
        finally:
            for _, future in pending:
                future.cancel()

    def _submit(self, task: Any, payload: bytes | None = None) -> Any:
        if self.payload is None:
            return self.executor.submit(self.function, self.model, task)
        options = {"pure": False} if self.is_dask else {}
        return self.executor.submit(_call, self.function, self.token, payload, task, **options)

    def _collect(self, pending: deque[tuple[Any, Any]]) -> Any:
        task, future = pending.popleft()
        result = future.result()
        if result is None:
            result = self._submit(task, self.payload).result()
        return result


def _call(function: Callable[[Any, Any], Any], token: str, payload: bytes | None, task: Any) -> Any:
    """None says that this worker has not seen the model."""
    if payload is not None:
        _remember(token, payload)
    model = _models.get(token)
    return None if model is None else function(model, task)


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
