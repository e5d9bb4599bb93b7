"""SpatialDE's normalisation."""

import numpy as np
from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.inputs.normalization import shared_dispersion
from .._data.results.layers import dense_layer
from .._data.results.write import record, result_key, write_slots
from .._data.study.read import read_counts
from .._stats.normalization.log_transforms import anscombe


@tool()
def stabilize(
    call: Call,
    adata: AnnData,
    *,
    regress_depth: bool = True,
    layer: str | None = None,
    dtype: type = np.float64,
    key_added: str | None = None,
    n_jobs: int | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Apply Anscombe's transform, then regress out the log total count, as SpatialDE does.

    Following :cite:t:`Svensson2018`, the transform is log(y + 1/(2φ)), with one overdispersion φ
    fitted over all genes (and at least 0.001). Only the slope's term is subtracted, so the
    intercept stays in. The layer is dense.

    Parameters
    ----------
    {adata:counts}
    regress_depth
        Whether to take the second step.
    {layer}
    dtype
        The new layer's precision; ``np.float32`` halves its size.
    key_added
        The new layer; by default ``"stabilized"``.
    {n_jobs}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with ``layers[key]`` and φ in ``uns[key]["dispersion"]``. Empty
    locations take no part in the fits, and get each gene's mean.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.pp.stabilize(adata)
    >>> adata.layers["stabilized"].shape
    (300, 40)
    """
    key = result_key(adata, key_added, "pp.stabilize", "stabilized")
    matrix = read_counts(adata, layer, "`pp.stabilize`", n_jobs)
    totals = matrix.location_totals()
    rows = np.flatnonzero(totals)
    dispersion = shared_dispersion(matrix, np.flatnonzero(matrix.counted), rows, n_jobs)
    depth = totals[rows] if regress_depth else np.ones(len(rows))
    transform = anscombe(depth, np.empty((len(rows), 0)), dispersion)
    values = dense_layer(matrix, rows, transform, dtype, n_jobs)
    values[totals == 0] = values.sum(axis=0, dtype=np.float64) / len(rows)
    params = {"regress_depth": regress_depth, **matrix.params}
    result = record(adata, "pp.stabilize", params, dispersion=dispersion)
    return write_slots(adata, copy=copy, layers={key: values}, uns={key: result})
