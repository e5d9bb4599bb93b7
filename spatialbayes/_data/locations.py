"""Coordinates and sections."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.messages import quote
from ..vecchia._points import curve_order
from .annotations import obs_column


@dataclass(frozen=True)
class Locations:
    """Locations in the order of the analysis: by section, then along a space-filling curve."""

    #: Each one's row in the AnnData.
    rows: np.ndarray
    coords: np.ndarray
    #: Each one's section, as an index into `section_names`; it never decreases.
    codes: np.ndarray
    section_names: list[str]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def sections(self) -> list[slice]:
        """The positions of each section that has any location."""
        bounds = np.searchsorted(self.codes, np.arange(len(self.section_names) + 1))
        return [slice(int(start), int(stop)) for start, stop in pairwise(bounds) if stop > start]

    @property
    def present_names(self) -> list[str]:
        """The name of each of `sections`."""
        return [self.section_names[self.codes[section.start]] for section in self.sections]

    def subset(self, keep: np.ndarray) -> "Locations":
        """Keep the positions that a mask marks."""
        if keep.all():
            return self
        return Locations(self.rows[keep], self.coords[keep], self.codes[keep], self.section_names)


def read_coordinates(adata: AnnData, spatial_key: str) -> np.ndarray:
    """Return finite float64 coordinates, in the order of `obs`."""
    slot = f"`adata.obsm[{spatial_key!r}]`"
    if spatial_key not in adata.obsm:
        raise KeyError(
            f"There are no coordinates in {slot}. Put them there, for example with "
            f"`adata.obsm[{spatial_key!r}] = adata.obs[['x', 'y']].to_numpy()`, or name another "
            f"entry with `spatial_key=`. Entries of `obsm`: {quote(adata.obsm, 12)}."
        )
    stored = adata.obsm[spatial_key]
    try:
        if isinstance(stored, pd.DataFrame):
            stored = stored.to_numpy(dtype=np.float64, na_value=np.nan)
        coords = np.ascontiguousarray(stored, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{slot} must hold only numbers. Keep just the coordinates.") from error
    coords = coords[:, None] if coords.ndim == 1 else coords
    if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
        raise ValueError(
            f"{slot} has shape {coords.shape}, but coordinates have one to three columns. "
            "Keep just those, or name another entry with `spatial_key=`."
        )
    if not np.isfinite(coords).all():
        bad = ~np.isfinite(coords).all(axis=1)
        raise ValueError(
            f"{slot} is NaN or infinite at {bad.sum()} locations "
            f"({quote(adata.obs_names[bad], 3)}). Remove them: "
            f"`adata = adata[np.isfinite(adata.obsm[{spatial_key!r}]).all(axis=1)].copy()`."
        )
    return coords


def read_sections(adata: AnnData, library_key: str | None) -> tuple[np.ndarray, list[str]]:
    """Return each location's section as a code, in the order of `obs`, and the names."""
    if library_key is None:
        return np.zeros(adata.n_obs, np.int64), [""]
    labels = pd.Categorical(obs_column(adata, library_key, "library_key"))
    labels = labels.remove_unused_categories()
    return labels.codes.astype(np.int64), [str(name) for name in labels.categories]


def read_locations(adata: AnnData, spatial_key: str, library_key: str | None) -> Locations:
    """Read coordinates and sections, and sort them for the analysis."""
    coords = read_coordinates(adata, spatial_key)
    codes, names = read_sections(adata, library_key)
    by_section = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    rows = np.concatenate([rows[curve_order(coords.take(rows, axis=0))] for rows in by_section])
    return Locations(rows, coords.take(rows, axis=0), codes[rows], names)
