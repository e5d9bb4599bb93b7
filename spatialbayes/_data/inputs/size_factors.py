"""Each location's sequencing depth."""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._compute.digests import stamp
from ..._runtime.messages import warn
from ...models.spatial_de.size_factors import reference_genes
from ..reuse import memoized
from .locations import Locations
from .matrix import Matrix
from .obs import obs_column, on_tissue

METHODS = ("robust", "total", "none")
#: With fewer expressed genes than this, a total is their signal rather than the depth.
FEWEST_GENES = 5


class Depth(NamedTuple):
    """Depths on any scale, in the order of `obs`, zero where a location is empty."""

    values: np.ndarray
    #: The method that made them, which may be a fallback from the one asked for.
    method: str
    #: The genes whose counts were summed.
    reference: np.ndarray | None = None


def given_depth(adata: AnnData, name: str) -> np.ndarray:
    """Return a column of `obs` as depths, which are zero off the tissue."""
    column, tissue = obs_column(adata, name, "size_factors"), on_tissue(adata)
    if not pd.api.types.is_numeric_dtype(column) or (column[tissue] < 0).any():
        raise ValueError(
            f"`adata.obs[{name!r}]` must hold non-negative numbers to serve as size factors."
        )
    return np.where(tissue, column.to_numpy(float, na_value=0), 0)


def read_depth(
    adata: AnnData,
    matrix: Matrix,
    choice: str,
    locations: Locations | None,
    n_jobs: int | None,
    genes: np.ndarray | None = None,
) -> Depth:
    """Resolve a `size_factors` argument. Totals are over the mask `genes`, by default all."""
    if choice not in METHODS:
        return Depth(given_depth(adata, choice), choice)
    expressed = matrix.counted & (matrix.gene_totals > 0) & (True if genes is None else genes)
    if choice != "none" and expressed.sum() < FEWEST_GENES:
        warn(
            f"Size factors cannot be told from {expressed.sum()} expressed genes, so none are "
            "used. Pass the whole matrix and choose genes with `genes=`, or name a column of "
            "`obs` with `size_factors=`."
        )
        choice = "none"
    if choice == "none":
        return Depth(np.ones(adata.n_obs), choice)
    totals = Depth(matrix.location_totals(expressed), "total", expressed)
    if choice == "total" or locations is None:
        return totals
    locations = locations.subset(totals.values[locations.rows] > 0)
    places = [(locations.rows[part], locations.coords[part]) for part in locations.sections]
    reference = memoized(
        matrix.memo,
        ("reference genes", stamp(expressed, matrix.usable, *chain(*places))),
        partial(reference_genes, matrix.block, matrix.location_totals, expressed, places, n_jobs),
    )
    if reference is None:
        return totals
    return Depth(matrix.location_totals(reference), "robust", reference)
