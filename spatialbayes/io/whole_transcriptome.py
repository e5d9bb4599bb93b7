"""Files that list only the genes that they detected, brought to one list of genes."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._data.inputs.backed import is_in_memory
from .._data.inputs.obs import stored_entry
from .._runtime.messages import info, quote
from .tables.molecules import MOLECULES

#: Where shared genes hold less of an input's counts, the inputs name their genes differently.
_LEAST_SHARED = 0.5
#: Targeted panels have fewer genes.
_LARGEST_PANEL = 7000


def lists_detected_genes(adata: AnnData) -> bool:
    """Recognise a whole transcriptome's bare counts, cut off at one molecule of a gene."""
    is_bare = adata.raw is None and not any(adata.layers) and adata.var_names.is_unique
    if not (adata.n_vars > _LARGEST_PANEL and is_bare and is_in_memory(adata.X)):
        return False
    totals = np.ravel(adata.X.sum(axis=0))
    return bool(totals.min() == 1 and not np.any(totals % 1))


def with_undetected_genes(parts: Sequence[AnnData]) -> Sequence[AnnData]:
    """Give each input zeros for the genes that only others detected.

    Keeping only the shared genes would lose those that differ the most between conditions.
    """
    by_id = all("gene_ids" in part.var for part in parts)
    keys = [pd.Index(part.var["gene_ids"]) if by_id else part.var_names for part in parts]
    listed = keys[0].append(keys[1:])
    genes, first, n_listing = np.unique(listed, return_index=True, return_counts=True)
    shared, columns = n_listing == len(parts), [genes.searchsorted(listing) for listing in keys]
    totals = np.zeros((len(parts), len(genes)))
    for row, part, listing in zip(totals, parts, columns, strict=True):
        row[listing] = np.ravel(part.X.sum(axis=0))
    if shared.all() or (totals @ shared < _LEAST_SHARED * totals.sum(axis=1)).any():
        return parts
    var = pd.concat([part.var for part in parts], join="inner").iloc[first]
    widened = [_widened(part, listing, var) for part, listing in zip(parts, columns, strict=True)]
    commonest = np.argsort(-totals.sum(axis=0) * ~shared, kind="stable")[: np.sum(~shared)]
    note = (
        f"{len(commonest):,} genes have no molecule in some of the inputs, and count as zero "
        f"there. The commonest: {quote(widened[0].var_names[commonest], 3)}."
    )
    info(note)
    earlier = stored_entry(widened[-1], MOLECULES, "note", "")
    widened[-1].uns.setdefault(MOLECULES, {})["note"] = f"{earlier}\n{note}".strip()
    return widened


def _widened(part: AnnData, columns: np.ndarray, var: pd.DataFrame) -> AnnData:
    counts = sparse.csr_matrix(part.X)
    entries = counts.data, columns.astype(counts.indices.dtype)[counts.indices], counts.indptr
    counts = sparse.csr_matrix(entries, (part.n_obs, len(var)))
    counts.sort_indices()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = AnnData(counts, part.obs, var.copy(), uns=part.uns, obsm=dict(part.obsm))
    adata.var_names_make_unique()
    return adata
