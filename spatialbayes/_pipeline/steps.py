"""The steps, in order."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from anndata import AnnData

from .. import tl
from .._data.joint_input import TooSparseError
from .._runtime.messages import warn


@dataclass(frozen=True)
class Context:
    """What a step works with."""

    adata: AnnData
    options: Namespace
    client: Any
    checkpoint: Path

    @property
    def common(self) -> dict[str, Any]:
        """The arguments that every model takes."""
        given = vars(self.options)
        named = {name: given[name] for name in ("preset", "layer", "spatial_key", "library_key")}
        return named | {"rng": given["seed"], "n_jobs": given["threads"], "client": self.client}

    def fit(self, tool: Callable[..., Any], *count: int | None, resumable: bool = True) -> None:
        """Run a tool that reads the counts."""
        options = self.common | {"covariates": self.options.covariates}
        options |= {"size_factors": self.options.size_factors} if self.options.size_factors else {}
        options |= {"checkpoint": self.checkpoint} if resumable else {}
        tool(self.adata, *count, **options)


def _domains(context: Context) -> None:
    tl.spatial_domains(context.adata, context.options.n_domains, **context.common)
    tl.domain_markers(context.adata, n_jobs=context.options.threads)


def _network(context: Context) -> None:
    try:
        context.fit(tl.joint_covariance)
    except TooSparseError:  # no reason to lose the later steps
        warn("There is no network, since nearly all counts are zero. Larger bins would allow one.")
        return
    tl.coexpression_network(context.adata, preset=context.options.preset)


def _enrichment(context: Context) -> None:
    adata = context.adata
    keys = {"gene_modules": "enrichment", "expression_patterns": "pattern_enrichment"}
    groupings = {column: key for column, key in keys.items() if column in adata.var}
    groupings = {
        column: key for column, key in groupings.items() if adata.var[column].nunique() > 1
    }
    for column, key in (groupings or {"spatially_variable": "enrichment"}).items():
        tl.enrichment(adata, context.options.gene_sets, column, key_added=key)


class Step(NamedTuple):
    """A step, the keys of its results, and what it depends on."""

    title: str
    run: Callable[[Context], object]
    keys: tuple[str, ...]
    needs: tuple[str, ...] = ()
    #: The options that only this step heeds.
    options: tuple[str, ...] = ()
    needs_spatial_genes: bool = False


STEPS = {
    "genes": Step("Testing genes", lambda c: c.fit(tl.spatial_de), ("spatial_de",)),
    "classes": Step(
        "Classifying patterns",
        lambda c: tl.classify_patterns(c.adata, n_jobs=c.options.threads),
        ("spatial_de",),
        ("genes",),
        needs_spatial_genes=True,
    ),
    "boost_gp": Step("Fitting the count model", lambda c: c.fit(tl.boost_gp), ("boost_gp",)),
    "factors": Step(
        "Sampling factors",
        lambda c: c.fit(tl.spatial_factors, c.options.n_factors),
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
    "network": Step("Sampling the network", _network, ("coexpression_network", "joint_covariance")),
    "clusters": Step(
        "Clustering cells",
        lambda c: tl.covariance_clusters(c.adata, rng=c.options.seed, n_jobs=c.options.threads),
        ("covariance_clusters",),
        ("network",),
    ),
    "patterns": Step(
        "Grouping genes by pattern",
        lambda c: c.fit(tl.expression_patterns, c.options.n_patterns, resumable=False),
        ("expression_patterns",),
        ("genes",),
        ("n_patterns",),
        needs_spatial_genes=True,
    ),
    "modules": Step(
        "Grouping genes by covariance",
        lambda c: c.fit(tl.gene_modules, c.options.n_modules, resumable=False),
        ("gene_modules",),
        options=("n_modules",),
    ),
    "enrichment": Step(
        "Testing gene sets",
        _enrichment,
        ("enrichment", "pattern_enrichment"),
        ("genes",),
        ("gene_sets", "n_patterns", "n_modules", "steps"),
        needs_spatial_genes=True,
    ),
}
