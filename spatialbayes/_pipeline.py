"""The steps of ``spatialbayes run``."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData

from . import get, pl, tl
from ._runtime.files import replacing
from ._runtime.messages import quote, warn
from .io import read
from .io._write import write_graph, write_h5ad, write_table


@dataclass(frozen=True)
class _Run:
    adata: AnnData
    options: Namespace

    @property
    def common(self) -> dict[str, Any]:
        """The arguments that every tool takes."""
        given = vars(self.options)
        named = {name: given[name] for name in ("preset", "layer", "spatial_key", "library_key")}
        return named | {"rng": given["seed"], "n_jobs": given["threads"]}

    def table(self, name: str, table: pd.DataFrame) -> None:
        write_table(table, self.options.output / f"{name}.csv")

    def figure(self, plot: Callable[..., Any], name: str | None = None, **options: Any) -> None:
        figure = np.ravel(plot(self.adata, show=False, **options))[0].figure
        try:
            with replacing(
                self.options.output / "figures" / f"{name or plot.__name__}.png"
            ) as path:
                figure.savefig(path, dpi=150)
        finally:
            plt.close(figure)


def _genes(run: _Run) -> str:
    tl.spatial_de(run.adata, covariates=run.options.covariates, **run.common)
    run.table("spatial_de", get.spatial_de(run.adata).rename_axis("gene").reset_index())
    for plot in (pl.spatial_de, pl.spatial_genes, pl.spatial_de_qq):
        run.figure(plot)
    return f"{len(get.spatial_de(run.adata, fdr=0.05)):,} genes are spatially variable at q < 0.05."


def _counts(run: _Run) -> str:
    tl.boost_gp(run.adata, covariates=run.options.covariates, **run.common)
    table = get.boost_gp(run.adata)
    run.table("boost_gp", table.rename_axis("gene").reset_index())
    for plot in (pl.boost_gp, pl.denoised_expression, pl.zero_inflation):
        run.figure(plot)
    if "genes" in run.options.steps:
        run.figure(pl.boost_gp_agreement)
    return f"The count model selects {table['selected'].sum():,} genes."


def _factors(run: _Run) -> str:
    options = run.options
    tl.spatial_factors(run.adata, options.n_factors, covariates=options.covariates, **run.common)
    run.table("factor_loadings", get.factor_loadings(run.adata))
    run.figure(pl.spatial_factors)
    run.figure(pl.factor_loadings)
    run.figure(pl.traces, "factor_traces")
    explained = run.adata.uns["spatial_factors"]["variance_explained"]
    return f"{len(explained)} spatial factors explain {explained.sum():.0%} of the variance."


def _domains(run: _Run) -> str:
    tl.spatial_domains(run.adata, run.options.n_domains, **run.common)
    tl.domain_markers(run.adata, n_jobs=run.options.threads)
    labels = run.adata.obs[["spatial_domains", "spatial_domains_uncertainty"]]
    run.table("spatial_domains", labels.rename_axis("location").reset_index())
    run.table("domain_markers", get.domain_markers(run.adata))
    run.figure(pl.spatial_domains)
    run.figure(pl.domain_markers)
    return f"The tissue has {labels['spatial_domains'].nunique()} domains."


def _network(run: _Run) -> str:
    adata, options = run.adata, run.options
    tl.joint_covariance(adata, covariates=options.covariates, **run.common)
    tl.coexpression_network(adata, preset=options.preset)
    tl.covariance_clusters(adata, rng=options.seed, n_jobs=options.threads)
    graph = get.coexpression_network(adata)
    run.table("coexpression_network", adata.uns["coexpression_network"]["table"])
    write_graph(graph, options.output / "coexpression_network.graphml")
    for plot in (
        pl.gene_correlations,
        pl.coexpression_network,
        pl.correlation_by_distance,
        pl.covariance_clusters,
        pl.cluster_elbows,
    ):
        run.figure(plot)
    run.figure(pl.traces, "covariance_traces", key="joint_covariance")
    return f"The network has {graph.number_of_edges()} edges among {len(graph)} genes."


def _classes(run: _Run) -> str:
    tl.classify_patterns(run.adata, n_jobs=run.options.threads)
    table = get.spatial_de(run.adata)
    run.table("spatial_de", table.rename_axis("gene").reset_index())
    run.figure(pl.spatial_de)
    counts = table["pattern"].value_counts()
    return ", ".join(f"{count:,} {name}" for name, count in counts.items()) + " patterns."


def _patterns(run: _Run) -> str:
    tl.expression_patterns(run.adata, covariates=run.options.covariates, **run.common)
    table = get.expression_patterns(run.adata)
    run.table("expression_patterns", table.rename_axis("gene").reset_index())
    run.figure(pl.expression_patterns)
    _enrich(run, "expression_patterns", "pattern_enrichment")
    return f"{len(table):,} genes follow {table['pattern'].nunique()} expression patterns."


def _modules(run: _Run) -> str:
    tl.gene_modules(run.adata, covariates=run.options.covariates, **run.common)
    table = get.gene_modules(run.adata)
    run.table("gene_modules", table.rename_axis("gene").reset_index())
    run.figure(pl.gene_modules)
    _enrich(run, "gene_modules", "enrichment")
    return f"{len(table):,} genes form {table['module'].nunique()} modules."


def _enrich(run: _Run, groupby: str, key: str) -> None:
    if run.options.gene_sets:
        tl.enrichment(run.adata, run.options.gene_sets, groupby, key_added=key)
        run.table(key, get.enrichment(run.adata, key=key))
        run.figure(pl.enrichment, key, key=key)


_STEPS = {
    "genes": _genes,
    "classes": _classes,
    "boost_gp": _counts,
    "factors": _factors,
    "domains": _domains,
    "network": _network,
    "patterns": _patterns,
    "modules": _modules,
}


def run(options: Namespace) -> None:
    """Analyse the input, and fill the output folder. Finished steps outlast a failing one."""
    plt.switch_backend("agg")
    folder: Path = options.output
    target = folder / "results.h5ad"
    if target.exists() and options.input.exists() and target.samefile(options.input):
        raise ValueError(f"{target} is the input and would be overwritten. Choose another -o DIR.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder with -o.")
    current = _Run(_load(options.input), options)
    wanted = set(options.steps) | ({"factors"} if "domains" in options.steps else set())
    wanted |= {"genes"} if "classes" in wanted else set()
    for name, step in _STEPS.items():
        if name in wanted:
            summary = step(current)
            write_h5ad(current.adata, target)
            print(summary)
    print(f"Results are in {folder.resolve()}: results.h5ad, tables as CSV, and figures/.")


def _load(path: Path) -> AnnData:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = read(path)
    if not adata.var_names.is_unique:
        repeated = adata.var_names[adata.var_names.duplicated()].unique()
        warn(f"Repeated gene names get a numbered suffix: {quote(repeated)}.")
        adata.var_names_make_unique()
    print(f"Read {adata.n_obs:,} locations and {adata.n_vars:,} genes.")
    return adata
