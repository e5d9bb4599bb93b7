"""A fit into the spatial factors' slots, and out again."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._data.decorator import Params
from ..._data.inputs.expression import Expression
from ..._data.results.draws import independent_entries, sampler_entries
from ..._data.results.read import read_result
from ..._data.results.write import Slots, by_gene, by_location, record
from ..._runtime.messages import warn
from ...models.spatial_factors import FactorFit, residual_quantiles
from ...vecchia.latent.data import LatentFieldData

TOOL = "tl.spatial_factors"
_DIMENSIONS = {
    "factors": "location factor",
    "loadings": "factor gene",
    "expression": "pair",
    "coefficients": "term gene",
    "noise_variance": "gene",
    "residual_variance": "gene",
}
#: Factors are known only up to a rotation, and noise only up to the non-spatial factors.
_UNIDENTIFIED = ("factors", "loadings", "noise_variance")


class Fitted(NamedTuple):
    """A fit, and what it was made from."""

    expression: Expression
    #: The positions in `var` and in `obs` of the problem's columns and rows.
    genes: np.ndarray
    problem: LatentFieldData
    rows: np.ndarray
    fit: FactorFit
    amplitude: np.ndarray


def factor_slots(adata: AnnData, fitted: Fitted, params: Params, key: str) -> Slots:
    """Scale each factor by its loadings' norm, and put everything in the order of `adata`."""
    expression, genes, problem, rows, fit, amplitude = fitted
    posterior, spread = fit.posterior, partial(by_location, rows=rows, n_obs=adata.n_obs)
    means, sds = posterior.means, posterior.sds
    norms = np.linalg.norm(means["loadings"], axis=1)
    variance, spatial = problem.least_squares[1], means["spatial_variance"]
    terms, positions, units = _terms(expression, problem)
    posterior.traces["coefficients"] = posterior.traces["coefficients"][:, :, positions] / units
    result = record(
        adata,
        TOOL,
        params,
        inputs=expression.inputs,
        ranges=fit.ranges,
        variance_explained=spatial.sum(axis=1) / variance.sum(),
        genes=pd.DataFrame(
            {
                "spatial_fraction": spatial.sum(axis=0) / variance,
                "nonspatial_fraction": means["nonspatial_variance"] / variance,
                "noise_variance": means["noise_variance"],
                "noise_variance_sd": sds["noise_variance"],
                "residual_variance": means["noise_variance"] + means["nonspatial_variance"],
            },
            index=adata.var_names[genes],
        ),
        terms=np.array(terms, dtype=object),
        coefficients=(means["coefficients"][positions] / units).T,
        coefficients_sd=(sds["coefficients"][positions] / units).T,
        loading_snapshots=(posterior.snapshots["loadings"] / norms[:, None]).astype(np.float32),
        residual_quantiles=residual_quantiles(problem, posterior),
        section_sd=fit.sections.sds * norms if fit.sections else None,
        **_draw_entries(adata, fitted, terms),
    )
    scale = norms.astype(np.float32)
    snapshots = spread(posterior.snapshots.pop("factors").transpose(1, 0, 2))
    snapshots *= scale
    return {
        "obs": {f"{key}_amplitude": amplitude},
        "obsm": {
            f"X_{key}": spread(means["factors"].astype(np.float32)) * scale,
            f"{key}_sd": spread(sds["factors"].astype(np.float32)) * scale,
            f"{key}_snapshots": snapshots.reshape(adata.n_obs, -1),
        },
        "varm": {
            f"{key}_loadings": by_gene(means["loadings"].T, genes, adata.n_vars),
            f"{key}_loadings_sd": by_gene(sds["loadings"].T, genes, adata.n_vars),
        },
        "uns": {key: result},
    }


def intercept_term(section: str) -> str:
    """Return the name of a section's intercept."""
    return f"intercept[{section}]" if section else "intercept"


def _terms(
    expression: Expression, problem: LatentFieldData
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the terms' names, their rows of β, and the units that standardising took from them."""
    sections, design = expression.locations.present_names, expression.design
    positions = np.arange(len(sections) + len(design.names))
    if problem.shared_intercept:
        positions = (positions - len(sections) + 1).clip(0)
    names = [*map(intercept_term, sections), *design.names]
    return names, positions, np.r_[np.ones(len(sections)), design.scales][:, None]


def _draw_entries(adata: AnnData, fitted: Fitted, terms: list[str]) -> dict[str, Any]:
    fit, traces = fitted.fit, fitted.fit.posterior.traces
    locations = adata.obs_names[fitted.rows[fit.traced_locations]]
    genes = adata.var_names[fitted.genes[fit.traced_genes]]
    pairs = [f"{genes[g]} at {locations[i]}" for i, g in zip(*fit.traced_pairs, strict=True)]
    labels = {"gene": genes, "location": locations, "term": terms, "pair": pairs}
    if fit.em is None:
        remedy = "Give `sb.tl.spatial_factors` a larger `n_draws` or `thin`, or lower `n_factors`."
        return sampler_entries(traces, _DIMENSIONS, labels, remedy, _UNIDENTIFIED)
    steps, converged = fit.em
    if not converged:
        warn(
            f"The factors have not converged in {steps} steps of EM. Lower `n_factors`, or use "
            "`method='mcmc'`."
        )
    return independent_entries(traces, _DIMENSIONS, labels, converged) | {"n_iterations": steps}


@dataclass(frozen=True)
class StoredFactors:
    """Joint posterior draws, whose product is the spatial part of the normalised expression."""

    result: dict[str, Any]
    #: (n_draws, n_locations, n_factors) and (n_draws, n_factors, n_genes).
    factors: np.ndarray
    loadings: np.ndarray
    genes: pd.Index


def read_factors(adata: AnnData, key: str, *, to_build_on: bool = False) -> StoredFactors:
    """Return the stored draws, if they still describe `adata`."""
    read_result(adata, key, TOOL, to_build_on=to_build_on)
    return stored_factors(adata, key)


def stored_factors(adata: AnnData, key: str) -> StoredFactors:
    """Return the draws of a result that has been checked."""
    result = adata.uns[key]
    if f"{key}_snapshots" not in adata.obsm:
        raise KeyError(f"`adata.obsm['{key}_snapshots']` has been removed. Run `sb.{TOOL}` again.")
    loadings = np.asarray(result["loading_snapshots"])
    factors = np.asarray(adata.obsm[f"{key}_snapshots"]).reshape(adata.n_obs, len(loadings), -1)
    return StoredFactors(result, factors.transpose(1, 0, 2), loadings, result["genes"].index)
