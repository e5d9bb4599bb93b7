"""Validate a tool's input, and settle how its values are normalised."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
from anndata import AnnData

from ..._runtime.checks import as_names, check_choice
from ..._runtime.jobs import Execution
from ..._runtime.memory import check_memory
from ..._runtime.messages import info, quote, warn
from ...vecchia.geometry.coordinates import SMALLEST_SECTION, shows_space
from ..study.read import Study
from ..study.scores import score_depth
from ..study.source import Source
from ..study.true_counts import AS_STORED
from .covariates import read_design
from .depth_terms import with_depth_terms
from .expression import Expression, Filters
from .fingerprint import fingerprint, score_fingerprint, stored_fingerprint
from .locations import Locations
from .matrix import read_matrix, score_matrix
from .normalization import Transform, adjust_values, shared_dispersion
from .resolution import sparsity_hint
from .size_factors import METHODS, read_depth

#: What the geometry and a few blocks of genes take, in the leanest tool.
_BYTES_PER_LOCATION = 1200
_DETECTED_THRICE = Filters(gene_locations=3)


def read_expression(
    adata: AnnData,
    study: Study,
    params: Mapping[str, Any],
    filters: Filters = _DETECTED_THRICE,
    *,
    keep_small_sections: bool = False,
    within_sections: bool = False,
    execution: Execution,
    purpose: str = "",
) -> Expression:
    """Validate a tool's input, under the `transform` and `size_factors` of its `params`.

    With the transform ``"auto"``, counts get the `count_transform`. `purpose` names what needs
    counts in the error for other values; by default the transform. Only a tool that takes each gene
    alone and `within_sections` can use those that some section did not measure.
    """
    transform, size_factors = params.get("transform", "auto"), params.get("size_factors", "total")
    count_transform = params.get("count_transform", "pearson")
    check_choice("transform", transform, get_args(Transform))
    check_memory(
        _BYTES_PER_LOCATION * adata.n_obs,
        f"A model of {adata.n_obs:,} locations",
        "Analyse the sections one by one, or use larger bins.",
    )
    if study.scores is not None:
        return _score_expression(adata, study, params, keep_small_sections, execution)
    locations, spatial_key, library_key, _ = study.geometry
    source, reading, named = study.source, study.counts, as_names(study.source.genes)
    matrix, n_jobs = read_matrix(adata, reading, execution, study.panels), execution.n_jobs
    if not (within_sections and study.has_a_panel_for_each_section):
        matrix = matrix.of_shared_genes()
    guesses = study.guesses | matrix.guesses
    if others := sorted(set(named) & set(matrix.names[~matrix.features.same_modality])):
        warn(
            f"{quote(others)} get no result, since they are not {matrix.features.modality} and "
            "have totals of their own. Analyse them in a call that names only them in `genes=`."
        )
    if transform == "auto" and matrix.whole and matrix.negative:
        raise ValueError(
            f"{matrix.slot} holds whole numbers, some of them negative, so it is neither "
            "counts nor clearly normalised. Correct those values, name the counts with "
            "`layer=`, or use the values as they are with `transform='none'`."
        )
    used: str = count_transform if transform == "auto" and matrix.is_counts else transform

    uncertain, kept_genes = False, matrix.usable & (matrix.gene_totals >= filters.gene_total)
    n_locations = len(locations)
    if used == "auto" or used in AS_STORED:
        filters = Filters()
        used, depth, uncertain, guess = adjust_values(
            adata, study, matrix, used, size_factors, n_jobs
        )
        if guess:
            info(guesses.setdefault("depth", guess))
    else:
        matrix.require_counts(purpose or f"`transform={used!r}`")
        if filters.location_total > 0 or filters.largest_location_total < np.inf:
            totals = matrix.location_totals(kept_genes)[locations.rows]
            locations = locations.subset(
                (totals >= filters.location_total) & (totals <= filters.largest_location_total)
            )
        if not source.settled and (hint := sparsity_hint(matrix, locations)):
            warn(guesses.setdefault("sparse", hint))
        depth = read_depth(adata, matrix, size_factors, locations, n_jobs, kept_genes)
    info(f"{matrix.slot}: {matrix.kind}, with transform={used!r}")
    if depth is not None:
        locations = locations.subset(depth.values[locations.rows] > 0)
    if len(locations) < n_locations:
        info(f"leaving out {n_locations - len(locations)} locations for their total counts")
    locations = _usable_sections(locations, adata.n_obs, keep_small=keep_small_sections)
    design = read_design(adata, source.covariates, locations.rows, locations.sections)
    if used == "regress" and depth is not None:
        design = with_depth_terms(design, depth.values[locations.rows], locations.sections)
    if execution.checkpoint:
        execution.depend_on(
            matrix.digests(n_jobs), matrix.usable, locations.rows, locations.coords, locations.codes
        )
        execution.depend_on(design.matrix, depth.values if depth else 0)
    dispersion = np.nan
    if used == "anscombe":
        genes = np.flatnonzero(kept_genes & matrix.counted)
        dispersion = shared_dispersion(matrix, genes, locations.rows, n_jobs)
    column = None if size_factors in METHODS else size_factors
    annotations = [library_key, column, *as_names(source.covariates)]
    return Expression(
        Source(matrix.layer, spatial_key, library_key, source.covariates),
        matrix,
        locations,
        design,
        used,
        depth,
        filters,
        dispersion,
        guesses,
        # Digests are of the matrix as it is stored, which is what they are later compared with.
        stored_fingerprint(adata, spatial_key, annotations, reading)
        if study.panels.filled_with_nan.any()
        else fingerprint(adata, spatial_key, annotations, matrix),
        uncertain,
    )


def _score_expression(
    adata: AnnData,
    study: Study,
    params: Mapping[str, Any],
    keep_small_sections: bool,
    execution: Execution,
) -> Expression:
    """Take scores as they are stored, with terms of the depth for those that may follow it."""
    scores, source, guesses = study.scores, study.source, dict(study.guesses)
    assert scores is not None
    locations, spatial_key, library_key, _ = study.geometry
    locations = locations.subset(scores.known[locations.rows])
    if depth := score_depth(adata, source, params, locations, execution):
        if empty := np.sum(depth.values[locations.rows] <= 0):
            info(f"leaving out {empty} locations for their total counts")
        locations = locations.subset(depth.values[locations.rows] > 0)
    locations = _usable_sections(locations, adata.n_obs, keep_small=keep_small_sections)
    design = read_design(adata, source.covariates, locations.rows, locations.sections)
    used = "none"
    if depth and (params.get("transform") == "regress" or not scores.is_depth_free):
        used = "regress"
        design = with_depth_terms(design, depth.values[locations.rows], locations.sections)
        guesses["depth"] = (
            "Scores may follow the total counts, so each is regressed on those; "
            "`size_factors='none'` takes them as they are."
        )
        info(guesses["depth"])
    matrix = score_matrix(study.counts, scores.known)
    execution.depend_on(matrix.values, locations.rows, locations.coords, locations.codes)
    execution.depend_on(design.matrix, depth.values if depth else 0)
    column = depth.method if depth and depth.method not in METHODS else None
    annotations = [library_key, column, *as_names(source.covariates)]
    return Expression(
        Source(source.layer, spatial_key, library_key, source.covariates, scores=scores.key),
        matrix,
        locations,
        design,
        used,
        depth,
        Filters(),
        np.nan,
        guesses,
        score_fingerprint(adata, spatial_key, annotations, scores.key, scores.table),
    )


def _usable_sections(locations: Locations, n_obs: int, *, keep_small: bool) -> Locations:
    usable = np.zeros(len(locations.section_names), bool)
    for section in locations.sections:
        usable[locations.codes[section.start]] = shows_space(locations.coords[section])
    need = f"at least {SMALLEST_SECTION} locations with counts, at more than one position"
    if not usable.any():
        raise ValueError(
            f"A section needs {need}, and none has them ({len(locations)} of {n_obs} locations "
            "have enough counts). Check the matrix, the coordinates and `library_key`."
        )
    if keep_small:
        return locations
    if not usable.all():
        names = [name for name, ok in zip(locations.section_names, usable, strict=True) if not ok]
        warn(f"Left out the sections {quote(names)}: a section needs {need}.")
    return locations.subset(usable[locations.codes])
