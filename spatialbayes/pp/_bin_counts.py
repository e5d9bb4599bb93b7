"""Square bins."""

from collections.abc import Callable
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any

from anndata import AnnData

from .._data.decorator import Call, tool
from .._runtime.checks import check_positive
from .._tools.bin_counts import run
from ..io import read
from ..io.stores import is_spatial_data_store, is_store


def _also_from_a_path(function: Callable[..., AnnData]) -> Callable[..., AnnData]:
    @wraps(function)
    def call(adata: Any, *positional: Any, **named: Any) -> AnnData:
        if isinstance(adata, str | PathLike):
            path = Path(adata).expanduser()
            if path.exists() and not is_store(path):
                raise ValueError(
                    f"{path} is not an .h5ad file or a Zarr store. Open it with `sb.read(path)`, "
                    "whose `bin_size=` bins a table of molecules."
                )
            table_key = named.pop("table_key", None) if is_spatial_data_store(path) else None
            adata = read(path, backed=True, table_key=table_key)
        return function(adata, *positional, **named)

    return call


@_also_from_a_path
@tool()
def bin_counts(
    call: Call,
    adata: AnnData,
    size: float,
    *,
    layer: str | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    table_key: str | None = None,
) -> AnnData:
    """Sum the counts in square bins, for data that are too sparse as they are.

    The bins' edges are the multiples of `size`; with three coordinates the bins are cubes. No bin
    crosses two sections, and spots off the tissue are left out. A matrix on disk is read once, a
    piece at a time, so that only the result must fit in memory.

    Parameters
    ----------
    adata
        Counts with coordinates, raw or as scanpy or Seurat left them (see :doc:`/input`), or the
        path of an .h5ad file or a Zarr store.
    size
        The side of a bin, in the unit of the coordinates. Where `read` knows that unit, 20 µm
        are ``20 / adata.uns["spatial_unit_um"]``.
    {layer}
    {spatial_key}
    library_key
        The column of `obs` that names each location's section. By default one such as `sample`
        or `library_id`, or one whose groups lie on top of each other.
    {table_key}

    Returns
    -------
    A new AnnData with a row for each bin that holds a location, and:

    ``X``, ``var``
        The sums, for all features. If the counts are in `.raw`, its other genes follow.
    ``obsm["spatial"]``
        The bins' centres. Images and the unit in `uns` are kept, unless other coordinates were
        binned than those that they describe.
    ``obs``
        `n_locations` in each bin, the sums of totals such as `total_counts`, and the columns
        that are constant within each section.
    ``uns["bin_counts"]["params"]``
        The size, and what was read.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> width = adata.obsm["spatial"].max()
    >>> bins = sb.pp.bin_counts(adata, width / 8)
    >>> bool(bins.X.sum() == adata.X.sum())
    True
    """
    check_positive("size", size)
    return run(adata, float(size), call.source)
