"""Run independent tasks on threads."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from math import ceil
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

from .cgroups import cpu_quota
from .checks import check_count
from .interrupts import interruptible
from .messages import shows_progress

Task = TypeVar("Task")
Result = TypeVar("Result")

_worker = threading.local()
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None and -1 mean every CPU that this process may run on and keep busy."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = ceil(min(cpus or 1, cpu_quota()))
    if n_jobs is None or n_jobs == -1:
        return allowed
    check_count("n_jobs", n_jobs)
    return min(n_jobs, allowed)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread: tasks fill the cores, and sums then round alike everywhere."""
    # The limit is process-wide, so overlapping calls must undo it last in, first out.
    with _blas_lock:
        _blas_limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


def progress_bar(total: int, label: str | None) -> Any:
    """Make a bar that appears only once labelled work has proved long."""
    from tqdm import tqdm

    hidden = label is None or _idle_threads() is not None or not shows_progress()
    # A log file would keep every redraw.
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    pause = 0.1 if watched else 30
    return tqdm(desc=label, total=total, delay=2, mininterval=pause, leave=False, disable=hidden)


def _mark_worker(idle: threading.Semaphore) -> None:
    _worker.idle = idle


def _idle_threads() -> threading.Semaphore | None:
    """Within a task, return the count of threads that its job may use and does not."""
    return getattr(_worker, "idle", None)


@contextmanager
def as_worker() -> Iterator[None]:
    """Keep all work to this thread, which is one of a cluster's."""
    before, _worker.idle = _idle_threads(), threading.Semaphore(0)
    try:
        with single_threaded_blas():
            yield
    finally:
        _worker.idle = before


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None,
    label: str | None = None,
    on_failure: Callable[[], None] = lambda: None,
) -> list[Result]:
    """Return ``function(task)`` for each task, in order.

    Tasks that start tasks get only the threads that others leave idle, so the thread count holds.
    Long tasks can be told through `on_failure` to stop, after an error or Ctrl-C.
    """
    allowed, idle = thread_count(n_jobs), _idle_threads()
    threads, borrowed = min(allowed, len(tasks)), 0
    nested = idle is not None
    if idle is not None:
        borrowed = sum(idle.acquire(blocking=False) for _ in range(threads - 1))
        threads = 1 + borrowed
    idle = idle or threading.Semaphore(allowed - threads)
    unfinished, results = [*range(len(tasks))], []

    def watched(task: Task) -> Result:
        try:
            result = function(task)
        except BaseException:
            on_failure()  # at once, because results are awaited in order
            raise
        if unfinished.pop() < threads and not nested:  # no task is left for this thread
            idle.release()
        return result

    pool = ThreadPoolExecutor(threads, "", _mark_worker, (idle,)) if threads > 1 else None
    if nested and not pool:
        return [watched(task) for task in tasks]
    with single_threaded_blas(), interruptible(), progress_bar(len(tasks), label) as bar:
        try:
            for result in pool.map(watched, tasks) if pool else map(function, tasks):
                results.append(result)
                bar.update()
        except BaseException:
            on_failure()
            raise
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
            if borrowed:
                idle.release(borrowed)
    return results


def spans(length: int, size: int) -> list[slice]:
    """Cut a range into pieces. Sizes never depend on the thread count, so results do not."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
