"""The study as the command reads it, shown and checked before any work."""

import warnings
from argparse import Namespace

import numpy as np
from anndata import AnnData

from .._catalog import TOOLS
from .._catalog.record import load
from .._data.inputs.features import control_probes, modalities
from .._data.inputs.obs import stored_entry
from .._data.study.cohort import read_cohort, varies_within
from .._data.study.guesses import WARNINGS
from .._data.study.source import Source
from .._data.study.table import Design, read_design_table
from .._data.study.units import declared_sections
from .._runtime.messages import SpatialBayesWarning, quote
from .flags import with_flags

#: A run shows so many sections, and a dry run all.
_MOST_SHOWN = 24
_COMPARING = [name for name, tool in TOOLS.items() if tool.check_cohort]


def feature_mask(adata: AnnData, options: Namespace) -> np.ndarray | None:
    """Mark the features of --feature-type."""
    if (wanted := options.feature_type) is None:
        return None
    kinds = modalities(adata.var)
    if not (mask := np.char.lower(kinds.astype(str)) == wanted.lower()).any():
        raise ValueError(f"--feature-type must be one of {quote(sorted(set(kinds)))}.")
    return mask & ~control_probes(adata.var)


def _source(adata: AnnData, options: Namespace) -> Source:
    settings = {
        name.rpartition(".")[2]: value
        for name, value in options.set or ()
        if name.rpartition(".")[0] in ("", *_COMPARING)
    }
    given = {"replicate_key": options.replicate, "library_key": options.library_key}
    given |= {name: getattr(options, name) for name in ("layer", "genes", "reference", "groupby")}
    given |= {name: settings[name] for name in given if name in settings}
    given["library_key"] = given["library_key"] or declared_sections(adata)
    return Source(
        spatial_key=options.spatial_key or "spatial",
        mask_var=feature_mask(adata, options),
        condition_key=options.condition,
        cell_type_key=options.cell_types,
        explicit=frozenset(key for key in ("spatial_key", "library_key") if vars(options)[key]),
        **given,
    )


def sample_covariates(adata: AnnData, options: Namespace) -> list[str]:
    """Return the covariates that describe samples. The others are for the other tools."""
    if not options.covariates:
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatialBayesWarning)  # the study gives them
        sections = read_cohort(adata, _source(adata, options)).rows
    return [name for name in options.covariates if not varies_within(adata, name, sections)]


def show_design(adata: AnnData, options: Namespace) -> Design:
    """Print the study and its guesses, and refuse conditions that cannot be compared."""
    print(f"Read {adata.n_obs:,} locations and {adata.n_vars:,} genes.", flush=True)
    covariates = sample_covariates(adata, options) if options.condition else options.covariates
    source = _source(adata, options)._replace(covariates=covariates)
    design = read_design_table(adata, source, options.transform or "auto")
    if options.dry_run or len(design.table) > 1:
        print(design.summary)
        most = None if options.dry_run else _MOST_SHOWN
        print(design.shown.to_string(index=False, max_rows=most))
    if options.dry_run and design.counts is not None:
        print(f"The values are those of {design.counts.slot.name}: {design.counts.kind}.")
    for topic, text in design.guesses.items():
        if topic not in WARNINGS:
            print(with_flags(text), flush=True)
    if design.cohort is not None:
        for name in _COMPARING:
            load(TOOLS[name].check_cohort)(adata, design.cohort, covariates or ())
    return design


def was_misread(adata: AnnData, design: Design) -> bool:
    """Say whether the results of a run that never checked its study rest on another reading."""
    units = {stored_entry(adata, key, "params", {}).get("replicate_key") for key in _COMPARING}
    return bool(
        {"panels", "spelling", "proportions", "stacked_sections"} & set(design.guesses)
        or (design.cohort is not None and units - {None, design.keys["replicate_key"]})
        or (design.counts and design.counts.replaces_model_output)
    )
