"""The method, the genes and the treatment of sections, and then the fit."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from anndata import AnnData

from ..._data.decorator import Call, Params
from ..._data.inputs.read_expression import read_expression
from ..._data.inputs.sparse_values import latent_field_data
from ..._data.results.write import Slots
from ..._data.study.read import read_study
from ..._runtime.memory import check_memory
from ..._runtime.messages import info, warn
from ...models.spatial_factors import (
    MatrixNormal,
    Method,
    Settings,
    build_model,
    choose_start,
    fit_factors,
)
from ..arguments import limited_schedule
from ..gene_selection import choose_genes, genes_between_sections
from ..resumed_chains import resumed_method
from .fold_changes import fold_change_response, with_exposure
from .results import Fitted, factor_slots

_FEWEST_GENES, _MOST_GENES = 50, 1000
#: What the traces of one factor take.
_BYTES_PER_DRAW = 2000
_NO_PATTERN_WITHIN = (
    "No section has a pattern of its own, so nothing tells a batch from a difference in tissue. "
    "All differences between sections are taken as tissue; if they are batches, pass "
    "`section_means='batch'` to `sb.tl.spatial_factors`."
)


def run(adata: AnnData, call: Call, params: Params, key: str) -> Slots:
    """Fit the factors of the spatial genes."""
    source, n_jobs = call.source, call.n_jobs
    schedule, settings = limited_schedule(adata, params), _settings(params)
    study = read_study(adata, source, params["transform"])
    expression = read_expression(adata, study, params, keep_small_sections=True, execution=call)
    fewest = max(_FEWEST_GENES, 2 * ((settings.n_factors or 0) + (settings.n_nonspatial or 0)))
    genes = choose_genes(adata, expression, call, fewest, _MOST_GENES)
    n_draws, n_factors = schedule.n_draws * schedule.n_chains, settings.n_factors or 1
    job = f"Keeping {n_draws:,} draws of the factors"
    check_memory(_BYTES_PER_DRAW * n_draws * n_factors, job, "Lower `n_draws` or `n_chains`.")
    method, format_1 = resumed_method(params["method"], "variational", call)
    if format_1:  # those chains are of the paper's sampler, whatever the preset
        settings = replace(settings, as_published=True)
    treatment = params["section_means"] or ("batch" if _defines_intercepts(settings) else "auto")
    several, guesses = len(expression.locations.sections) > 1, {**expression.guesses, **format_1}

    response = fold_change_response(expression, genes, n_jobs)
    if not (several and treatment == "tissue"):
        problem, rows = latent_field_data(adata, expression, genes, params["n_neighbors"], n_jobs)
        if several and not _defines_intercepts(settings):
            problem = with_exposure(problem, response.by_location[rows])
        start = choose_start(problem, settings)
        if several and treatment == "auto" and not start.has_pattern:
            treatment, guesses["sections"] = "tissue", _NO_PATTERN_WITHIN
            warn(_NO_PATTERN_WITHIN)
    if several and treatment == "tissue":
        if source.genes is None and source.mask_var is None:  # the test looks within sections
            genes = np.union1d(genes, genes_between_sections(expression, _MOST_GENES, n_jobs))
        problem, rows = latent_field_data(adata, expression, genes, params["n_neighbors"], n_jobs)
        problem = replace(problem, shared_intercept=True)
        start = choose_start(problem, settings)
        response = fold_change_response(expression, genes, n_jobs)

    model = build_model(problem, settings, start, schedule.seed, n_jobs)
    batch_scales = None
    if several and treatment == "auto":
        gene_sds = np.sqrt(problem.least_squares[1])
        batch_scales = gene_sds if response.by_gene is None else response.by_gene
    fit = fit_factors(model, settings, cast(Method, method), schedule, batch_scales, call)
    del model, start
    info(f"{len(fit.ranges)} spatial and {fit.n_nonspatial} other factors of {len(genes)} genes")
    if fit.sections:
        guesses["sections"] = (
            f"{fit.sections.tissue_share:.0%} of the variance between the sections' means follows "
            "the spatial factors and is kept as tissue. The rest is removed as a batch effect; "
            "`section_means=` overrides that."
        )
        info(guesses["sections"])
    params = params | expression.params | _chosen(settings) | {"guesses": guesses or None}
    params |= {"method": method, "section_means": treatment}
    params |= {"n_factors": len(fit.ranges), "n_nonspatial": fit.n_nonspatial}
    fitted = Fitted(expression, genes, problem, rows, fit, response.by_location)
    return factor_slots(adata, fitted, params, key)


def _matrix_normal(prior: Any) -> MatrixNormal | None:
    if prior is None:
        return None
    mean, covariance = prior if isinstance(prior, tuple) else (0.0, prior)
    return MatrixNormal(np.asarray(mean, dtype=float), np.asarray(covariance, dtype=float))


def _settings(params: Params) -> Settings:
    ranges, noise = params["ranges"], params["noise_prior"]
    return Settings(
        params["n_factors"],
        params["n_nonspatial"],
        None if ranges is None else np.ravel(np.asarray(ranges, dtype=np.float64)),
        params["project"],
        params["align"] == "rotation",
        _matrix_normal(params["coefficient_prior"]),
        _matrix_normal(params["loading_prior"]),
        None if noise is None else tuple(np.ravel(noise)),
        as_published=params["preset"] == "published",
    )


def _chosen(settings: Settings) -> Params:
    """Return the ranges and priors in a form that can be stored."""
    priors = {name: getattr(settings, name) for name in ("coefficient_prior", "loading_prior")}
    noise = settings.noise_prior
    return {name: prior and prior._asdict() for name, prior in priors.items()} | {
        "ranges": settings.ranges,
        "noise_prior": noise and list(map(float, noise)),
    }


def _defines_intercepts(settings: Settings) -> bool:
    """Say whether the published preset, a prior or plain Gibbs defines them, so they must stay."""
    return bool(settings.as_published or settings.coefficient_prior or not settings.project)
