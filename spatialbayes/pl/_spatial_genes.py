"""Maps of single genes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get
from .._data.inputs.counts import Reading
from .._data.inputs.obs import check_adata, stored_entry
from .._data.inputs.scores import resolve_scores, score_table, scores_of
from .._data.inputs.size_factors import FEWEST_GENES
from .._data.results.read import read_result
from .._data.study.geometry import read_geometry
from .._data.study.read import read_study
from .._data.study.source import Source
from .._data.study.units import declared_sections, section_column
from .._plotting.maps import Map, color_scale, draw_maps
from .._plotting.sections import ImageChoice, SectionChoice, read_tissue
from .._plotting.style import AxesLike
from .._plotting.values import display_values, genes_to_map
from .._runtime.docstrings import documented
from .._runtime.limits import check_limits
from .._runtime.messages import info

_TEST = "spatial_de"
_FIT = ["qval", "fsv", "length_scale"]
#: A test and its table or, if there is none, stand-ins for both.
_Test = tuple[dict[str, Any], pd.DataFrame]


@documented
def spatial_genes(
    adata: AnnData,
    genes: str | Sequence[str] | None = None,
    *,
    scores: str | Sequence[str] | None = None,
    key: str = "spatial_de",
    layer: str | None = None,
    spatial_key: str | None = None,
    library_key: str | None = None,
    n_genes: int = 12,
    n_columns: int = 4,
    cmap: str = "viridis",
    vmin: float | None = None,
    vmax: float | None = None,
    sections: SectionChoice = None,
    image: ImageChoice = None,
    ax: AxesLike | None = None,
    show: bool | None = None,
) -> np.ndarray:
    """Map genes or scores over the tissue.

    Named genes need no test: their counts are divided by the total counts. After
    :func:`spatialbayes.tl.spatial_de` they are normalised as in the test, and each has its q-value
    and its fitted length scale (orange). Scores are drawn as stored; see :doc:`/plots`. Several
    sections stand side by side; a volume is seen along its third axis.

    Parameters
    ----------
    adata
        With coordinates. It needs the gene test only to choose the genes.
    genes
        The genes to show; by default the `n_genes` most significant.
    {scores}
    {key}
    layer, spatial_key
        Where the counts and the coordinates are; by default the test's, or else they are found.
        A map of others than the test's shows nothing of the test.
    library_key
        The column of `obs` with the sections; by default the test's, or an evident one.
    n_genes
        How many to show by default.
    {n_columns}
    {cmap}
    vmin, vmax
        The ends of every panel's colours; by default each gene's 1st and 99th percentile.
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
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> axes = sb.pl.spatial_genes(adata, adata.var_names[0])
    >>> sb.tl.spatial_de(adata)
    >>> axes = sb.pl.spatial_genes(adata, n_genes=4)
    """
    place = {"layer": layer, "spatial_key": spatial_key, "library_key": library_key}
    given = {name: value for name, value in place.items() if value is not None}
    if scores is None:
        result, table = _of_genes(adata, genes, key, given)
    else:
        result, table = _of_scores(adata, scores, key, given)
    names = genes_to_map(genes, table.index, n_genes)
    params = result["params"] | ({} if library_key is None else {"library_key": library_key})
    tissue = read_tissue(adata, params, image, sections)
    check_limits({"panels": len(names) * len(tissue)})
    values, unit = display_values(adata, names, result)
    maps = [
        Map(
            fit.Index,
            column,
            color_scale(column, cmap),
            unit,
            _caption(fit.qval, fit.fsv) if "table" in result else "",
            fit.length_scale,
        )
        for fit, column in zip(table.reindex(names).itertuples(), values.T, strict=True)
    ]
    for item in maps:
        item.colors.set_clim(vmin, vmax)
        if np.subtract(*item.colors.get_clim()) >= 0:
            raise ValueError(f"`vmin` is not below `vmax` for {item.title!r}. Give both.")
    return draw_maps(tissue, maps, n_columns, ax, show)


def _stored_test(adata: AnnData, key: str, given: Mapping[str, str]) -> dict[str, Any] | None:
    """Return the test, if there is one that describes what is to be drawn."""
    try:
        result = read_result(adata, key, "tl.spatial_de")
    except (KeyError, ValueError) as error:
        # Under another key than the default, a missing result is more likely a misspelt one.
        if key != _TEST:
            raise
        if isinstance(error, ValueError):
            info(f"The maps show nothing of the test: {error}")
        return None
    return result if _is_of(result, given) else None


def _is_of(result: Mapping[str, Any], given: Mapping[str, str]) -> bool:
    names = given.keys() - {"library_key"}
    return all(given[name] == result["params"].get(name) for name in names)


def _source(adata: AnnData, entries: Sequence[str], given: Mapping[str, str]) -> Source:
    """Take the geometry from the arguments, from the first of these results, or as is evident."""
    stored = (stored_entry(adata, name, "params", {}) for name in entries)
    params: dict[str, Any] = next((entry for entry in stored if "spatial_key" in entry), {})
    spatial_key, column = params.get("spatial_key"), params.get("library_key")
    column = column if column in adata.obs else declared_sections(adata) or section_column(adata)
    return Source(
        given.get("layer"),
        given.get("spatial_key", str(spatial_key) if spatial_key in adata.obsm else "spatial"),
        given.get("library_key", column),
        explicit=frozenset(given),
    )


def _of_genes(
    adata: AnnData, genes: str | Sequence[str] | None, key: str, given: Mapping[str, str]
) -> _Test:
    if genes is None:
        if key == _TEST and key not in check_adata(adata, needs_genes=False).uns:
            check_adata(adata)
            raise KeyError(
                "No genes are named, and no test has ranked them. Name some, as in "
                f"`genes={adata.var_names[0]!r}`, or run `sb.tl.spatial_de` first."
            )
        table = get.spatial_de(adata, key=key)
        if _is_of(result := read_result(adata, key, "tl.spatial_de"), given):
            return result, table
        raise ValueError(
            "The test that would choose the genes read another `layer` or `spatial_key`. Name "
            "the genes in `genes`, or leave those arguments out."
        )
    names, tested = genes_to_map(genes, [], 1), _stored_test(adata, key, given)
    # A test of scores says nothing of genes, unless it is the scores that are named.
    if tested is not None and (
        scores_of(tested) is None or tested["table"].index.isin(names).any()
    ):
        return tested, get.spatial_de(adata, key=key)
    study = read_study(check_adata(adata), _source(adata, [key], given)._replace(genes=names))
    params = study.geometry.params | {
        "guesses": study.guesses,
        "layer": study.counts.slot.layer,
        "size_factors": "total",
        "unmeasured_genes": study.counts.slot.var.index[~study.panels.shared],
    }
    # How many genes the totals need. Of a subset, they would be its signal.
    n_vars = np.inf if _is_a_subset(adata, study.counts) else 0
    return {"params": params, "n_vars": n_vars}, pd.DataFrame(columns=_FIT, dtype=float)


def _is_a_subset(adata: AnnData, reading: Reading) -> bool:
    """Say whether the genes are too few for a total, or hold under half of the stated one."""
    counts, stated = reading.sample[:, reading.features.counted], adata.obs.get("total_counts")
    if counts.shape[1] < FEWEST_GENES:
        return True
    if stated is None or not pd.api.types.is_numeric_dtype(stated) or (stated % 1).any():
        return False
    return bool(np.nansum(counts) < stated.iloc[reading.rows].sum() / 2)


def _of_scores(
    adata: AnnData, scores: str | Sequence[str], key: str, given: Mapping[str, str]
) -> _Test:
    wanted = resolve_scores(check_adata(adata, needs_genes=False), scores)
    if "layer" in given:
        raise ValueError("Scores are drawn as stored, so `layer` has no effect. Leave it out.")
    if (result := _stored_test(adata, key, given)) is not None and scores_of(result) == wanted:
        return result, get.spatial_de(adata, key=key)
    geometry = read_geometry(adata, _source(adata, [str(wanted), key], given))
    table = pd.DataFrame(np.nan, score_table(adata, wanted).columns, _FIT)
    return {"params": geometry.params | {"scores": wanted, "guesses": geometry.guesses}}, table


def _caption(qval: float, fsv: float) -> str:
    if np.isnan(qval):
        return "not tested"
    return f"FSV {fsv:.2g}, " + ("q < 1e-300" if qval < 1e-300 else f"q = {qval:.2g}")
