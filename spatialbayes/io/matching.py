"""Rows are matched by name, never by position."""

import re
import warnings
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._compute.binning import narrowed
from .._data.inputs.features import CONTROL_COLUMN, control_probes
from .._runtime.messages import quote, warn

_MONTH = r"(jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_R_PREFIX, _NO_LETTER = re.compile(r"^x(?=\d)"), re.compile(r"\W")
_DATE = re.compile(
    rf"(?i)\d\d?[-./ ] ?{_MONTH}([-./ ]\d+)?|{_MONTH}[-/ ]\d\d|\d{{4}}-\d\d-\d\d([ T][\d:]+)?"
    r"|\d\d?[./]\d\d?[./]\d{2,4}"
)


def _as_r_would(names: pd.Index) -> pd.Index:
    """Undo what R's make.names and spreadsheets may have done to only one of two files."""
    plain = (_R_PREFIX.sub("", normalize("NFKC", name).lower()) for name in names)
    return pd.Index([_NO_LETTER.sub(".", name) for name in plain], dtype=object)


def positions_in(known: pd.Index, names: pd.Index) -> np.ndarray:
    """Return where each name first stands among `known`, or -1."""

    def find(known: pd.Index, names: pd.Index) -> np.ndarray:
        if known.is_unique:
            return known.get_indexer(names)
        first = np.flatnonzero(~known.duplicated())
        return np.append(first, -1)[known[first].get_indexer(names)]

    exact = find(known, names)
    if (exact < 0).any():
        loose = _as_r_would(known), _as_r_would(names)
        if all(
            after.nunique() == before.nunique()
            for after, before in zip(loose, (known, names), strict=True)
        ):
            return find(*loose)
    return exact


def check_names(names: pd.Index, path: Path) -> None:
    """Refuse locations that cannot be told apart."""
    if "" in names:
        raise ValueError(f"{path} has locations without a name. Name them, or remove them.")
    if not names.is_unique:
        raise ValueError(
            f"Location names repeat in {path} ({quote(names[names.duplicated()].unique(), 3)}). "
            "Rows are matched by name, so give each location its own, in the first column or the "
            "header, and save each section as a file of its own."
        )


def place(adata: AnnData, table: pd.DataFrame, coords: np.ndarray, path: Path) -> AnnData:
    """Add coordinates and annotations, whose rows `table.index` names."""
    rows = np.arange(adata.n_obs)
    if not table.index.equals(adata.obs_names):  # which is far quicker than hashing them
        check_names(table.index, path)
        rows = positions_in(table.index, adata.obs_names)
    placed = (rows >= 0) & np.isfinite(coords[rows]).all(axis=1)
    if not placed.any():
        raise ValueError(
            f"{path} has no position for any location: it names {quote(table.index, 2)}, and the "
            f"counts {quote(adata.obs_names, 2)}. Use the coordinates of the same section."
        )
    if not placed.all():
        warn(
            f"Left out {np.sum(~placed):,} of {len(placed):,} locations, which have no position in "
            f"{path.name}: {quote(adata.obs_names[~placed], 3)}."
        )
        adata, rows = adata[placed].copy(), rows[placed]
    for name in table:
        if name and name not in adata.obs:
            adata.obs[str(name).replace("/", "_")] = table[name].to_numpy()[rows]
    flat = coords.shape[1] == 3 and np.ptp(coords[rows, 2]) == 0
    adata.obsm["spatial"] = np.array(coords[rows, : 2 if flat else 3], np.float64, order="C")
    return adata


def counts_object(values: sparse.sparray, locations: pd.Index, var: pd.DataFrame) -> AnnData:
    """Make an AnnData, with its gene names checked and its control probes marked."""
    names = var.index.astype(str)
    serial = names.str.fullmatch(r"(3[6-9]|4\d)\d{3}")
    dates = [name for name in names if _DATE.fullmatch(name)]
    if dates := dates + list(names[serial] if serial.mean() < 0.01 else []):
        warn(
            f"A spreadsheet seems to have turned gene names into dates: {quote(dates)}. Names such "
            "as MARCH1 and SEPT2 suffer this. Restore them from the original file."
        )
    var = var.set_axis(pd.Index(names, dtype=object, name=None))
    var = var.assign(**{CONTROL_COLUMN: control_probes(var)})
    matrix = narrowed(values)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = AnnData(
            matrix, pd.DataFrame(index=locations.astype(object, copy=False).rename(None)), var
        )
    adata.var_names_make_unique()
    return adata
