"""Run one function on many tasks over a Dask cluster."""

import pickle
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

from .messages import info
from .scratch import UnseenFileError
from .threads import as_worker

#: Batches that wait at each thread of the cluster. More would only hold their data in memory.
_QUEUED = 2
#: Seconds for which the list of workers is trusted. Asking costs as much as sending a task.
_WORKERS_KEPT = 0.5
#: Dask spends milliseconds on each of its tasks, so ours travel in batches of about these seconds,
#: or these bytes.
_BATCH_SECONDS, _BATCH_BYTES = 0.5, 2**24


class _Packed:
    """A function with all that it holds. It travels as bytes, and each worker unpacks it once."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Packed, (self.data,)

    @cached_property
    def function(self) -> Callable[[Any], Any]:
        return pickle.loads(self.data)


def _call(packed: _Packed, *tasks: bytes) -> bytes:
    """Return the results of a batch, and the seconds that a task took."""
    start, results = time.perf_counter(), []
    with as_worker():
        for task in tasks:
            try:
                results.append(packed.function(pickle.loads(task)))
            except UnseenFileError as error:  # raised here, it would be logged as a failure
                results.append(UnseenFileError(str(error)))
    return pickle.dumps((results, (time.perf_counter() - start) / len(tasks)), protocol=4)


def _next_batch(waiting: Iterator[tuple[int, Any]], most: int) -> dict[int, bytes]:
    batch, size = {}, 0
    for index, task in islice(waiting, most):
        batch[index] = pickle.dumps(task, 4)
        if (size := size + len(batch[index])) >= _BATCH_BYTES:
            break
    return batch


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

    def map(self, tasks: Iterable[tuple[int, Any]], count: int) -> Iterator[tuple[int, Any]]:
        """Yield the results of `count` numbered tasks as they arrive. Each is drawn only when sent.

        The result is an `UnseenFileError` if the worker could not open a scratch file.
        """
        from distributed import as_completed

        waiting, arrivals = iter(tasks), as_completed(loop=self.client.loop)
        running: dict[Any, tuple[list[int], str]] = {}
        threads, asked, seconds = self._threads(), time.monotonic(), _BATCH_SECONDS
        try:
            while True:
                if time.monotonic() - asked > _WORKERS_KEPT:
                    threads, asked = self._threads(), time.monotonic()
                load = Counter(where for _, where in running.values())
                while len(running) < (slots := _QUEUED * sum(threads.values())):
                    # Batches shrink towards the end, so that the workers finish together.
                    most = min(int(_BATCH_SECONDS / max(seconds, 1e-3)), count // (2 * slots))
                    if not (batch := _next_batch(waiting, max(most, 1))):
                        break
                    # Left alone, Dask would send every task to the worker that holds the function.
                    worker = min(threads, key=lambda name: load[name] / threads[name])
                    placing = {"workers": [worker], "allow_other_workers": True}
                    future = self._submit(_call, self.function, *batch.values(), **placing)
                    running[future], count = (list(batch), worker), count - len(batch)
                    load[worker] += 1
                    arrivals.add(future)
                if not running:
                    return
                future = next(arrivals)
                results, seconds = _result(future)
                yield from zip(running.pop(future)[0], results, strict=True)
        finally:
            if running and self.client.status == "running":
                self.client.cancel(list(running))
