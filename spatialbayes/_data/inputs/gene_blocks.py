"""Blocks of genes as a job: resumable, and fit to be sent to a cluster."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._runtime.jobs import Execution, Job
from .backed import InMemory, OnDisk
from .expression import Expression

Result = TypeVar("Result")
_Task = tuple[np.ndarray, InMemory | None]


def _run(
    work: Callable[[Expression, np.ndarray], Result], shared: Expression, task: _Task
) -> Result:
    genes, columns = task
    return work(shared if columns is None else shared.reading(columns), genes)


def _workers_can_read(client: Any, values: object) -> bool:
    if not isinstance(values, OnDisk):
        return False
    answers = client.run(os.access, values.path, os.R_OK, on_error="ignore")
    return bool(answers) and all(answers.values())


def map_gene_blocks(
    work: Callable[[Expression, np.ndarray], Result],
    expression: Expression,
    blocks: list[np.ndarray],
    *,
    label: str,
    execution: Execution,
) -> list[Result]:
    """Return ``work(expression, genes)`` for each block. `work` must not hold the matrix itself.

    Workers read the scratch copy if they can see it. Otherwise each task carries its own columns.
    """
    client, matrix = execution.client, expression.matrix
    execution.depend_on(label, *blocks)
    carried = client is not None and not _workers_can_read(client, matrix.values)
    shared = expression.reading(matrix.portion(blocks[0][:0])) if carried else expression

    def pack(task: _Task) -> _Task:
        return task[0], matrix.portion(task[0]) if carried else None

    job = Job(partial(_run, work, shared), execution)
    return job.map([(genes, None) for genes in blocks], label=label, resumable=True, pack=pack)
