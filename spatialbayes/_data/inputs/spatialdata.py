"""The table of a SpatialData object, with its locations."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._runtime.messages import quote


def is_spatial_data(value: object) -> bool:
    """Recognise the class without importing its package."""
    module = sys.modules.get("spatialdata")
    return module is not None and isinstance(value, module.SpatialData)


def find_table(data: Any, table_key: str | None) -> AnnData:
    """Return the named table; by default the only one, or the one called "table"."""
    names = list(data.tables)
    name = table_key or (names[0] if len(names) == 1 else "table")
    if name not in names:
        raise KeyError(
            f"Choose a table of the SpatialData with `table_key=`, among: {quote(names)}."
        )
    return data.tables[name]


def region_column(table: AnnData) -> str | None:
    """Return the column that names the annotated elements, if there are several."""
    column = table.uns.get("spatialdata_attrs", {}).get("region_key")
    return column if column in table.obs and table.obs[column].nunique() > 1 else None


def centroids(data: Any, table: AnnData) -> np.ndarray:
    """Return the centre of each row's shape, label or point, matched by its instance id."""
    from spatialdata import get_centroids
    from spatialdata.transformations import get_transformation

    attributes = table.uns.get("spatialdata_attrs")
    if not attributes:
        raise ValueError(
            "The table annotates no element and has no coordinates. Put them in its "
            "`obsm['spatial']`, or link it with `set_table_annotates_spatialelement`."
        )
    regions, ids = (table.obs[attributes[f"{name}_key"]] for name in ("region", "instance"))
    parts = []
    for region in regions.unique():
        systems = list(get_transformation(data[region], get_all=True))
        centers = get_centroids(data[region], "global" if "global" in systems else systems[0])
        rows = np.flatnonzero(regions == region)
        by_row = centers.compute().reindex(ids.iloc[rows])
        parts.append(by_row[[axis for axis in "xyz" if axis in by_row]].set_axis(rows))
    coords = pd.concat(parts).sort_index().dropna(axis=1, how="all").to_numpy(np.float64)
    if not coords.size or np.isnan(coords).any():
        raise ValueError(
            f"Some rows of the table have no instance in {quote(regions.unique())}. Remove them, "
            "for example with `spatialdata.match_table_to_element`."
        )
    return coords
