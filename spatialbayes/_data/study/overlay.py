"""Samples or fields of view that lie on top of each other.

Cell types are interleaved too. A grouping counts as samples only if its name says so, if the same
names of cells recur in it, or if its groups come closer than two cells of one tissue can.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ...vecchia.geometry.interleaving import Patches, sample_patches
from ..inputs.locations import Locations, read_coordinates
from .structure import crossed, n_levels
from .units import SECTION_COLUMNS, section_column

_SAMPLE_WORDS = re.compile(
    r"(?i)(^|[\W_])(samples?|sampleid|librar(y|ies)|libraryid|batch|sections?|slices?|slides?|fovs?"
    r"|field|tile|roi|core|puck|patients?|donors?|subject|individual|animal|mouse|specimen|biopsy"
    r"|replicate|rep|dataset|experiment|run|orig\.ident|image|bregma|condition|timepoint)(\d*$|[\W_])"
)
_CELL_WORDS = re.compile(
    r"(?i)(?<!geno)type|cluster|leiden|louvain|class|annot|domain|niche|state|phase|snn_res|lineage"
)
#: Where readers and vendors keep the positions on the whole slide: in `obsm`, or columns of `obs`.
_GLOBAL_KEYS = (
    "spatial_fov", "global", "spatial_global", "global_spatial", "X_global",
    "CenterX_global_px,CenterY_global_px", "x_global_px,y_global_px", "x_slide_mm,y_slide_mm",
    "global_x,global_y", "x_global,y_global",
)  # fmt: skip
_ROW_BLOCKS, _MOST_SAMPLES = 16, 200


class Overlay(NamedTuple):
    """Groups of locations that overlap."""

    #: The column of `obs` that names them, if one does.
    column: str | None
    labels: np.ndarray


def sample_column(adata: AnnData) -> str | None:
    """Return the sections' column or else the finest other one whose name speaks of samples."""
    named = (name for name in _label_columns(adata) if _SAMPLE_WORDS.search(str(name)))
    most = min(_MOST_SAMPLES, adata.n_obs / 10)
    several = (name for name in named if 1 < _count_labels(adata.obs[name]) <= most)
    return section_column(adata) or next(several, None)


def find_overlay(adata: AnnData, locations: Locations) -> Overlay | None:
    """Return a grouping whose groups are different samples in the same place, if there is one."""
    patches = sample_patches(locations.coords, locations.sections)
    if patches is None:
        return None
    rows = locations.rows[patches.positions]
    for name in _label_columns(adata):
        codes = pd.factorize(adata.obs[name].iloc[rows], use_na_sentinel=False)[0]
        is_sample = bool(_SAMPLE_WORDS.search(str(name)))
        if 0 < codes.max() < len(rows) / 3 and (is_sample or patches.collide(codes)):
            labels = pd.factorize(adata.obs[name], use_na_sentinel=False)[0]
            if _overlap(patches, locations, labels):
                return Overlay(name, labels)
    for labels in _repeated_names(adata, locations, rows):
        if _overlap(patches, locations, labels):
            return Overlay(None, labels)
    # A concatenation leaves each sample's rows together.
    blocks = np.arange(adata.n_obs) * _ROW_BLOCKS // adata.n_obs
    return Overlay(None, blocks) if patches.collide(blocks[rows]) else None


def _overlap(patches: Patches, locations: Locations, labels: np.ndarray) -> bool:
    return patches.overlap(locations.coords, labels[locations.rows], locations.codes)


def _label_columns(adata: AnnData) -> list[str]:
    """Return the columns that may name samples, those with such a name first."""
    names = [
        name
        for name, dtype in adata.obs.dtypes.items()
        if not _CELL_WORDS.search(str(name))
        and (dtype.kind != "f" or _SAMPLE_WORDS.search(str(name)))
    ]
    named = [name for name in names if _SAMPLE_WORDS.search(str(name))]
    # Sections divide patients, so the finest grouping is the one to propose.
    named.sort(key=lambda name: (-_count_labels(adata.obs[name]), name not in SECTION_COLUMNS))
    return named + [name for name in names if name not in named]


def _count_labels(column: pd.Series) -> int:
    return column.iloc[:: max(1, len(column) // 20_000)].nunique()


def _repeated_names(adata: AnnData, locations: Locations, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each cell's sample, if names repeat in a section, as they stand or but for a suffix."""
    names = adata.obs_names
    if names.is_unique:
        suffixes = names[rows[:: max(1, len(rows) // 1000)]].str.extract(r"-([^-]+)$")[0]
        if not 0 < suffixes.nunique() < len(suffixes) / 6 or suffixes.nunique(dropna=False) < 2:
            return
        names = names.str.replace(r"(-[^-]+)+$", "", regex=True)
    sections = np.full(adata.n_obs, -1)
    sections[locations.rows] = locations.codes
    stems = pd.factorize(names)[0]
    codes = crossed(stems, sections)
    if stems.max() > 6 and n_levels(codes[locations.rows]) < 0.9 * len(locations):
        yield _runs_without_repeats(codes)


def _runs_without_repeats(codes: np.ndarray) -> np.ndarray:
    """Return each row's run within which no code repeats or, in shuffled rows, its copy's number.

    A copy's number alone is no sample: it slips wherever an earlier sample lacks the name.
    """
    by_code = pd.Series(np.arange(len(codes))).groupby(codes)
    copies, previous = by_code.cumcount().to_numpy(), by_code.shift(fill_value=-1).to_numpy()
    reach, starts = np.maximum.accumulate(previous), [0]
    while (start := int(np.searchsorted(reach, starts[-1]))) < len(codes):
        starts.append(start)
        if len(starts) > 2 * (copies.max() + 1):
            return copies
    return np.searchsorted(starts, np.arange(len(codes)), side="right") - 1


def global_candidates(adata: AnnData, locations: Locations, labels: np.ndarray) -> Iterator[str]:
    """Yield the other coordinates that place each group as a whole, by a shift, flip or scale."""
    labels = labels[locations.rows]
    for key in _GLOBAL_KEYS:
        try:
            other = read_coordinates(adata, key)[locations.rows]
        except (KeyError, ValueError):
            continue
        local, moved = (
            (frame - frame.groupby(labels).transform("mean")).to_numpy()
            for frame in map(pd.DataFrame, (locations.coords, other))
        )
        left = moved - local @ np.linalg.lstsq(local, moved)[0]
        if np.sum(left**2) < 1e-3 * np.sum(moved**2):
            yield key
