"""Whole normalised layers, for users who want to keep one."""

from collections.abc import Callable

import numpy as np

from .._runtime.blocks import gene_blocks
from .._runtime.tasks import run_tasks
from .matrix import Matrix, row_targets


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
    n_obs, n_genes = matrix.values.shape
    layer: np.ndarray = np.zeros((n_obs, n_genes), dtype)
    genes, targets = np.arange(n_genes), row_targets(rows, n_obs)

    def fill(span: slice) -> None:
        block = matrix.block(genes[span], targets, len(rows), np.float64)
        layer[rows, span] = transform(block)[:, : span.stop - span.start]

    run_tasks(fill, gene_blocks(len(rows), n_genes), n_jobs=n_jobs, label="Normalising")
    layer[:, ~matrix.finite] = np.nan
    return layer
