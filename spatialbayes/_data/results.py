"""Stored results, read back only while they still describe the AnnData."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .slots import (
    FORMAT_VERSION,
    check_adata,
    location_digests,
    stored_entry,
)


def read_result(adata: AnnData, key: str, tool: str) -> dict[str, Any]:
    """Return what `tool`, such as ``"tl.spatial_de"``, stored, if it still describes `adata`."""
    result = check_adata(adata).uns.get(key)
    if not isinstance(result, Mapping) or result.get("tool") != tool:
        raise KeyError(
            f"`adata.uns[{key!r}]` holds no result of `sb.{tool}`. Run that first, or pass the "
            "`key=` that you gave it as `key_added`."
        )
    if result["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"`adata.uns[{key!r}]` was written by a newer spatialbayes. Upgrade to read it."
        )
    if result["n_obs"] != adata.n_obs:
        raise ValueError(
            f"`adata.uns[{key!r}]` was computed on {result['n_obs']} locations, but there are "
            f"now {adata.n_obs}. Run `sb.{tool}` again."
        )
    digests = zip(
        result["locations"].split(), location_digests(adata, result["params"]), strict=True
    )
    if not any(then == now for then, now in digests):
        raise ValueError(
            f"`adata.uns[{key!r}]` was computed on other locations. Run `sb.{tool}` again."
        )
    base = result.get("built_on")
    if base and stored_entry(adata, base["key"], "stamp", base["stamp"]) != base["stamp"]:
        raise ValueError(
            f"`adata.uns[{base['key']!r}]` has changed since `adata.uns[{key!r}]` was built on it. "
            f"Run `sb.{tool}` again."
        )
    return dict(result)


def differing_settings(result: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Name the settings in which a stored result differs, whether or not it has been saved."""
    stored = result["params"]
    return [
        name
        for name, value in wanted.items()
        if not np.array_equal(np.array(stored.get(name), object), np.array(value, object))
    ]


def present_genes(adata: AnnData, names: pd.Index | pd.Series, tool: str) -> np.ndarray:
    """Mark the names that `adata` still has, of which there must be some."""
    present = np.asarray(names.isin(adata.var_names))
    if not present.any():
        raise ValueError(
            f"None of the genes that `sb.{tool}` analysed is in `adata.var_names` now. "
            "Run it again after renaming or subsetting genes."
        )
    return present
