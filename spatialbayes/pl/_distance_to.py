"""The map of a distance."""

import numpy as np
from anndata import AnnData
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from .._data.inputs.obs import named_column
from .._data.results.read import read_result
from .._plotting.maps import Map, color_scale, draw_maps
from .._plotting.sections import ImageChoice, SectionChoice, read_tissue
from .._plotting.style import AxesLike
from .._plotting.terms import distance_name
from .._runtime.docstrings import documented
from .._runtime.limits import check_limits


@documented
def distance_to(
    adata: AnnData,
    *,
    key: str = "distance",
    n_columns: int = 4,
    cmap: str | None = None,
    sections: SectionChoice = None,
    image: ImageChoice = None,
    ax: AxesLike | None = None,
    show: bool | None = None,
) -> np.ndarray:
    """Map the distance to a target over the tissue.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.pp.distance_to`.
    {key}
    {n_columns}
    cmap
        A Matplotlib colour map. By default the target is brightest or, if the distance is signed,
        blue inside and red outside, up to three times as far as the inside reaches.
    {sections}
    {image}
    {ax:panels}
    {show}

    Returns
    -------
    The panels' axes, as a flat array.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_cohort(2, n_locations=300, n_genes=20)
    >>> sb.pp.distance_to(adata, "core", groupby="region", signed=True, library_key="section")
    >>> axes = sb.pl.distance_to(adata)
    """
    params = read_result(adata, key, "pp.distance_to")["params"]
    values = named_column(adata, key, "key").to_numpy(float, na_value=np.nan)
    tissue = read_tissue(adata, params, image, sections)
    check_limits({"panels": len(tissue)})
    if params["signed"]:
        # The inside is often far narrower than the outside, and would be white on its scale.
        widest = color_scale(values, "RdBu_r", centered=True).get_clim()[1]
        reach = min(widest, 3 * abs(np.nanmin(values)))
        colors = ScalarMappable(Normalize(-reach, reach), cmap or "RdBu_r")
    else:
        farthest = color_scale(values, "viridis").get_clim()[1]
        colors = ScalarMappable(Normalize(0, farthest), cmap or "viridis_r")
    title = "D" + distance_name(params)[1:]
    unit = params.get("unit", "unit of the coordinates")
    return draw_maps(tissue, [Map(title, values, colors, unit)], n_columns, ax, show)
