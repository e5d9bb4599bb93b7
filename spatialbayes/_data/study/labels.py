"""Columns of `obs` as labels: their spellings, and whether numbers are codes or quantities."""

import re
from collections.abc import Iterable
from unicodedata import normalize

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._runtime.messages import quote
from ..inputs.obs import named_column
from .guesses import Guesses

#: So many whole numbers may be codes whatever they are, and so many if they count up from 0 or 1.
_FEW_NUMBERS, _MOST_CODES = 12, 100
#: More labels of domains or cell types than this are seldom left as bare numbers.
_MANY_CODES = 40


def plain_spelling(label: object) -> str:
    """Drop letter case, a last full stop, and spaces other than between digits."""
    text = " ".join(normalize("NFKC", str(label)).casefold().split()).rstrip(".")
    return re.sub(r"(?<!\d) | (?!\d)", "", text)


def _variants(labels: Iterable[object]) -> list[list[object]]:
    """Return the sets of labels that differ only in case or spacing."""
    by_spelling: dict[str, list[object]] = {}
    for label in labels:
        by_spelling.setdefault(plain_spelling(label), []).append(label)
    return [alike for alike in by_spelling.values() if len(alike) > 1]


def _can_merge(variants: list[list[object]], n_labels: int) -> bool:
    """Where nothing else tells the labels apart, as with AA, Aa and aa, case is their meaning."""
    return bool(variants) and len(variants[0]) < n_labels


def spelling_guess(column: pd.Series, *, merged: bool = True) -> Guesses:
    """Tell of labels that are spelt in several ways, and whether they are `merged`."""
    labels = [] if is_number(column) else column.dropna().unique()
    if not (variants := _variants(label for label in labels if str(label).strip())):
        return {}
    listed = quote(sorted(str(label) for alike in variants for label in alike), 8)
    reading = (
        "are taken as one label each. Spell them alike or, if they differ, rename them"
        if merged and _can_merge(variants, len(labels))
        else "count as different labels. If they are one, spell them alike"
    )
    return {
        "spelling": f"The column {column.name!r} has {listed}, which differ only in case or "
        f"spacing and {reading}."
    }


def merge_spellings(column: pd.Series) -> pd.Series:
    """Return categories, with each label in its commonest spelling."""
    labels = column.astype("category")
    sizes = labels.value_counts(sort=False).loc[lambda sizes: sizes > 0]
    if not _can_merge(variants := _variants(sizes.index), len(sizes)):
        return labels
    codes, categories = np.arange(len(labels.cat.categories) + 1), labels.cat.categories
    codes[-1] = -1
    for alike in variants:
        codes[categories.get_indexer(alike)] = categories.get_loc(sizes.loc[alike].idxmax())
    merged = pd.Categorical.from_codes(codes[labels.cat.codes], dtype=labels.dtype)
    return pd.Series(merged.remove_unused_categories(), column.index, name=column.name)


def is_number(column: pd.Series) -> bool:
    """Say whether a column is stored as numbers."""
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def label_column(adata: AnnData, name: str, argument: str, *, merged: bool = True) -> pd.Series:
    """Return a column of `obs`, in which blank text and infinity are missing too."""
    column = named_column(adata, name, argument).reset_index(drop=True)
    if is_number(column):
        return column.where(np.isfinite(column.to_numpy(float, na_value=np.nan)))
    labels = column.astype("category")
    # `astype(str)` leaves "nan" behind where a label was missing.
    blank = [label for label in labels.cat.categories if str(label).strip() in ("", "nan", "<NA>")]
    labels = labels.cat.remove_categories(blank) if blank else labels
    return merge_spellings(labels) if merged else labels


def could_be_codes(column: pd.Series) -> bool:
    """Say whether a column holds a few whole numbers that recur, as codes of groups do."""
    if not is_number(column):
        return False
    numbers = np.asarray(column.dropna().unique(), float)
    if not 0 < len(numbers) < column.count() or (numbers % 1).any():
        return False
    counts_up = abs(numbers.min()) <= 1 and len(numbers) > 0.75 * np.ptp(numbers)
    return len(numbers) <= (_MOST_CODES if counts_up else min(_FEW_NUMBERS, column.count() / 2))


def codes_guess(column: pd.Series, consequence: str) -> Guesses:
    """Tell that numbers which could be codes were taken as a quantity. Two are both alike."""
    if not could_be_codes(column) or column.nunique() < 3:
        return {}
    numbers = quote(sorted(map(int, column.dropna().unique()))).replace("'", "")
    name = column.name
    return {
        "codes": f"The whole numbers of `obs[{name!r}]` ({numbers}) are taken as a quantity, so "
        f"{consequence}. If they are codes of groups, write them as text or make them labels: "
        f"`adata.obs[{name!r}] = adata.obs[{name!r}].astype('category')`."
    }


def group_guesses(column: pd.Series, argument: str, *, merged: bool = True) -> Guesses:
    """Refuse a measurement as domains or cell types, and tell what is doubtful in other labels."""
    values = pd.Series(np.asarray(column.dropna().unique()))
    # A category is the user's word for labels, and subclusters are called 1.1 and 1.2.
    declared = not is_number(column) and len(values) <= _FEW_NUMBERS
    if values.dtype.kind == "f" and (values[np.isfinite(values)] % 1).any() and not declared:
        proportions = ", or a table in `obsm` with the proportions of all types"
        raise ValueError(
            f"`{argument}` names {column.name!r}, which holds measurements: fractions are no "
            "labels. Name a column of domains or cell types"
            f"{proportions * (argument == 'cell_type_key')}."
        )
    if is_number(column) and len(values) > _MANY_CODES:
        return {
            "codes": f"Each of the {len(values):,} whole numbers of `obs[{column.name!r}]` is "
            f"taken as a label. If they measure an amount, name other labels in `{argument}=`; if "
            "not, convert the column with `.astype('category')`."
        }
    return spelling_guess(column, merged=merged)
