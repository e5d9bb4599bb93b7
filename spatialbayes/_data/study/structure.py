"""How the columns of `obs` nest and cross. Labels are codes here, of which -1 is missing."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..inputs.obs import stored_entry
from .labels import is_number

#: A section or replicate has at least this many locations.
FEWEST_LOCATIONS = 10
#: The first rows rule out names of cells and measurements, before a whole column is read.
_HEAD = 2000


def groupings(adata: AnnData, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return the codes at `rows` of each of the user's columns that could name samples."""
    results = tuple(f"{key}_" for key in adata.uns if stored_entry(adata, key, "tool"))
    columns = {}
    for name, column in adata.obs.items():
        head = column.iloc[rows[:_HEAD]]
        is_measured = is_number(column) and (head.dropna() % 1).any()
        if is_measured or f"{name}_".startswith(results) or head.nunique() > len(head) / 2:
            continue
        codes = pd.factorize(column.iloc[rows])[0]
        if 1 < n_levels(codes) <= len(rows) / FEWEST_LOCATIONS:
            columns[name] = codes
    return columns


def n_levels(codes: np.ndarray) -> int:
    """Count the labels that occur."""
    return int(np.count_nonzero(np.bincount(codes[codes >= 0])))


def crossed(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return a code for each combination that occurs."""
    codes = first.astype(np.int64)
    for other in others:
        codes = pd.factorize(codes * (int(other.max()) + 2) + other)[0]
    return codes


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Say whether each label of `inner` goes with one label of `outer`."""
    inner, outer = inner[inner >= 0], outer[inner >= 0]
    owners = np.zeros(inner.max(initial=0) + 1, outer.dtype)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def is_contiguous(codes: np.ndarray) -> bool:
    """Say whether each label's rows stand together, as a concatenation leaves them."""
    return 1 + np.count_nonzero(np.diff(codes)) == n_levels(codes)


def members(groups: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Count the distinct `units` in each of the groups."""
    pairs = pd.DataFrame({"group": groups, "unit": units})[groups >= 0].drop_duplicates()
    return pairs["group"].value_counts().to_numpy()


def mostly_grouped(sizes: np.ndarray) -> bool:
    """Say, from the groups' sizes, whether most units share a group. Ages tie now and then."""
    return bool(sizes[sizes > 1].sum() > sizes.sum() / 2)
