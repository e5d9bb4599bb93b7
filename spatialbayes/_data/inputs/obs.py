"""What users name in `obs` and `obsm`: columns, embeddings and locations."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._runtime.messages import meant_names, quote
from .on_disk import check_files, load_annotations

_OFF_TISSUE = ("0", "0.0", "false", "no", "n", "f")


def tissue_column(adata: AnnData) -> str | None:
    """Return Space Ranger's `in_tissue`, however it is spelt."""
    plain = {re.sub(r"[\W_]", "", str(name).lower()): name for name in adata.obs}
    if {"tissue", "row", "col"} <= set(adata.obs) and adata.obs["tissue"].dtype.kind in "iuf":
        plain.setdefault("intissue", "tissue")  # as Seurat renames it
    return "in_tissue" if "in_tissue" in adata.obs else plain.get("intissue")


def marked_off_tissue(adata: AnnData) -> np.ndarray:
    """Mark the spots that `in_tissue` rules out. A missing value does not."""
    if (name := tissue_column(adata)) is None:
        return np.zeros(adata.n_obs, bool)
    codes, values = pd.factorize(adata.obs[name], use_na_sentinel=False)
    return np.array([str(value).strip().lower() in _OFF_TISSUE for value in values], bool)[codes]


def on_tissue(adata: AnnData) -> np.ndarray:
    """Mark the locations that the tools analyse: those on the tissue, or all if none is."""
    off = marked_off_tissue(adata)
    return off if off.all() else ~off


def tissue_size(adata: AnnData) -> int:
    """Return the number of locations that limits go by, which is at least one."""
    return max(1, int(on_tissue(adata).sum()))


def named_column(adata: AnnData, name: str, argument: str) -> pd.Series:
    """Return the column that an argument names."""
    if not isinstance(name, str) or name not in adata.obs:
        near = meant_names([name], adata.obs)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise KeyError(
            f"`{argument}` names {name!r}, which is not in `adata.obs`.{hint} "
            f"Its columns are: {quote(adata.obs.columns, 12)}."
        )
    return adata.obs[name]


def obs_column(adata: AnnData, name: str, argument: str) -> pd.Series:
    """Return a column of `obs` that has no missing values on the tissue."""
    column = named_column(adata, name, argument)
    missing = column.isna().to_numpy()
    if pd.api.types.is_float_dtype(column):
        missing = ~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
    if missing.any() and (missing := missing & on_tissue(adata)).any():
        raise ValueError(
            f"`adata.obs[{name!r}]` is missing or infinite at {missing.sum()} locations "
            f"({quote(adata.obs_names[missing], 3)}). Fill those values, or remove the "
            f"locations: `adata = adata[adata.obs[{name!r}].notna()].copy()`."
        )
    return column


def read_embedding(adata: AnnData, name: str) -> np.ndarray:
    """Return a finite entry of `obsm`."""
    if name not in adata.obsm:
        raise KeyError(
            f"`adata.obsm[{name!r}]` does not exist. "
            f"Choose `use_rep` among: {quote(adata.obsm, 12)}."
        )
    stored = adata.obsm[name]
    embedding = np.asarray(
        stored.toarray() if sparse.issparse(stored) else stored, dtype=np.float64
    ).reshape(adata.n_obs, -1)
    if (~np.isfinite(embedding).all(axis=1) & on_tissue(adata)).any():
        raise ValueError(f"`adata.obsm[{name!r}]` holds NaN or infinity. Remove those locations.")
    return embedding


def find_locations(adata: AnnData, cells: object) -> np.ndarray:
    """Return the rows of locations given by name, by position or by a mask."""
    wanted = np.ravel(np.asarray(cells))
    if wanted.dtype == bool and len(wanted) == adata.n_obs:
        return np.flatnonzero(wanted)
    if wanted.dtype.kind in "iu":
        rows = np.where((wanted >= 0) & (wanted < adata.n_obs), wanted, -1)
    elif adata.obs_names.is_unique:
        rows = adata.obs_names.get_indexer(wanted)
    else:
        raise ValueError(
            "Cell names repeat. Give positions, or call `adata.obs_names_make_unique()`."
        )
    if (rows < 0).any() or not len(rows):
        raise KeyError(
            f"Unknown cells: {quote(wanted[rows < 0])}. Give positions below {adata.n_obs}, or "
            f"names such as {quote(adata.obs_names, 2)}."
        )
    return rows


def check_adata(adata: object, *, needs_genes: bool = True) -> AnnData:
    """Refuse anything but an AnnData with locations and genes, whose files are as they were."""
    if not isinstance(adata, AnnData):
        tables = hasattr(adata, "tables")
        cure = "Pass one of its `tables`." if tables else "Load files with `sb.read(path)`."
        raise TypeError(f"Expected an AnnData, not a {type(adata).__name__}. {cure}")
    if not adata.n_obs or (needs_genes and not adata.n_vars):
        types = (
            " Cell types alone serve for niches, co-localisation, comparing shares and, as "
            "`scores=`, regressing them."
        )
        raise ValueError(
            f"The AnnData has {adata.n_obs:,} locations and {adata.n_vars:,} genes. "
            f"Check the filters that made it.{types * bool(adata.n_obs)}"
        )
    load_annotations(adata)
    check_files(adata)
    return adata


def stored_entry(adata: AnnData, key: str, name: str, default: Any = None) -> Any:
    """Return ``uns[key][name]``, whatever `uns[key]` may be."""
    entry = adata.uns.get(key)
    return entry.get(name, default) if isinstance(entry, Mapping) else default


def stored_libraries(adata: AnnData, key: str = "spatial") -> dict[str, Mapping]:
    """Return each library's images and scale factors, by name."""
    return dict(_libraries(adata.uns.get(key), ""))


def _libraries(group: Any, prefix: str) -> Iterator[tuple[str, Mapping]]:
    for name, entry in group.items() if isinstance(group, Mapping) else ():
        if not isinstance(entry, Mapping):  # CELLxGENE keeps a flag `is_single` among them
            continue
        # A file stores a name with a slash as one group within another.
        is_nest = entry and all(isinstance(inner, Mapping) for inner in entry.values())
        if is_nest and not {"images", "scalefactors", "metadata"} & set(entry):
            yield from _libraries(entry, f"{prefix}{name}/")
        else:
            yield f"{prefix}{name}", entry
