"""A few genes' values, on a scale for looking at."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .genes import find_genes
from .matrix import control_probes, stored_matrix
from .pearson import DEPTH_FLOOR
from .storage import is_in_memory, rectangles


def columns_and_totals(
    stored: Any, genes: np.ndarray, counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return some columns and the rows' totals, from one pass over the matrix."""
    values, totals = np.zeros((stored.shape[0], len(genes))), np.zeros(stored.shape[0])
    for piece, row, gene in [(stored, 0, 0)] if is_in_memory(stored) else rectangles(stored):
        rows = slice(row, row + piece.shape[0])
        own = (genes >= gene) & (genes < gene + piece.shape[1])
        columns = piece[:, genes[own] - gene]
        values[rows, own] = columns.toarray() if sparse.issparse(columns) else columns
        totals[rows] += piece @ counted[gene : gene + piece.shape[1]].astype(np.float32)
    return values, totals


def display_values(
    adata: AnnData, genes: Sequence[str], result: Mapping[str, Any]
) -> tuple[np.ndarray, str]:
    """Return a column for each gene, from the matrix that a result came from, and a label."""
    params = result["params"]
    stored = stored_matrix(adata, params.get("layer"))[0]
    values, totals = columns_and_totals(
        stored, find_genes(adata.var_names, genes), ~control_probes(adata)
    )
    known = values[np.isfinite(values)]
    # The matrix may have been normalised in place since the tool ran.
    if params.get("transform") == "none" or (known < 0).any() or (known % 1).any():
        return values, "value"
    choice = params.get("size_factors")
    if choice in adata.obs and choice not in ("robust", "total", "none"):
        depth = adata.obs[choice].to_numpy(dtype=np.float64)
    elif choice != "none" and adata.n_vars == result["n_vars"]:  # a subset has lost the totals
        depth = totals
    else:
        depth = np.ones(adata.n_obs)
    if not np.isfinite(depth).all() or not depth.any():
        depth = np.ones(adata.n_obs)
    # As in the test, one count in a nearly empty spot must not outshine the pattern.
    relative = np.maximum(depth / np.median(depth[depth > 0]), DEPTH_FLOOR)
    return np.log1p(values / relative[:, None]), "log(1 + count)"
