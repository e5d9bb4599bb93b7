"""Genes' expression from stored factors: means and bounds, by gene and then location."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..._data.inputs.locations import Locations, read_locations, read_sections
from ..._runtime.messages import quote
from ..._runtime.threads import spans
from ..._stats.intervals import interval
from ...models.spatial_factors import Kriging, normal_quantiles, predictive_half_widths
from .results import StoredFactors, intercept_term

_POSITIONS_AT_ONCE, _SAMPLED_LOCATIONS = 1000, 5000


def expression_here(
    adata: AnnData, stored: StoredFactors, genes: np.ndarray, level: float, predictive: bool
) -> np.ndarray:
    """Summarise the stored draws."""
    columns = np.empty((3, len(genes), adata.n_obs))
    for index, gene in enumerate(genes):
        draws = np.einsum("dik,dk->di", stored.factors, stored.loadings[:, :, gene])
        columns[:, index] = interval(draws, level)
    codes, names = read_sections(adata, stored.result["params"].get("library_key"))
    if predictive:
        _add_noise(columns, stored, genes, level, codes, names)
    columns[:, :, codes < 0] = np.nan
    return columns


def expression_at(
    adata: AnnData,
    stored: StoredFactors,
    at: ArrayLike,
    section: str | Sequence[str] | None,
    genes: np.ndarray,
    level: float,
    predictive: bool,
) -> np.ndarray:
    """Krige each stored draw, and add the variance that kriging leaves."""
    params = stored.result["params"]
    locations = read_locations(adata, params["spatial_key"], params.get("library_key"))
    points = _positions(at, locations.coords.shape[1])
    codes, loadings = _section_codes(section, locations, len(points)), stored.loadings[:, :, genes]
    gains = _factor_variances(stored, locations)[:, None] * np.mean(loadings**2, axis=0)
    columns = np.empty((3, len(genes), len(points)))
    for code in np.unique(codes):
        inside, wanted = locations.codes == code, np.flatnonzero(codes == code)
        ranges = np.asarray(stored.result["ranges"])
        kriging = Kriging(locations.coords[inside], ranges, stored.factors, locations.rows[inside])
        for span in spans(len(wanted), _POSITIONS_AT_ONCE):
            factors, left = kriging(points[wanted[span]])
            mean, _, upper = interval(factors @ loadings, level)
            half = np.hypot(upper - mean, ndtri(0.5 + level / 2) * np.sqrt(left @ gains))
            columns[:, :, wanted[span]] = mean.T, (mean - half).T, (mean + half).T
    if predictive:
        _add_noise(columns, stored, genes, level, codes, locations.section_names)
    return columns


def _positions(at: ArrayLike, dimensions: int) -> np.ndarray:
    try:
        points = np.asarray(at, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError("`at` must hold only numbers. Keep just the coordinates.") from error
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimensions == 1 else (1, -1))
    if points.ndim != 2 or points.shape[1] != dimensions or not len(points):
        raise ValueError(
            f"`at` needs a row for each position and {dimensions} columns, as the tissue's "
            f"coordinates have, but its shape is {np.shape(at)}."
        )
    if not np.isfinite(points).all():
        raise ValueError("`at` holds NaN or infinity. Remove those positions.")
    return points


def _section_codes(
    section: str | Sequence[str] | None, locations: Locations, count: int
) -> np.ndarray:
    names = locations.section_names
    if section is None and len(names) == 1:
        return np.zeros(count, int)
    if names == [""]:
        raise ValueError("The factors were fitted without `library_key`. Leave out `section`.")
    if section is None:
        raise ValueError(f"Say with `section=` where the positions `at` lie: {quote(names)}.")
    given = np.array([str(name) for name in np.ravel(section)], dtype=object)
    if len(given) not in (1, count):
        raise ValueError(f"`section` needs one name, or {count} like `at`, not {len(given)}.")
    codes = pd.Index(names, dtype=object).get_indexer(given)
    if (codes < 0).any():
        raise KeyError(
            f"There is no section {quote(given[codes < 0], 1)}. Choose from {quote(names)}."
        )
    return np.broadcast_to(codes, count)


def _factor_variances(stored: StoredFactors, locations: Locations) -> np.ndarray:
    """Return each stored factor's variance within sections, which is that of its prior."""
    step = -(-len(locations) // _SAMPLED_LOCATIONS)
    parts = [stored.factors[:, locations.rows[rows][::step]] for rows in locations.sections]
    variances = [part.var(axis=1).mean(axis=0) for part in parts]
    return np.average(variances, axis=0, weights=[part.shape[1] for part in parts])


def _add_noise(
    columns: np.ndarray,
    stored: StoredFactors,
    genes: np.ndarray,
    level: float,
    codes: np.ndarray,
    sections: list[str],
) -> None:
    """Turn intervals of FΛ into those of a new measurement, in place."""
    result, table = stored.result, stored.result["genes"]
    terms = pd.Index(list(result["terms"])).get_indexer(list(map(intercept_term, sections)))
    intercepts = np.where(terms < 0, 0, np.asarray(result["coefficients"])[genes][:, terms])
    sample = stored.factors[:, :: -(-stored.factors.shape[1] // _SAMPLED_LOCATIONS)]
    for index, gene in enumerate(genes):
        mean, _, upper = columns[:, index]
        variances = ((upper - mean) / ndtri(0.5 + level / 2)) ** 2
        if "residual_quantiles" in result:
            quantiles = np.asarray(result["residual_quantiles"][gene], np.float64)
            # Residuals from the fit are smaller than the noise, by FΛ's posterior variance.
            variances += np.einsum("dik,dk->di", sample, stored.loadings[:, :, gene]).var(0).mean()
        else:  # format 1
            row = table.iloc[gene]
            unexplained = max(1 - row["spatial_fraction"] - row["nonspatial_fraction"], 0.01)
            noise = row["noise_variance"] * (1 + row["nonspatial_fraction"] / unexplained)
            quantiles = normal_quantiles(np.sqrt(noise))
        mean += intercepts[index, codes]
        half = predictive_half_widths(quantiles, np.sqrt(variances), level)
        columns[1:, index] = mean - half, mean + half
