"""Maps of single genes."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData

from .. import get
from .._data.design import as_names
from .._data.display import display_values
from .._data.slots import read_result
from .._runtime.messages import check_count
from ._style import AxesLike, finish, panels
from ._tissue import add_color_bar, color_scale, panel_size, read_tissue


def spatial_genes(
    adata: AnnData,
    genes: str | Sequence[str] | None = None,
    *,
    key: str = "spatial_de",
    n_genes: int = 12,
    n_columns: int = 4,
    cmap: str = "viridis",
    ax: AxesLike | None = None,
    show: bool | None = None,
) -> np.ndarray:
    """Map genes over the tissue, each with a scale bar and its fitted length scale (orange).

    Counts are shown as log(1 + count) at the median depth, other values as they are. Several
    sections get a column each; a volume is seen along its third axis.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.spatial_de`.
    genes
        The genes to show; by default the `n_genes` most significant.
    key
        The tool's `key_added`.
    n_genes, n_columns
        The size of the grid.
    cmap
        A Matplotlib colour map.
    ax
        Axes to draw on, one for each gene and section.
    show
        Whether to show the figure; by default as scanpy does.

    Returns
    -------
    The axes, as a flat array.
    """
    check_count("n_genes", n_genes)
    check_count("n_columns", n_columns)
    result = read_result(adata, key, "tl.spatial_de")
    table = get.spatial_de(adata, key=key)
    names = list(table.index[:n_genes]) if genes is None else as_names(genes)
    if not names:
        raise ValueError("There is no gene to show. Name at least one in `genes`.")
    values, unit = display_values(adata, names, result)
    sections = read_tissue(adata, result["params"])
    n_columns = len(sections) if 1 < len(sections) <= 6 else n_columns
    axes = panels(ax, len(names) * len(sections), n_columns, panel_size(sections))
    fits = table.reindex(names).itertuples()
    for fit, column, row in zip(fits, values.T, axes.reshape(len(names), -1), strict=True):
        colors = color_scale(column, cmap)
        for section, panel in zip(sections, row, strict=True):
            section.draw(panel, column, colors)
            section.add_bars(panel, fit.length_scale)
            panel.set_title(
                f"{section.title(fit.Index)}\n{_caption(fit.qval, fit.fsv)}", fontsize=9
            )
        if sections[0].is_line:
            row[0].set_ylabel(unit)
        else:
            add_color_bar(row[-1], colors, unit)
    finish(show, ax)
    return axes


def _caption(qval: float, fsv: float) -> str:
    if np.isnan(qval):
        return "not tested"
    return f"FSV {fsv:.2g}, " + ("q < 1e-300" if qval < 1e-300 else f"q = {qval:.2g}")
