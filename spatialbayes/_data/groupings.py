"""A grouping of genes, and the genes that it was drawn from."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.messages import quote
from .genes import check_unique, find_genes
from .slots import stored_entry

Grouping: TypeAlias = str | pd.Series | Mapping[str, object]


def _tested(adata: AnnData, key: str) -> np.ndarray | None:
    table = stored_entry(adata, key, "table")
    if isinstance(table, pd.DataFrame) and "status" in table:
        return adata.var_names.isin(table.index[table["status"] == "ok"])
    return None


def _column(adata: AnnData, name: str) -> tuple[pd.Series, np.ndarray | None]:
    """Return a column of `var` or the pattern classes and, for a test's calls, what it tested."""
    if name in adata.var:
        key = name.removesuffix("_selected").removesuffix("_spatially_variable")
        return adata.var[name], _tested(adata, "spatial_de" if key == "spatially_variable" else key)
    table = stored_entry(adata, "spatial_de", "table", ())
    if name == "pattern" and name in table:
        return table[name].reindex(adata.var_names), None
    raise KeyError(
        f"`groupby` names {name!r}, which is not in `adata.var`. Run the tool that writes it, or "
        f"choose among: {quote(adata.var.columns, 12)}."
    )


def read_grouping(
    adata: AnnData, groupby: Grouping, background: str | Sequence[str] | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each group's mask over `var`, and that of the genes to compare them with."""
    check_unique(adata.var_names)
    if isinstance(groupby, str):
        labels, analysed = _column(adata, groupby)
    else:
        labels, analysed = pd.Series(groupby), None
        find_genes(adata.var_names, labels.index)
        labels = labels.reindex(adata.var_names)
    universe = labels.notna().to_numpy() & (True if analysed is None else analysed)
    if isinstance(background, str) and background == "all":
        universe = np.ones(adata.n_vars, bool)
    elif background is not None:
        universe = np.isin(np.arange(adata.n_vars), find_genes(adata.var_names, background))
    known = labels.dropna().infer_objects()
    if pd.api.types.is_float_dtype(known) and (known % 1).any():
        raise ValueError("`groupby` holds measurements, not labels. Cut it into groups first.")
    if pd.api.types.is_bool_dtype(known):
        names = {groupby if isinstance(groupby, str) else "True": True}
    else:
        names = {str(level): level for level in pd.Categorical(known).categories}
    groups = {name: labels.isin([level]).to_numpy() & universe for name, level in names.items()}
    groups = {name: mask for name, mask in groups.items() if mask.any()}
    if not groups:
        raise ValueError("`groupby` puts no gene of the background in a group. Choose another.")
    return groups, universe
