"""The long part of a tool: on threads or on the user's cluster, and resumable if asked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Lock
from typing import Any, Generic, TypeVar

from .checkpoints import Checkpoint
from .dask_backend import Remote
from .messages import info
from .scratch import UnseenFileError
from .threads import progress_bar, run_tasks

Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Execution:
    """Where jobs run, and where their progress is kept. By default on all threads, and nowhere."""

    n_jobs: int | None = None
    client: Any = None
    checkpoint: Checkpoint | None = None

    def depend_on(self, *parts: Any) -> None:
        """Add numbers or text to the fingerprint of the checkpoint, if there is one."""
        if self.checkpoint:
            self.checkpoint.depend_on(*parts)


class Job(Generic[Task, Result]):
    """A function that is sent to the cluster once, however often it is mapped."""

    def __init__(self, function: Callable[[Task], Result], execution: Execution) -> None:
        client, self.function, self.execution = execution.client, function, execution
        self._remote = None if client is None else Remote(client, function)

    def map(
        self,
        tasks: Sequence[Task],
        *,
        label: str | None = None,
        resumable: bool = False,
        pack: Callable[[Task], Task] = lambda task: task,
        carry: Callable[[Task], Task] | None = None,
        load: Callable[[Any], Task] = lambda task: task,
        on_failure: Callable[[], None] = lambda: None,
    ) -> list[Result]:
        """Return the results in order. `pack` adds to a task what a remote worker needs for it.

        Once a worker has failed to open a scratch file, `carry` adds each task's part of that file;
        without `carry`, such tasks run here.
        `load` reads a task's data here, only once it is due, wherever it runs.
        Resumable results may hold only arrays, numbers and containers; tuples come back as lists.
        """
        checkpoint, lock = self.execution.checkpoint if resumable else None, Lock()
        results = checkpoint.begin() if checkpoint else {}
        left = [index for index in range(len(tasks)) if str(index) not in results]

        def keep(index: int, result: Result) -> None:
            with lock:
                results[str(index)] = result
                if checkpoint:
                    checkpoint.save(if_due=len(results) < len(tasks))
                bar.update()

        with progress_bar(len(left), label) as bar:
            if self._remote:
                left = self._send(left, lambda index: pack(load(tasks[index])), keep)
            if self._remote and carry and left:
                info("a worker cannot see SPATIALBAYES_SCRATCH, so tasks carry their own data")
                left = self._send(left, lambda index: carry(load(tasks[index])), keep)
            if left:
                run_tasks(
                    lambda index: keep(index, self.function(load(tasks[index]))),
                    left,
                    n_jobs=self.execution.n_jobs,
                    on_failure=on_failure,
                )
        return [results[str(index)] for index in range(len(tasks))]

    def _send(
        self, indices: list[int], task: Callable[[int], Task], keep: Callable[[int, Result], None]
    ) -> list[int]:
        """Run tasks on the cluster until a worker cannot see a file, and return those left."""
        assert self._remote is not None
        unseen, done = False, set()
        tasks = ((index, task(index)) for index in indices if not unseen)
        for index, result in self._remote.map(tasks, len(indices)):
            if isinstance(result, UnseenFileError):
                unseen = True
            else:
                keep(index, result)
                done.add(index)
        return [index for index in indices if index not in done]
