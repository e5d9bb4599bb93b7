"""A regression's term in the plots and the report: its name, its unit and its trusted range."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.inputs.obs import stored_entry
from .._tools.spatial_regression.results import fitted_bands

#: The share of the locations, at either end of a number, on which no peak may rest.
TAIL = 0.02


def distance_name(params: Mapping[str, Any]) -> str:
    """Say what a stored distance is measured to."""
    labels = ["domain " * _is_domain(params, name) + name for name in params.get("target", ())]
    name = ", ".join(labels) or params.get("mask", "the target")
    return f"distance to {'the edge of ' * bool(params['signed'])}{name}"


def _is_domain(params: Mapping[str, Any], label: str) -> bool:
    return label.isdigit() and params["groupby"] == "spatial_domains"


def distance_params(adata: AnnData, term: str) -> Mapping[str, Any] | None:
    """Return how a term was measured, if it is one of our distances."""
    is_distance = stored_entry(adata, term, "tool") == "pp.distance_to"
    return adata.uns[term]["params"] if is_distance else None


def term_name(adata: AnnData, params: Mapping[str, Any]) -> str:
    """Name a term, and a distance by its target."""
    distance = distance_params(adata, params["term"])
    return str(params["term"]) if distance is None else distance_name(distance)


def term_unit(adata: AnnData, params: Mapping[str, Any]) -> str:
    """Return a term's unit, or nothing if that is unknown."""
    is_distance = distance_params(adata, params["term"]) is not None
    return str(params.get("unit", "coordinate units" * is_distance))


def central_curves(
    adata: AnnData, result: Mapping[str, Any], rows: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Return points of a number without its tails, where few locations let a curve swing.

    Also return the fits of some rows there, and their bands' ends: (3, n_rows, n_points). They are
    NaN beyond the cells of a row's type.
    """
    stored, pair = result["table"].reset_index(drop=True), ["gene", "cell_type"]
    index = pd.MultiIndex.from_frame(stored[pair]).get_indexer(pd.MultiIndex.from_frame(rows[pair]))
    (points, fits), term = fitted_bands(result, stored.iloc[index]), result["params"]["term"]
    values = adata.obs[term].to_numpy(float, na_value=np.nan) if term in adata.obs else points
    first, last = np.searchsorted(
        points, np.quantile(values[np.isfinite(values)], [TAIL, 1 - TAIL])
    )
    kept = slice(max(first - 1, 0), last + 1)
    if last - first < 2 or np.isnan(fits[0, :, kept]).all(axis=1).any():  # a type lies in a tail
        return points, fits
    return points[kept], fits[..., kept]


def effect_unit(params: Mapping[str, Any]) -> str:
    """Name the scale of the effects."""
    if params["scale"] == "log2":
        return "log₂ fold change"
    if params.get("are_shares"):
        return "difference in share"
    return f"difference in {'score' if 'scores' in params else 'value'}"
