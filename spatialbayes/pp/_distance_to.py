"""The distance to a region, a cell type or points."""

from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.results.write import result_key, write_slots
from .._tools.distance_to.run import run
from .._tools.distance_to.targets import Target


@tool(needs_genes=False)
def distance_to(
    call: Call,
    adata: AnnData,
    target: Target,
    *,
    groupby: str | None = None,
    signed: bool = False,
    omit_target: bool = False,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    key_added: str | None = None,
    n_jobs: int | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Measure each location's distance to the nearest target in its section.

    Distances are straight lines between centres, in micrometres where the unit is known as it is
    for scale bars, and else in the unit of the coordinates.

    Parameters
    ----------
    adata
        An AnnData with coordinates. It needs no genes.
    target
        With `groupby`, one of its labels or several. Otherwise a boolean mask, the name of a
        boolean column of `obs`, or points: a row for each, in the unit of the coordinates. With
        several sections, points are a dict by section, or a table with the column `library_key`.
    groupby
        The column of `obs` with the labels. A location without one is outside the target.
    signed
        Give locations of the target minus their distance to the nearest one outside it, and not
        zero. Zero then lies midway between the two sides. The tissue's own rim is no boundary.
    omit_target
        Give locations of the target NaN, so that a regression is about its surroundings alone.
    {spatial_key}
    {library_key}
    key_added
        The column of `obs`, and the key in `uns`; by default ``"distance"``.
    {n_jobs}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``obs[key]``
        The distances; NaN off the tissue, and in a section without the target.
    ``uns[key]["params"]``
        The arguments, and a `unit` of ``"µm"`` if it is known.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_cohort(2, n_locations=300, n_genes=20)
    >>> sb.pp.distance_to(adata, "core", groupby="region", signed=True, library_key="section")
    >>> bool(((adata.obs["distance"] < 0) == (adata.obs["region"] == "core")).all())
    True
    """
    key = result_key(adata, key_added, "pp.distance_to", "distance")
    if signed and omit_target:
        raise ValueError("`signed` measures the inside, which `omit_target` leaves out. Drop one.")
    slots = run(adata, call, target, key, signed=bool(signed), omit=bool(omit_target))
    return write_slots(adata, copy=copy, **slots)
