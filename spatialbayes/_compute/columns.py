"""Passes over the columns of a dense or compressed matrix."""

import numpy as np

from .jit import compiled


def row_targets(rows: np.ndarray, n_obs: int) -> np.ndarray:
    """Return the targets with which `Matrix.block` yields these rows, in this order."""
    targets = np.full(n_obs, -1, np.int32)
    targets[rows] = np.arange(len(rows))
    return targets


@compiled
def scan_columns(
    bounds: np.ndarray,
    rows: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    skipped: np.ndarray,
    summary: np.ndarray,
) -> None:
    """Update each gene's total, least value, whether it is fractional, and non-zero count."""
    for gene, column in enumerate(columns):
        if column >= 0:
            total = summary[0, gene]
            lowest = summary[1, gene]
            fractional = summary[2, gene] > 0
            nonzeros = 0
            for k in range(bounds[column], bounds[column + 1]):
                if len(skipped) and skipped[rows[k]]:
                    continue
                value = np.float64(data[np.uint64(k)])
                total += value
                lowest = min(lowest, value)
                fractional |= value != np.rint(value)
                nonzeros += value != 0
            summary[0, gene] = total
            summary[1, gene] = lowest
            summary[2, gene] = fractional
            summary[3, gene] += nonzeros


@compiled
def gather_sparse(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    genes: np.ndarray,
    targets: np.ndarray,
    block: np.ndarray,
) -> None:
    """Add compressed columns to `block`, each row at its target; -1 skips a row or a gene."""
    for column, gene in enumerate(genes):
        if gene >= 0:
            for k in range(np.uint64(indptr[gene]), np.uint64(indptr[gene + 1])):
                target = targets[np.uint64(indices[k])]
                if target >= 0:
                    block[np.uint64(target), column] += data[k]


@compiled
def gather_dense(
    values: np.ndarray, genes: np.ndarray, targets: np.ndarray, block: np.ndarray
) -> None:
    """Add dense columns to `block`, each row at its target; -1 skips a row or a gene."""
    for row, target in enumerate(targets):
        if target >= 0:
            for column, gene in enumerate(genes):
                if gene >= 0:
                    block[target, column] += values[row, gene]


@compiled
def add_columns(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, genes: np.ndarray, totals: np.ndarray
) -> None:
    """Add compressed columns to the rows' totals."""
    for gene in genes[genes >= 0]:
        for k in range(np.uint64(indptr[gene]), np.uint64(indptr[gene + 1])):
            totals[np.uint64(indices[k])] += data[k]
