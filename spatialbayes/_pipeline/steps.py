"""The steps, in order."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

from anndata import AnnData

from .. import tl
from .._data.decorator import EXPLICIT
from .._runtime.messages import NothingToModelError, quote, warn
from .design import feature_mask, sample_covariates

#: The options that go to every tool with an argument of the same name.
_SHARED = (
    "preset", "layer", "spatial_key", "library_key", "covariates", "size_factors", "transform",
    "genes", "gene_symbols",
)  # fmt: skip
#: The arguments by which the steps find each other's results.
_RESERVED = (
    "adata",
    "copy",
    "key",
    "key_added",
    "factors_key",
    "covariance_key",
    "gene_sets",
    "condition_key",
    "cell_type_key",
    "client",
    "checkpoint",
    "table_key",
)


@dataclass(frozen=True)
class Context:
    """What a step works with."""

    adata: AnnData
    options: Namespace
    client: Any
    checkpoint: Path
    #: The options that the command chose, and not the user.
    guessed: set[str]

    def call(self, tool: Callable[..., Any], *positional: Any, **named: Any) -> None:
        """Run a tool, with whichever of the command's options it takes."""
        given = vars(self.options)
        options = {name: given[name] for name in _SHARED} | {
            "mask_var": feature_mask(self.adata, self.options)
        }
        options |= {"rng": given["seed"], "n_jobs": given["threads"], "client": self.client}
        options |= {"checkpoint": self.checkpoint} | named
        for name, value in given["set"] or ():
            owner, _, argument = name.rpartition(".")
            options |= {argument: value} if owner in ("", tool.__name__) else {}
        taken = signature(tool).parameters
        options = {k: v for k, v in options.items() if k in taken and v is not None}
        tool(self.adata, *positional, **options | {EXPLICIT: options.keys() - self.guessed})

    def with_spatial_genes(self) -> "Context":
        """Skip the step unless the gene test found something."""
        if not self.adata.var["spatially_variable"].any():
            raise NothingToModelError("No gene is spatially variable.")
        return self


def check_settings(options: Namespace) -> None:
    """Refuse a --set that no tool would heed."""
    for name, _ in options.set or ():
        owner, _, argument = name.rpartition(".")
        tools = [getattr(tl, tool) for tool in tl.__all__ if owner in ("", tool)]
        if argument in _RESERVED or not any(argument in signature(t).parameters for t in tools):
            raise ValueError(
                f"--set cannot set {name!r}. Name an argument of a tool, such as n_draws or "
                "spatial_de.fdr."
            )


def _domains(context: Context) -> None:
    context.call(tl.spatial_domains, n_domains=context.options.n_domains)
    context.call(tl.domain_markers)


def _network(context: Context) -> None:
    context.call(tl.joint_covariance)
    context.call(tl.coexpression_network)


def _conditions(context: Context) -> None:
    options = context.options
    covariates = sample_covariates(context.adata, options)
    if others := [name for name in options.covariates or () if name not in covariates]:
        warn(f"Conditions are not adjusted for {quote(others)}, which vary within sections.")
    context.call(
        tl.compare_conditions,
        options.condition,
        replicate_key=options.replicate,
        reference=options.reference,
        groupby=options.groupby,
        covariates=covariates,
        n_domains=None if options.groupby else options.n_domains,
    )


def _enrichment(context: Context) -> None:
    adata = context.with_spatial_genes().adata
    keys = {"gene_modules": "enrichment", "expression_patterns": "pattern_enrichment"}
    groupings = {column: key for column, key in keys.items() if column in adata.var}
    groupings = {
        column: key for column, key in groupings.items() if adata.var[column].nunique() > 1
    }
    for column, key in (groupings or {"spatially_variable": "enrichment"}).items():
        context.call(tl.enrichment, context.options.gene_sets, groupby=column, key_added=key)


class Step(NamedTuple):
    """A step, the keys of its results, and what it depends on."""

    title: str
    run: Callable[[Context], object]
    keys: tuple[str, ...]
    needs: tuple[str, ...] = ()
    #: The options that only this step heeds.
    options: tuple[str, ...] = ()


STEPS = {
    "genes": Step("Testing genes", lambda c: c.call(tl.spatial_de), ("spatial_de",)),
    "classes": Step(
        "Classifying patterns",
        lambda c: c.with_spatial_genes().call(tl.classify_patterns, genes=None, mask_var=None),
        ("spatial_de",),
        ("genes",),
    ),
    "boost_gp": Step("Fitting the count model", lambda c: c.call(tl.boost_gp), ("boost_gp",)),
    "cell_types": Step(
        "Testing genes within cell types",
        lambda c: c.call(tl.cell_type_spatial_de, c.options.cell_types),
        ("cell_type_spatial_de",),
        options=("cell_types",),
    ),
    "factors": Step(
        "Fitting factors",
        lambda c: c.call(tl.spatial_factors, n_factors=c.options.n_factors),
        ("spatial_factors",),
        options=("n_factors",),
    ),
    "domains": Step(
        "Finding domains",
        _domains,
        ("spatial_domains", "domain_markers"),
        ("factors",),
        ("n_domains",),
    ),
    "network": Step("Finding the network", _network, ("coexpression_network", "joint_covariance")),
    "clusters": Step(
        "Clustering cells",
        lambda c: c.call(tl.covariance_clusters),
        ("covariance_clusters",),
        ("network",),
    ),
    "patterns": Step(
        "Grouping genes by pattern",
        lambda c: c.with_spatial_genes().call(
            tl.expression_patterns, n_patterns=c.options.n_patterns
        ),
        ("expression_patterns",),
        ("genes",),
        ("n_patterns",),
    ),
    "modules": Step(
        "Grouping genes by covariance",
        lambda c: c.call(tl.gene_modules, n_modules=c.options.n_modules),
        ("gene_modules",),
        options=("n_modules",),
    ),
    "conditions": Step(
        "Comparing conditions",
        _conditions,
        ("compare_conditions",),
        options=("condition", "replicate", "reference", "groupby", "n_domains"),
    ),
    "enrichment": Step(
        "Testing gene sets",
        _enrichment,
        ("enrichment", "pattern_enrichment"),
        ("genes",),
        ("gene_sets", "n_patterns", "n_modules", "steps"),
    ),
}
