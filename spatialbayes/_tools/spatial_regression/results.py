"""A stored regression, read back as tidy tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.limits import check_values

#: The columns that say what a row is about.
KEYS = ["gene", "level", "cell_type"]
_LINE_POINTS = 25


def curve_fits(curves: Mapping[str, np.ndarray], rows: pd.DataFrame) -> np.ndarray:
    """Return some rows' curves on the grid, and their bands' margins: (2, n_rows, n_points).

    Each is about its cell type's mean, and NaN where that type has next to no cells. A stretch
    that no section has is flat.
    """
    kinds, fits = rows["cell_type"].cat.codes, np.full((2, len(rows), len(curves["grid"])), np.nan)
    for kind, members in kinds.groupby(kinds).indices.items():
        basis, index = curves["basis"] - curves["centers"][kind], rows.index[members]
        basis[~curves["is_covered"][kind]] = np.nan
        squares = np.einsum("pa,rab,pb->rp", basis, curves["margins"][index], basis, optimize=True)
        fits[0, members] = np.nan_to_num(curves["coefficients"][index]) @ basis.T
        fits[1, members] = np.sqrt(np.maximum(squares, 0))
    return fits


def fitted_bands(result: Mapping[str, Any], rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid, and some rows' curves or lines and their bands: (3, n_rows, n_points)."""
    if "reference" in result["params"]:
        raise KeyError("Labels have no curves. Their measured means are in the table 'means'.")
    if (curves := result.get("curves")) is not None:
        values, margins = curve_fits(curves, rows)
        return curves["grid"], np.array([values, values - margins, values + margins])
    groups = result["groups"]
    grid = np.linspace(groups["value"].min(), groups["value"].max(), _LINE_POINTS)
    offsets, half_step = np.full((len(rows), len(grid)), np.nan), (grid[1] - grid[0]) / 2
    for kind, part in groups.groupby("cell_type", observed=True):
        low, high = part["value"].min() - half_step, part["value"].max() + half_step
        covered = (low <= grid) & (grid <= high)
        center = np.average(part["value"], weights=part["n_locations"])
        offsets[rows["cell_type"] == kind] = np.where(covered, grid - center, np.nan)
    values, *ends = rows[["effect", "lower", "upper"]].to_numpy().T[..., None] * offsets
    return grid, np.array([values, *np.sort(ends, axis=0)])


def _repeated(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    check_values(len(rows) * count, bytes_each=60)
    return rows[KEYS].iloc[np.repeat(np.arange(len(rows)), count)].reset_index(drop=True)


def curve_table(result: Mapping[str, Any], rows: pd.DataFrame) -> pd.DataFrame:
    """Return the fitted curves or lines of some rows of the effects, about their means."""
    grid, fits = fitted_bands(result, rows := rows[rows["effect"].notna()])
    table = _repeated(rows, len(grid)).assign(value=np.tile(grid, len(rows)))
    effect, lower, upper = fits.reshape(3, -1)
    table = table.assign(effect=effect, lower=lower, upper=upper)
    return table[np.isfinite(effect)].reset_index(drop=True)


def replicate_table(result: Mapping[str, Any], rows: pd.DataFrame) -> pd.DataFrame:
    """Return each replicate's own effect for some rows."""
    effects, margins, logs = result["replicates"][..., rows.index].transpose(1, 2, 0).astype(float)
    samples = result["samples"].groupby("replicate", sort=False).agg(", ".join).reset_index()
    table = _repeated(rows, len(samples))
    table = table.assign(**{name: np.tile(samples[name], len(rows)) for name in samples})
    columns = {"effect": effects, "lower": effects - margins, "upper": effects + margins}
    table = table.assign(**{k: v.ravel() for k, v in (columns | {"pval": 10**logs}).items()})
    is_known = np.isfinite(effects) & rows[["effect"]].notna().to_numpy()
    return table[is_known.ravel()].reset_index(drop=True)


def mean_table(result: Mapping[str, Any], rows: pd.DataFrame) -> pd.DataFrame:
    """Return each sample's measured mean in each stretch or label, for the genes of some rows."""
    groups, genes = result["groups"], rows["gene"].unique()
    check_values(len(groups) * len(genes), bytes_each=60)
    samples = result["samples"].iloc[groups["sample"]].set_axis(groups.index)
    described = ["level" if "level" in groups else "value", "n_locations"]
    table = pd.concat([groups[["cell_type"]], samples, groups[described]], axis=1)
    table = table.iloc[np.tile(np.arange(len(groups)), len(genes))].reset_index(drop=True)
    table.insert(0, "gene", genes.repeat(len(groups)))
    return table.assign(mean=result["means"][:, genes.codes].T.ravel().astype(float))
