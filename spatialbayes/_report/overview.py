"""The top of the page: the size of the data, the first picture, and the findings."""

from collections.abc import Container
from functools import partial
from typing import NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.colors import to_hex

from .._data.inputs.counts import OTHER
from .._data.inputs.locations import SECTIONS, coordinate_table
from .._data.inputs.obs import on_tissue, stored_entry
from .._data.inputs.totals import columns_and_totals
from .._data.study.table import Design, stored_design
from .._plotting.maps import Map, cluster_colors, color_scale, draw_maps
from .._plotting.sections import Section, read_tissue
from .._plotting.values import shown_reading
from .domains import unsure_domains
from .maps import clearest_maps, label_map
from .parts import Part
from .pictures import Figure
from .spatial_genes import gene_maps
from .words import percent

_NAME, _LEAD_SECTIONS = "first picture", 6


class Lead(NamedTuple):
    """The first picture, and for a map of domains a row for each."""

    figure: Figure
    #: The colour, name, share and markers of each domain, and whether it is unsure.
    legend: list[tuple[str, str, str, str, bool]]


def lead(parts: list[Part]) -> Lead | None:
    """Show the domains that the findings speak of, and without any the genes."""
    for part in parts:
        column = part.result["params"].get("domains_key")
        if any(figure.name == column for figure in part.figures):
            groups = part.result["groups"]
            markers = dict(zip(groups["group"].astype(str), groups["markers"], strict=True))
            caption = (
                "Shared domains: regions of like expression, in which conditions are compared."
            )
            return _domains(part, column, caption, markers, ())
        if part.result["tool"] == "tl.spatial_domains" and part.adata.obs[part.key].nunique() > 1:
            caption, unsure = "Domains: regions of like expression.", unsure_domains(part).index
            return _domains(part, part.key, caption, _markers(part.key, parts), unsure)
    for part in parts:
        if part.result["tool"] == "tl.spatial_de":
            maps, caption = partial(gene_maps, part, 4), "The genes that rank highest."
            if not part.tables[part.key]["qval"].min() < part.result["params"]["fdr"]:
                caption += " None is significant."
            return Lead(clearest_maps(part, _NAME, caption, maps, 2), [])
    return None


def _markers(column: str, parts: list[Part]) -> dict[str, str]:
    for part in parts:
        is_own = part.result["params"].get("groupby") == column
        if part.result["tool"] == "tl.domain_markers" and is_own and part.excerpt is not None:
            return dict(zip(part.excerpt["Domain"], part.excerpt["Highest genes"], strict=True))
    return {}


def _domains(
    part: Part, column: str, caption: str, markers: dict[str, str], unsure: Container[str]
) -> Lead:
    labels = part.adata.obs[column].astype("category")
    shares = labels.value_counts(normalize=True, sort=False).rename(index=str)
    rows = zip(shares.items(), cluster_colors(part.adata, column), strict=True)
    legend = [
        (to_hex(color), name, percent(share), markers.get(name, ""), name in unsure)
        for (name, share), color in rows
    ]
    figure = label_map(part, column, _NAME, caption, _LEAD_SECTIONS)
    return Lead(figure, legend if markers else [])


def measured(
    adata: AnnData, parts: list[Part], design: Design | None
) -> tuple[Design, dict[str, str], list[Figure], list[Section]]:
    """Return the design unless it is known, the size of the data, and any map and sections."""
    params = {"library_key": stored_entry(adata, SECTIONS, "library_key")}
    params = next(
        (p.result["params"] for p in parts if "spatial_key" in p.result["params"]), params
    )
    reading, tissue = shown_reading(adata, params, np.arange(adata.n_vars)), on_tissue(adata)
    totals = np.where(tissue, columns_and_totals(reading, np.empty(0, int))[1], np.nan)
    design = design or stored_design(adata, [p.result["params"] for p in parts], reading, totals)
    features, counts = reading.features, reading.kind != OTHER
    genes, controls = features.counted[: adata.n_vars], features.control[: adata.n_vars]
    facts = {"locations": f"{tissue.sum():,}", "genes": f"{genes.sum():,}"}
    aside = {"control probes": controls, "other features": ~genes & ~controls}
    for name, mask in (aside | {"spots off the tissue": ~tissue}).items():
        if mask.any():
            facts[f"{name}, set aside"] = f"{mask.sum():,}"
    if counts:
        facts["counts at the median location"] = f"{np.median(totals[tissue]):,.0f}"
    if coordinate_table(adata, params.get("spatial_key") or "spatial") is None:
        return design, facts, [], []
    sections = read_tissue(adata, params)
    if len(sections) > 1:
        facts["sections"] = str(len(sections))
    item = Map(
        "Total counts" if counts else "Sum of values", totals, color_scale(totals, "cividis")
    )
    zoom = 1.3 if len(sections) == 1 else 0.8
    caption = "How much was measured at each location."
    figure = Figure(
        "totals", caption, lambda show: draw_maps(sections, [item], 6, None, show, zoom)
    )
    return design, facts, [figure], sections
