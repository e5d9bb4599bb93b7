"""Enriched gene sets."""

from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from .. import get
from .._plotting.bars import add_color_bar
from .._plotting.style import chart, finish, plain
from .._runtime.checks import check_count
from .._runtime.docstrings import documented
from .._runtime.limits import check_limits


@documented
def enrichment(
    adata: AnnData,
    *,
    key: str = "enrichment",
    n_sets: int = 3,
    fdr: float = 0.05,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Plot gene sets against groups, with a dot as large as their overlap.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.enrichment`.
    {key}
    n_sets
        How many of each group's best sets to show, among those with an unadjusted p below `fdr`.
    fdr
        Dots with a q-value below this are ringed.
    {ax}
    {show}

    Returns
    -------
    The axes that were drawn on.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sets = {"first ten": adata.var_names[:10], "last ten": adata.var_names[-10:]}
    >>> sb.tl.spatial_de(adata)
    >>> sb.tl.enrichment(adata, sets, groupby="spatially_variable")
    >>> axes = sb.pl.enrichment(adata)
    """
    check_count("n_sets", n_sets)
    table = get.enrichment(adata, key=key)
    groups, shared = list(table["group"].unique()), table[table["overlap"] > 0]
    shared = shared if len(shared) else table
    best = shared[shared["pval"] <= max(fdr, shared["pval"].min())]
    best = best.groupby("group", observed=True).head(n_sets)
    names = list(best["gene_set"].unique())
    check_limits({"rows": len(names)})
    shown = table[table["gene_set"].isin(names)]
    axes = chart(ax, (5.4 + 0.4 * len(groups), max(3.2, 1.2 + 0.25 * len(names))))
    strength, area = -np.log10(shown["qval"].clip(1e-300)), 170 / max(shown["overlap"].max(), 1)
    colors = ScalarMappable(Normalize(0, max(3, strength.max())), "viridis_r")
    dots = axes.scatter(
        [groups.index(group) for group in shown["group"]],
        [names.index(name) for name in shown["gene_set"]],
        area * shown["overlap"],
        colors.to_rgba(strength.to_numpy()),
        edgecolors="black",
        linewidths=list(1.3 * (shown["qval"] < fdr)),
    )
    tilt: dict[str, Any] = {"rotation": 30, "ha": "right"} if max(map(len, groups)) > 4 else {}
    axes.set_xticks(range(len(groups)), [plain(group, 20) for group in groups], **tilt)
    axes.set_yticks(range(len(names)), [plain(name, 46) for name in names], fontsize=8)
    axes.set(xlim=(-0.6, len(groups) - 0.4), ylim=(len(names) - 0.4, -0.6))
    axes.set_xlabel(plain(adata.uns[key]["params"].get("groupby", "group")).replace("_", " "))
    add_color_bar(axes, colors, f"−log₁₀ q; ringed below {fdr:g}")
    sizes = np.unique(np.ceil(np.array([0.1, 0.4, 1]) * 170 / area - 1e-9))
    axes.legend(
        [axes.scatter([], [], area * size, "0.6", linewidths=0) for size in sizes],
        [f"{size:g}" for size in sizes],
        title="shared genes",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
    dots.set_clip_on(False)
    finish(show, ax)
    return axes
