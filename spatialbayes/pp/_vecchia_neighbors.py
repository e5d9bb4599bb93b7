"""The Vecchia order and neighbours."""

from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.neighbors import graph_slots
from .._data.results.write import write_slots
from .._data.study.geometry import read_geometry
from .._runtime.checks import check_count


@tool()
def vecchia_neighbors(
    call: Call,
    adata: AnnData,
    *,
    n_neighbors: int = 15,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    n_jobs: int | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Put the locations in maximin order, and find each one's nearest earlier neighbours.

    This order sharpens the Vecchia approximation :cite:p:`Vecchia1988,Guinness2018`. Tools reuse it
    for as long as the coordinates and sections are unchanged.

    Parameters
    ----------
    adata
        An AnnData with coordinates.
    n_neighbors
        Neighbours for each location.
    {spatial_key}
    {library_key}
    {n_jobs}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``obs["vecchia_order"]``
        Each location's position in the order, from zero; -1 off the tissue.
    ``obsp["vecchia_distances"]``
        In each row, the distances to that location's earlier neighbours. A repeated position is
        stored as 1e-30, so that it stays a neighbour.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.pp.vecchia_neighbors(adata, n_neighbors=10)
    >>> last = adata.obs["vecchia_order"].argmax()
    >>> adata.obsp["vecchia_distances"][last].nnz
    10
    """
    check_count("n_neighbors", n_neighbors)
    slots = graph_slots(adata, n_neighbors, read_geometry(adata, call.source), n_jobs)
    return write_slots(adata, copy=copy, **slots)
