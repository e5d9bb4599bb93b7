"""The geometry that a call is about: which coordinates, and whether they can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from ..._runtime.messages import warn
from ..inputs.locations import Locations, guess_spatial_key, read_locations
from ..inputs.obs import marked_off_tissue, tissue_column
from ..reuse import reused
from .guesses import tell
from .labels import spelling_guess
from .overlay import find_overlay, global_candidates
from .source import Source


class Geometry(NamedTuple):
    """The locations, the arguments that give them, and what was guessed on the way."""

    locations: Locations
    spatial_key: str
    library_key: str | None
    guesses: dict[str, str]

    @property
    def params(self) -> dict[str, Any]:
        """The entries to store."""
        keys = {"spatial_key": self.spatial_key, "library_key": self.library_key}
        return keys | {"guesses": self.guesses or None}


def read_geometry(adata: AnnData, source: Source) -> Geometry:
    """Find the geometry and tell what was guessed, for a function that reads no counts."""
    geometry = find_geometry(adata, source)
    tell(geometry.guesses)
    return geometry


def find_geometry(adata: AnnData, source: Source) -> Geometry:
    """Find the coordinates unless the user named them, and look for samples that overlap."""
    keys = {name: getattr(source, name) for name in ("spatial_key", "library_key")}
    key = "geometry", *keys.values(), source.explicit.intersection(keys)
    return reused(adata, key, lambda: _find_geometry(adata, source))


def _find_geometry(adata: AnnData, source: Source) -> Geometry:
    spatial_key, library_key = source.spatial_key, source.library_key
    free, guesses = spatial_key == "spatial" and "spatial_key" not in source.explicit, {}
    if free and spatial_key not in adata.obsm and (evident := guess_spatial_key(adata)):
        spatial_key = evident
        guesses["coordinates"] = (
            f"There is no `obsm['spatial']`, so the coordinates are {evident!r}; "
            "`spatial_key=` names others."
        )
    locations = read_locations(adata, spatial_key, library_key)
    if left_out := adata.n_obs - len(locations):
        guesses["locations"] = (
            f"{left_out:,} locations with `in_tissue` = 0 are left out; "
            f"`del adata.obs[{tissue_column(adata)!r}]` keeps them."
        )
    elif marked_off_tissue(adata).all():
        warn("No location is on the tissue according to `in_tissue`, so that column is ignored.")
    overlay = find_overlay(adata, locations)
    labels = None if overlay is None else overlay.labels
    # spatialdata-io makes a region of each field of view, though they are parts of one section.
    regions = overlay is None and library_key is not None and "library_key" not in source.explicit
    if regions and "fov" in str(library_key).lower():
        labels = np.zeros(adata.n_obs, np.int64)
        labels[locations.rows] = locations.codes
    sections, alternative = None if regions else library_key, ""
    for key in () if labels is None else global_candidates(adata, locations, labels):
        placed = read_locations(adata, key, sections)
        if free and find_overlay(adata, placed) is None:
            guesses["coordinates"] = (
                f"The coordinates {spatial_key!r} are local to each field of view, so the global "
                f"ones in {key!r} are used; `spatial_key=` names others."
            )
            return Geometry(placed, key, sections, guesses)
        alternative = alternative or f", or use the global coordinates, `spatial_key={key!r}`"
    if overlay is not None:
        column = overlay.column
        subject = f"The groups of `obs[{column!r}]`" if column else "Several samples or fields"
        cure = f"`library_key={column!r}`" if column else "a column of `obs` in `library_key=`"
        guesses["overlay"] = (
            f"{subject} lie on top of each other, so unrelated locations pass for neighbours and "
            f"the results are not reliable. Keep them apart with {cure}{alternative}."
        )
    if library_key is not None and "library_key" not in source.explicit:
        guesses["sections"] = (
            f"The sections of `obs[{library_key!r}]` are kept apart; `library_key=` names others."
        )
    if library_key is not None:
        guesses |= spelling_guess(adata.obs[library_key], merged=False)
    return Geometry(locations, spatial_key, library_key, guesses)
