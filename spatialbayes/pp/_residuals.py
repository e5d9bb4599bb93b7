"""Pearson and deviance residuals."""

from functools import partial
from typing import get_args

import numpy as np
from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.results.layers import dense_layer
from .._data.results.write import record, result_key, write_slots
from .._data.study.read import read_counts
from .._runtime.checks import check_choice
from .._stats.normalization.deviance import Family, Kind, null_residuals


@tool()
def residuals(
    call: Call,
    adata: AnnData,
    *,
    kind: Kind = "pearson",
    family: Family = "binomial",
    layer: str | None = None,
    dtype: type = np.float64,
    key_added: str | None = None,
    n_jobs: int | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Store residuals from the model in which a gene takes the same share of every total.

    These are the residuals of :cite:t:`Townes2019` (scry). The layer is dense.

    Parameters
    ----------
    {adata:counts}
    kind
        ``"pearson"`` or ``"deviance"``.
    family
        ``"binomial"`` or ``"poisson"``.
    {layer}
    dtype
        The new layer's precision; ``np.float32`` halves its size.
    key_added
        The new layer; by default ``"residuals"``.
    {n_jobs}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with ``layers[key]``. Empty locations and genes get zeros.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.pp.residuals(adata, kind="deviance")
    >>> adata.layers["residuals"].shape
    (300, 40)
    """
    check_choice("kind", kind, get_args(Kind))
    check_choice("family", family, get_args(Family))
    key = result_key(adata, key_added, "pp.residuals")
    matrix = read_counts(adata, layer, "`pp.residuals`", n_jobs)
    rows = np.flatnonzero(matrix.tissue)
    totals = matrix.location_totals()[rows]
    transform = partial(null_residuals, totals=totals, kind=kind, family=family)
    values = dense_layer(matrix, rows, transform, dtype, n_jobs)
    result = record(adata, "pp.residuals", {"kind": kind, "family": family, **matrix.params})
    return write_slots(adata, copy=copy, layers={key: values}, uns={key: result})
