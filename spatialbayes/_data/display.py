"""A few genes' values, on a scale for looking at."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .genes import find_genes
from .matrix import stored_matrix
from .transforms import DEPTH_FLOOR


def display_values(
    adata: AnnData, genes: Sequence[str], result: Mapping[str, Any]
) -> tuple[np.ndarray, str]:
    """Return a column for each gene, from the matrix that a result came from, and a label."""
    params = result["params"]
    stored = stored_matrix(adata, params.get("layer"))[0]
    columns = stored[:, find_genes(adata.var_names, genes)]
    values = np.asarray(columns.toarray() if sparse.issparse(columns) else columns, np.float64)
    known = values[np.isfinite(values)]
    # The matrix may have been normalised in place since the tool ran.
    if params.get("transform") == "none" or (known < 0).any() or (known % 1).any():
        return values, "value"
    choice = params.get("size_factors")
    if choice in adata.obs and choice not in ("robust", "total", "none"):
        depth = adata.obs[choice].to_numpy(dtype=np.float64)
    elif choice != "none" and adata.n_vars == result["n_vars"]:  # a subset has lost the totals
        depth = np.asarray(stored.sum(axis=1, dtype=np.float64)).ravel()
    else:
        depth = np.ones(adata.n_obs)
    if not np.isfinite(depth).all() or not depth.any():
        depth = np.ones(adata.n_obs)
    # As in the test, one count in a nearly empty spot must not outshine the pattern.
    relative = np.maximum(depth / np.median(depth[depth > 0]), DEPTH_FLOOR)
    return np.log1p(values / relative[:, None]), "log(1 + count)"
