"""Coordinates and sections."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._runtime.messages import quote
from ...vecchia.geometry.coordinates import curve_order
from ..reuse import reused
from .obs import obs_column, on_tissue

#: Where converters and archives keep coordinates: entries of `obsm`, and pairs of columns of `obs`.
_USUAL_ENTRIES = ("X_spatial", "spatial_coords", "X_spatial_coords", "coords", "coordinates", "xy")
_USUAL_COLUMNS = (
    "x,y", "X,Y", "x_centroid,y_centroid", "center_x,center_y", "centroid_x,centroid_y",
    "CenterX_global_px,CenterY_global_px", "x_slide_mm,y_slide_mm", "x_coord,y_coord",
    "pxl_col_in_fullres,pxl_row_in_fullres", "imagecol,imagerow", "sdimx,sdimy",
)  # fmt: skip

#: The entry of `uns` in which `sb.read` names the column of the sections that it joined.
SECTIONS = "sections"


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


def coordinate_table(adata: AnnData, spatial_key: str) -> Any:
    """Return an entry of `obsm`, or else columns of `obs` named as "x,y", or else None."""
    if spatial_key in adata.obsm:
        return adata.obsm[spatial_key]
    names = [name.strip() for name in str(spatial_key).split(",")]
    return adata.obs[names] if all(name in adata.obs for name in names) else None


def guess_spatial_key(adata: AnnData) -> str | None:
    """Return where the coordinates evidently are, if not in ``obsm["spatial"]``."""
    for key in (*_USUAL_ENTRIES, *_USUAL_COLUMNS):
        if coordinate_table(adata, key) is not None:
            depth = {"x,y": "z", "X,Y": "Z"}.get(key)
            return (
                f"{key},{depth}" if depth in adata.obs and adata.obs[depth].nunique() > 1 else key
            )
    return None


def raw_coordinates(adata: AnnData, spatial_key: str) -> np.ndarray:
    """Return float64 coordinates in the order of `obs`, some of which may be missing."""
    stored, slot = coordinate_table(adata, spatial_key), _slot_name(adata, spatial_key)
    if stored is None:
        raise KeyError(
            f"There are no coordinates in `adata.obsm[{spatial_key!r}]`. Name another entry with "
            "`spatial_key=`, or columns of `obs` with `spatial_key='x,y'`. Entries of `obsm`: "
            f"{quote(adata.obsm, 12)}. Columns of `obs`: {quote(adata.obs.columns, 12)}."
        )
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
    return coords


def _slot_name(adata: AnnData, spatial_key: str) -> str:
    if spatial_key in adata.obsm:
        return f"`adata.obsm[{spatial_key!r}]`"
    return f"`adata.obs[{str(spatial_key).split(',')!r}]`"


def read_coordinates(adata: AnnData, spatial_key: str) -> np.ndarray:
    """Return finite coordinates in the order of `obs`. Off the tissue, a missing one is zero."""
    coords = raw_coordinates(adata, spatial_key)
    if np.isfinite(coords).all():
        return coords
    if (bad := ~np.isfinite(coords).all(axis=1) & on_tissue(adata)).any():
        slot = _slot_name(adata, spatial_key)
        raise ValueError(
            f"{slot} is NaN or infinite at {bad.sum()} locations "
            f"({quote(adata.obs_names[bad], 3)}). Remove them: "
            f"`adata = adata[np.isfinite({slot[1:-1]}).all(axis=1)].copy()`."
        )
    return np.where(np.isfinite(coords), coords, 0)


def read_sections(adata: AnnData, library_key: str | None) -> tuple[np.ndarray, list[str]]:
    """Return the sections' codes in the order of `obs`, -1 off the tissue, and their names."""
    tissue = on_tissue(adata)
    if library_key is None:
        return tissue.astype(np.int64) - 1, [""]
    labels = pd.Categorical(obs_column(adata, library_key, "library_key"))
    labels = pd.Categorical.from_codes(np.where(tissue, labels.codes, -1), dtype=labels.dtype)
    labels = labels.remove_unused_categories()
    return labels.codes.astype(np.int64), [str(name) for name in labels.categories]


def read_locations(adata: AnnData, spatial_key: str, library_key: str | None) -> Locations:
    """Read the coordinates and sections on the tissue, and sort them for the analysis."""
    keys = spatial_key, library_key
    return reused(adata, ("locations", *keys), lambda: _sorted_locations(adata, *keys))


def _sorted_locations(adata: AnnData, spatial_key: str, library_key: str | None) -> Locations:
    coords = read_coordinates(adata, spatial_key)
    codes, names = read_sections(adata, library_key)
    ends = np.cumsum(np.bincount(codes + 1))
    by_section = np.split(np.argsort(codes, kind="stable"), ends[:-1])[1:]
    rows = np.concatenate([rows[curve_order(coords.take(rows, axis=0))] for rows in by_section])
    return Locations(rows, coords.take(rows, axis=0), codes[rows], names)
