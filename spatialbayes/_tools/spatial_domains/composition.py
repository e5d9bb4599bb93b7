"""Shares of the domains in samples, and of cell types in domains."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._data.inputs.obs import named_column, on_tissue
from ..._data.study.labels import group_guesses, label_column
from .table import replicate_labels


def _labels(adata: AnnData, name: str, argument: str) -> pd.Series:
    group_guesses(named_column(adata, name, argument), argument)  # refuses a measurement
    return label_column(adata, name, argument, merged=False).astype("category")[on_tissue(adata)]


def _shares(parts: pd.Series, groups: pd.Series, units: pd.Series | None = None) -> pd.DataFrame:
    """Return the shares of `parts` in each group, as a mean over its `units`.

    Missing parts have no column, and so leave a row short of one.
    """
    keys = [groups, groups.cat.codes if units is None else units, parts.cat.codes]
    sizes = parts.groupby(keys, observed=True).size().unstack(fill_value=0)
    shares = sizes.div(sizes.sum(axis=1), axis=0).groupby(level=0, observed=True).mean()
    shares = shares.reindex(columns=range(len(parts.cat.categories)), fill_value=0.0)
    shares.index = pd.Index(list(map(str, shares.index)), name=groups.name)
    shares.columns = pd.Index(list(map(str, parts.cat.categories)), name=parts.name)
    shares.attrs["unit"] = "share of locations" + ", mean of replicates" * (
        len(sizes) > len(shares)
    )
    return shares


def cell_type_shares(adata: AnnData, key: str, cell_type_key: str) -> pd.DataFrame:
    """Return the shares of labels in `obs`, or mean proportions in `obsm`, with a row by domain."""
    domains = _labels(adata, key, "key")
    if cell_type_key in adata.obs or cell_type_key not in adata.obsm:
        return _shares(_labels(adata, cell_type_key, "cell_type_key"), domains)
    table = pd.DataFrame(adata.obsm[cell_type_key]).reset_index(drop=True).loc[domains.index]
    shares = table.div(table.sum(axis=1), axis=0).groupby(domains, observed=True).mean().fillna(0)
    shares = shares.rename(index=str, columns=str).rename_axis(columns=cell_type_key)
    shares.attrs["unit"] = "mean proportion"
    return shares


def composition(
    adata: AnnData,
    key: str,
    params: Mapping[str, Any],
    groupby: str | None,
    cell_type_key: str | None,
    replicate_key: str | None,
) -> pd.DataFrame:
    """Return a row of shares for each bar. The axes are named by their columns of `obs`."""
    if cell_type_key is not None:
        if groupby is not None or replicate_key is not None:
            raise ValueError("`cell_type_key` shows cell types by domain. Give it alone.")
        return cell_type_shares(adata, key, cell_type_key)
    domains = _labels(adata, key, "key")
    if replicate_key is None and (replicates := replicate_labels(adata, params)) is not None:
        replicate_key = str(replicates.name)
    if (groupby := groupby or replicate_key or params.get("cell_type_key")) is None:
        return _shares(domains, pd.Series("all", domains.index, "category"))
    if groupby in adata.obsm and groupby not in adata.obs:
        return cell_type_shares(adata, key, groupby)
    groups = _labels(adata, groupby, "groupby")
    if groups.isna().all():
        raise ValueError(f"`groupby` names {groupby!r}, which has no labels. Name another column.")
    library_key = params.get("library_key")
    if groupby == params.get("cell_type_key") or (
        groupby not in (replicate_key, library_key)
        and _vary_in_sections(adata, groups, library_key)
    ):
        return _shares(groups, domains)
    units = None if replicate_key is None else _labels(adata, replicate_key, "replicate_key")
    return _shares(domains, groups, units)


def _vary_in_sections(adata: AnnData, labels: pd.Series, library_key: str | None) -> bool:
    known = library_key is not None and library_key in adata.obs
    sections = _labels(adata, str(library_key), "library_key") if known else np.zeros(len(labels))
    return bool((labels.groupby(sections, observed=True).nunique() > 1).mean() > 0.5)
