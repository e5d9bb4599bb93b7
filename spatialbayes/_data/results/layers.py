"""Whole normalised layers, for users who want to keep one."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable

import numpy as np

from ..._compute.blocks import gene_blocks
from ..._compute.columns import row_targets
from ..._runtime.memory import available_bytes, check_memory, scratch_error, scratch_folder
from ..._runtime.messages import info
from ..._runtime.threads import run_tasks
from ..inputs.backed import OnDisk
from ..inputs.matrix import Matrix


def _zeros(shape: tuple[int, int], dtype: np.dtype, streamed: bool) -> np.ndarray:
    """Allocate in memory or, for a matrix that is itself on disk, in a mapped scratch file."""
    size = shape[0] * shape[1] * dtype.itemsize
    job = f"A dense layer of {shape[0]:,} × {shape[1]:,}"
    if not streamed or size < available_bytes() / 2:
        check_memory(size, job, "Subset the genes first. The tools need no such layer.")
        return np.zeros(shape, dtype)
    info(f"the layer is kept in a file in {scratch_folder()}, since it would crowd the memory")
    try:
        if size > shutil.disk_usage(scratch_folder()).free:
            raise OSError(errno.ENOSPC, f"it needs {size / 1e9:,.3g} GB")
        with tempfile.TemporaryFile(dir=scratch_folder()) as file:
            if hasattr(os, "posix_fallocate"):  # or a disk that filled up would kill the process
                os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, dtype, "w+", shape=shape, order="F"))
    except OSError as error:
        raise scratch_error(error, job) from error


def dense_layer(
    matrix: Matrix,
    rows: np.ndarray,
    transform: Callable[[np.ndarray], np.ndarray],
    dtype: type,
    n_jobs: int | None,
) -> np.ndarray:
    """Transform double-precision blocks of `rows`. Other rows are zero, non-finite genes NaN."""
    if np.dtype(dtype).kind != "f":
        raise ValueError(f"`dtype` must be `np.float32` or `np.float64`, not {dtype!r}.")
    n_obs, n_genes = matrix.n_obs, matrix.n_vars
    layer = _zeros((n_obs, n_genes), np.dtype(dtype), isinstance(matrix.values, OnDisk))
    genes, targets = np.arange(n_genes), row_targets(rows, n_obs)

    def fill(span: slice) -> None:
        block = matrix.block(genes[span], targets, len(rows), np.float64)
        layer[rows, span] = transform(block)[:, : span.stop - span.start]

    run_tasks(fill, gene_blocks(len(rows), n_genes), n_jobs=n_jobs, label="Normalising")
    layer[:, ~np.isfinite(matrix.sums[:n_genes])] = np.nan
    return layer
