"""Run one function on many tasks over a Dask cluster."""

import pickle
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

from .messages import info
from .scratch import UnseenFileError
from .threads import as_worker

#: Tasks that wait at each thread of the cluster. More would only hold their data in memory.
_QUEUED = 2
#: Seconds for which the list of workers is trusted. Asking costs as much as sending a task.
_WORKERS_KEPT = 0.5


class _Packed:
    """A function with all that it holds. It travels as bytes, and each worker unpacks it once."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Packed, (self.data,)

    @cached_property
    def function(self) -> Callable[[Any], Any]:
        return pickle.loads(self.data)


def _call(packed: _Packed, task: bytes) -> bytes:
    try:
        with as_worker():
            result = packed.function(pickle.loads(task))
    except UnseenFileError as error:  # raised here, it would be logged as a failure
        result = UnseenFileError(str(error))
    return pickle.dumps(result, protocol=4)


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return pickle.loads(future.result())
    except KilledWorker as error:
        raise RuntimeError(
            f"{error.allowed_failures + 1} workers died while they held the same task, so Dask "
            "gave it up. They probably ran out of memory or of wall time: give them more, or raise "
            "`distributed.scheduler.allowed-failures` in Dask's configuration. With `checkpoint=`, "
            "the same call resumes."
        ) from error


def check_client(client: object) -> None:
    """Refuse anything but a running client."""
    if not all(hasattr(client, name) for name in ("submit", "nthreads", "wait_for_workers")):
        raise TypeError(
            f"`client` must be a `dask.distributed.Client`, not a {type(client).__name__}. "
            "Connect with `Client(address)` first."
        )
    if getattr(client, "status", None) != "running":
        raise ValueError("`client` is closed. Connect a new one.")


class Remote:
    """A function on a cluster. The scheduler keeps it, so any worker may die or join."""

    def __init__(self, client: Any, function: Callable[[Any], Any]) -> None:
        import cloudpickle

        self.client = client
        self.function = self._submit(_Packed, cloudpickle.dumps(function, protocol=4))

    def _submit(self, *call: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            # Scattered data, which Dask recommends instead, would be lost with its workers.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(*call, pure=False, **options)

    def _threads(self) -> dict[str, int]:
        while not (threads := self.client.nthreads()):
            info("waiting for a worker to join the cluster")
            self.client.wait_for_workers(1)
        return threads

    def map(self, tasks: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
        """Yield each numbered task's result as it arrives. Tasks are drawn only when sent.

        The result is an `UnseenFileError` if the worker could not open a scratch file.
        """
        from distributed import as_completed

        waiting, arrivals = iter(tasks), as_completed(loop=self.client.loop)
        running: dict[Any, tuple[int, str]] = {}
        threads, asked = self._threads(), time.monotonic()
        try:
            while True:
                if time.monotonic() - asked > _WORKERS_KEPT:
                    threads, asked = self._threads(), time.monotonic()
                load = Counter(where for _, where in running.values())
                while len(running) < _QUEUED * sum(threads.values()) and (
                    item := next(waiting, None)
                ):
                    # Left alone, Dask would send every task to the worker that holds the function.
                    worker = min(threads, key=lambda name: load[name] / threads[name])
                    placing = {"workers": [worker], "allow_other_workers": True}
                    future = self._submit(_call, self.function, pickle.dumps(item[1], 4), **placing)
                    running[future] = item[0], worker
                    load[worker] += 1
                    arrivals.add(future)
                if not running:
                    return
                future = next(arrivals)
                result = _result(future)
                yield running.pop(future)[0], result
        finally:
            if running and self.client.status == "running":
                self.client.cancel(list(running))
