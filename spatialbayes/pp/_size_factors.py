"""Size factors."""

from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.inputs.locations import coordinate_table, guess_spatial_key
from .._data.inputs.size_factors import read_depth
from .._data.results.write import record, result_key, write_slots
from .._data.study.geometry import read_geometry
from .._data.study.read import read_counts
from .._runtime.checks import check_choice


@tool()
def size_factors(
    call: Call,
    adata: AnnData,
    *,
    method: Literal["robust", "total"] = "robust",
    layer: str | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    key_added: str | None = None,
    n_jobs: int | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Estimate each location's size factor from its total count.

    Totals carry the patterns of strongly spatial genes, and dividing by them gives those to every
    other gene (composition bias). The robust method leaves out of the total the significantly
    spatial genes, up to 30% of all. It falls back to totals where most remaining genes are spatial
    too, as in targeted panels, or where they would leave over 5% of the locations without a count.

    Parameters
    ----------
    {adata:counts}
    method
        ``"robust"``, which needs coordinates, or ``"total"``.
    {layer}
    {spatial_key}
    {library_key}
    key_added
        The column of `obs`; by default ``"size_factor"``.
    {n_jobs}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``obs[key]``
        Size factors, with geometric mean one. Empty locations get zero.
    ``uns[key]["params"]["method"]``
        The method that was used in the end.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.pp.size_factors(adata)
    >>> sb.tl.spatial_de(adata, size_factors="size_factor")
    """
    check_choice("method", method, ("robust", "total"))
    key = result_key(adata, key_added, "pp.size_factors", "size_factor")
    matrix = read_counts(adata, layer, "`pp.size_factors`", n_jobs)
    values = matrix.location_totals()
    params: dict[str, Any] = {"method": "total", "library_key": library_key, **matrix.params}
    if method == "robust":
        if coordinate_table(adata, spatial_key) is None and not guess_spatial_key(adata):
            raise KeyError(
                f"Robust size factors need coordinates in `adata.obsm[{spatial_key!r}]`. "
                "Name them with `spatial_key=`, or use `method='total'`."
            )
        geometry = read_geometry(adata, call.source)
        depth = read_depth(adata, matrix, method, geometry.locations, n_jobs)
        guesses = geometry.guesses | matrix.guesses
        params |= geometry.params | {"method": depth.method, "guesses": guesses or None}
        # Half a count, where all of a location's counts lie in genes that were set aside.
        values = np.maximum(depth.values, (values > 0) / 2)
    values = values / np.exp(np.log(values[values > 0]).mean())
    return write_slots(
        adata, copy=copy, obs={key: values}, uns={key: record(adata, "pp.size_factors", params)}
    )
