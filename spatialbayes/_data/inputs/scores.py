"""The table that `scores=` names: an entry of `obsm`, or columns of `obs`."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from pandas.api.types import is_numeric_dtype
from scipy import sparse

from ..._compute.digests import hash_rows
from ..._runtime.checks import as_names
from ..._runtime.memory import check_memory
from ..._runtime.messages import quote
from .genes import find_names
from .obs import stored_entry

ScoreKey: TypeAlias = str | Sequence[str]
#: Rows are shares if their sum varies by less than these parts of its mean, and of the spread that
#: it would have if the columns were independent.
_ROUNDING, _CANCELLED = 0.02, 0.5
_MOST_LABELS = 100
#: A set is poorly covered if the data have fewer of its genes than this, and under half.
FEW_GENES = 5


def resolve_scores(adata: AnnData, scores: ScoreKey) -> str | list[str]:
    """Return the name of an entry of `obsm`, or else a list of columns of `obs`."""
    is_list = isinstance(scores, list | tuple | pd.Index | np.ndarray) and np.ndim(scores) == 1
    if not (isinstance(scores, str) or (is_list and all(isinstance(s, str) for s in scores))):
        raise TypeError(
            f"`scores` must name a table in `adata.obsm`, or columns of `adata.obs`, not be a "
            f"{type(scores).__name__}. Store the table first: `adata.obsm['scores'] = table`."
        )
    if not (names := list(dict.fromkeys(map(str, as_names(scores))))):
        raise ValueError("`scores` is empty. Name a table in `adata.obsm`, or columns of `obs`.")
    may_be_table = isinstance(scores, str) or (len(names) == 1 and names[0] not in adata.obs)
    if may_be_table and names[0] in adata.obsm:
        return names[0]
    if unknown := [name for name in names if name not in adata.obs]:
        raise KeyError(
            f"`scores` names {quote(unknown)}, but must name one table in `adata.obsm` "
            f"({quote(adata.obsm, 12)}) or numeric columns of `adata.obs` "
            f"({quote(adata.obs.select_dtypes('number').columns, 12)}). Choose among the columns "
            "of a table with `genes=`."
        )
    return names


def score_slot(key: str | list[str]) -> str:
    """Name the table as messages do."""
    return f"`adata.obsm[{key!r}]`" if isinstance(key, str) else f"`adata.obs[{key!r}]`"


def names_labels(adata: AnnData, key: str | list[str]) -> bool:
    """Say whether the scores are one column of labels, and not of numbers that are text."""
    if isinstance(key, str) or len(key) > 1 or is_numeric_dtype(column := adata.obs[key[0]]):
        return False
    labels = pd.Series(column.dropna().unique()).astype(str)
    is_measured = (pd.to_numeric(labels, "coerce") % 1 > 0).any()
    return 1 < len(labels) <= _MOST_LABELS and not is_measured


def are_shares(values: np.ndarray) -> bool:
    """Judge by the rows that have anything: a deconvolution leaves zeros where it skips a spot."""
    values = values[values.any(axis=1) & np.isfinite(values).all(axis=1)]
    if not len(values) or values.min() < -1e-6:
        return False
    sums, spread = values.sum(axis=1), np.sqrt(values.var(axis=0).sum())
    return bool(sums.std() <= min(_ROUNDING * sums.mean(), _CANCELLED * spread))


def score_table(adata: AnnData, scores: ScoreKey) -> pd.DataFrame:
    """Return the scores as floats, NaN where missing. An array's columns are "0", "1" and so on.

    Labels give a column each, which is one where it is the label, so that its mean is a share.
    """
    key = resolve_scores(adata, scores)
    stored, slot = adata.obsm[key] if isinstance(key, str) else adata.obs[key], score_slot(key)
    if names_labels(adata, key):
        labels = adata.obs[key[0]].astype("category").cat.remove_unused_categories()
        stored = pd.get_dummies(labels, dtype=float).where(labels.notna(), axis=0)
    if len(stored.shape) > 2 or 0 in stored.shape:
        raise ValueError(f"{slot} has shape {stored.shape}. Give it a column for each score.")
    if sparse.issparse(stored):
        check_memory(16 * np.prod(stored.shape), f"A dense copy of {slot}", "Keep fewer columns.")
        stored = stored.toarray()
    table = stored if isinstance(stored, pd.DataFrame) else pd.DataFrame(np.asarray(stored))
    names = pd.Index([str(name) for name in table.columns], dtype=object)
    if (is_text := ~table.dtypes.map(is_numeric_dtype).to_numpy(bool)).any():
        raise ValueError(
            f"Scores are numbers, but {quote(names[is_text])} of {slot} are not. Leave those out, "
            "or convert them with `pd.to_numeric`."
        )
    if names.has_duplicates:
        raise ValueError(
            f"Names repeat in {slot} ({quote(names[names.duplicated()].unique())}), so results "
            "could not be told apart. Rename those columns."
        )
    values = table.to_numpy(np.float64, na_value=np.nan)
    return pd.DataFrame(np.where(np.isfinite(values), values, np.nan), columns=names, copy=False)


def score_columns(adata: AnnData, scores: ScoreKey, names: Sequence[str]) -> np.ndarray:
    """Return some scores by name: (n_obs, n_names)."""
    table = score_table(adata, scores)
    return table.to_numpy()[:, find_names(table.columns, names, "scores")]


def value_digests(table: pd.DataFrame) -> pd.Series:
    """Digest each column's values, in any order."""
    values = table.to_numpy(np.float64)
    digests = [hash_rows(column[~np.isnan(column), None]).sum() for column in values.T]
    return pd.Series(np.array(digests, np.uint64), table.columns)


def is_our_table(adata: AnnData, key: str | list[str], table: pd.DataFrame) -> bool:
    """Say whether the scores are still as `tl.gene_set_scores` wrote them, or a subset of those."""
    if not isinstance(key, str) or stored_entry(adata, key, "tool") != "tl.gene_set_scores":
        return False
    result = adata.uns[key]
    written = pd.Series(result["digests"], result["sets"].index)
    if not table.columns.isin(written.index).all():
        return False
    is_subset = adata.n_obs < result["n_obs"]
    return is_subset or bool((written[table.columns] == value_digests(table)).all())


def is_poorly_covered(sets: pd.DataFrame) -> pd.Series:
    """Mark the gene sets whose scores tell of a few genes, and hardly of the set."""
    return sets["n_genes"] < np.minimum(FEW_GENES, sets["set_size"] / 2)


def scores_of(result: Mapping[str, Any]) -> str | list[str] | None:
    """Return what a stored result analysed in place of genes, if anything."""
    key = result.get("params", {}).get("scores")
    return key if key is None or isinstance(key, str) else list(map(str, key))
