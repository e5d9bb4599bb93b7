"""Modules, patterns and enrichment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from .. import get
from .._data.display import display_values
from .._data.results import read_result
from .._runtime.checks import check_count
from ._maps import Map, add_color_bar, color_scale, draw_maps
from ._style import AxesLike, chart, chosen_numbers, finish, plain
from ._tissue import read_tissue


def gene_modules(
    adata: AnnData,
    modules: int | Sequence[int] | None = None,
    *,
    key: str = "gene_modules",
    n_columns: int = 4,
    ax: AxesLike | None = None,
    show: bool | None = None,
) -> np.ndarray:
    """Map each module's connectivity: how strongly a location goes with the rest of the tissue.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.gene_modules`.
    modules
        The modules to show, from 0; by default all.
    key
        The tool's `key_added`.
    n_columns, ax, show
        As in :func:`spatialbayes.pl.spatial_genes`.
    """
    result, maps = read_result(adata, key, "tl.gene_modules"), []
    for k in chosen_numbers("modules", modules, len(result["table"])):
        row, values = result["table"].iloc[k], adata.obsm[f"{key}_connectivity"][:, k]
        caption = f"{row['n_genes']} genes" + ("" if row["spatial"] else ", not spatial")
        maps.append(Map(f"Module {k}", values, color_scale(values, "magma"), "median |r|", caption))
    return draw_maps(read_tissue(adata, result["params"]), maps, n_columns, ax, show)


def expression_patterns(
    adata: AnnData,
    patterns: int | Sequence[int] | None = None,
    *,
    key: str = "expression_patterns",
    n_genes: int = 3,
    ax: AxesLike | None = None,
    show: bool | None = None,
) -> np.ndarray:
    """Map each pattern, beside the genes that follow it most closely.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.expression_patterns`.
    patterns
        The patterns to show, from 0; by default all.
    key
        The tool's `key_added`.
    n_genes
        Genes for each pattern, as far as the smallest has them. With 0 they are only named.
    ax, show
        As in :func:`spatialbayes.pl.spatial_genes`.
    """
    check_count("n_genes", n_genes, 0)
    result = read_result(adata, key, "tl.expression_patterns")
    table, means = get.expression_patterns(adata, key=key), adata.obsm[f"X_{key}"]
    chosen = chosen_numbers("patterns", patterns, means.shape[1])
    members = {k: table["correlation"][table["pattern"] == str(k)] for k in chosen}
    n_genes, maps = min(n_genes, *map(len, members.values())), []
    for k, genes in members.items():
        caption = "" if n_genes else ", ".join(plain(name, 10) for name in genes.index[:3])
        colors = color_scale(means[:, k], "RdBu_r", centered=True)
        maps.append(Map(f"Pattern {k} ({len(genes)} genes)", means[:, k], colors, "mean", caption))
        if n_genes:
            values, unit = display_values(adata, genes.index[:n_genes], result)
            maps += [
                Map(f"{name}, r = {r:.2f}", column, color_scale(column, "viridis"), unit)
                for (name, r), column in zip(genes.items(), values.T, strict=False)
            ]
    sections = read_tissue(adata, result["params"])
    return draw_maps(sections, maps, n_genes + 1 if n_genes else 4, ax, show)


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
    key
        The tool's `key_added`.
    n_sets
        How many of each group's best sets to show, among those with an unadjusted p below `fdr`.
    fdr
        Dots with a q-value below this are ringed.
    ax, show
        As in :func:`spatialbayes.pl.spatial_de`.
    """
    check_count("n_sets", n_sets)
    table = get.enrichment(adata, key=key)
    groups, shared = list(table["group"].unique()), table[table["overlap"] > 0]
    shared = shared if len(shared) else table
    best = shared[shared["pval"] <= max(fdr, shared["pval"].min())]
    best = best.groupby("group", observed=True).head(n_sets)
    names = list(best["gene_set"].unique())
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
