"""From an AnnData to the expression patterns' slots."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.decorator import Call, Params
from .._data.inputs.binned_values import pooled_values
from .._data.inputs.expression import Expression
from .._data.inputs.read_expression import read_expression
from .._data.inputs.sparse_values import latent_field_data
from .._data.results.labels import gene_labels, label_colors
from .._data.results.write import Slots, by_gene, by_location, record
from .._data.study.read import read_study
from .._runtime.messages import info, warn
from .._stats.consensus import Halves, group_genes
from ..models.expression_patterns import Settings, fit_patterns
from ..vecchia.geometry.binning import equal_groups
from .gene_groups import replication_entries, tissue_halves
from .gene_selection import choose_genes

_MOST_GENES, _MOST_LOCATIONS = 1000, 5000
_MODEL = "length_scale", "kernel", "amplitudes", "n_starts"


def _halves(expression: Expression, genes: np.ndarray, n_jobs: int | None) -> Halves:
    locations = expression.locations
    groups = equal_groups(locations.coords, locations.sections, _MOST_LOCATIONS)
    values = pooled_values(expression, genes, groups.averaging, center=True, n_jobs=n_jobs)
    return tissue_halves(values, groups, n_jobs)


def run(adata: AnnData, call: Call, params: Params, key: str) -> Slots:
    """Group the spatial genes around shared patterns."""
    source, n_jobs = call.source, call.n_jobs
    study = read_study(adata, source, params["transform"])
    expression = read_expression(adata, study, params, keep_small_sections=True, execution=call)
    positions = choose_genes(adata, expression, call, 0, _MOST_GENES)
    n_patterns = params["n_patterns"]
    if (n_patterns or 1) > len(positions):
        raise ValueError(
            f"`n_patterns` is {n_patterns}, but there are only {len(positions)} genes to group. "
            "Ask for fewer, or name more with `genes=`."
        )
    settings, entries = Settings(n_patterns, *(params[name] for name in _MODEL)), {}
    if params["method"] == "consensus":
        halves, n_starts = _halves(expression, positions, n_jobs), settings.n_starts
        grouping = group_genes(halves, n_patterns, axial=False, n_starts=n_starts, n_jobs=n_jobs)
        codes, probabilities = grouping.settled()
        settings = settings._replace(labels=codes)
        entries = replication_entries(halves, grouping, codes)
    problem, rows = latent_field_data(adata, expression, positions, params["n_neighbors"], n_jobs)
    fit = fit_patterns(problem, settings, params["rng"], n_jobs)
    if settings.labels is None:
        codes, probabilities = fit.memberships.argmax(axis=1), fit.memberships

    count = fit.means.shape[1]
    labels = gene_labels(codes, count, positions, adata.n_vars)
    info(f"{count} patterns of {len(positions)} genes, at a length scale of {fit.length_scale:.3g}")
    if n_patterns and count < n_patterns:
        warn(
            f"{n_patterns - count} of the {n_patterns} patterns won no gene; {count} remain. "
            "The tissue supports no more, so lower `n_patterns` or leave it out."
        )
    likeliest = np.arange(len(positions)), probabilities.argmax(axis=1)
    correlations = np.where(probabilities[likeliest] > 0, fit.correlations[likeliest], np.nan)
    columns = {"probability": probabilities[likeliest], "correlation": correlations}
    result = record(
        adata,
        "tl.expression_patterns",
        params | expression.params | {"n_patterns": count},
        inputs=expression.inputs,
        table=pd.DataFrame({"pattern": labels[positions], **columns}, adata.var_names[positions]),
        length_scale=fit.length_scale,
        noise_variance=fit.noise_variance,
        bound=fit.elbo,
        **entries,
    )
    return {
        "obsm": {f"X_{key}": by_location(fit.means.astype(np.float32), rows, adata.n_obs)},
        "var": {key: labels},
        "varm": {key: by_gene(probabilities, positions, adata.n_vars)},
        "uns": {key: result} | label_colors(key, labels),
    }
