"""From an AnnData to the gene modules' slots."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.decorator import Call, Params
from .._data.inputs.binned_values import pooled_values
from .._data.inputs.expression import Expression, read_expression
from .._data.results.labels import gene_labels, label_colors, ranked_labels
from .._data.results.write import Slots, by_gene, record
from .._data.study.read import read_study
from .._runtime.memory import check_memory
from .._runtime.messages import info, warn
from .._runtime.threads import run_tasks
from .._stats.consensus import Grouping
from ..models import gene_modules
from ..vecchia.geometry.binning import Groups, equal_groups
from ..vecchia.graph import ranked_graph
from .gene_groups import replication_entries, tissue_halves
from .gene_selection import choose_genes

_GENES, _FEWEST_GENES, _FEWEST_GROUPS = 500, 10, 30
#: Agreement times the share of genes that fit: independent smooth genes get about half of this.
_CLEAR_AGREEMENT = 0.4


def _model_input(
    expression: Expression, genes: np.ndarray, settings: Params, n_jobs: int | None
) -> tuple[gene_modules.Genes, Groups]:
    """Pool the locations if they are many, and lay out the genes for the model."""
    locations, center = expression.locations, settings["center"]
    size = min(len(locations), settings["max_locations"])
    entries = (settings["n_neighbors"] + 1) ** 2 / 2
    check_memory(
        size * (24 * len(genes) + 100 * entries)
        + len(genes) * (24 * len(genes) + 13_000 * settings["n_neighbors"]),
        f"Grouping {len(genes):,} genes at {size:,} locations",
        "Lower `max_locations` or `n_neighbors`, or choose fewer `genes`.",
    )
    groups = equal_groups(
        locations.coords, locations.sections, settings["max_locations"], _FEWEST_GROUPS
    )
    values = pooled_values(expression, genes, groups.averaging, center=center, n_jobs=n_jobs)
    if settings["scale"]:
        values /= np.maximum(values.std(axis=0), 1e-300)
    graph, ranks = ranked_graph(groups.centers, groups.sections, settings["n_neighbors"], n_jobs)
    model = gene_modules.Settings(
        settings["prior"] == "stationary", not center, settings["prior_variance"]
    )
    data = gene_modules.prepare_genes(
        values, groups.centers, graph, ranks, groups.sections, model, n_jobs
    )
    return data, groups


class _Found(NamedTuple):
    """Each gene's label or -1, its probabilities, the modules, and what else is to be stored."""

    labels: np.ndarray
    probabilities: np.ndarray
    modules: list[gene_modules.Module]
    entries: dict[str, Any]


def _scores(scores: dict[int, float]) -> dict[str, Any]:
    return {"scores": {"n_modules": np.array(list(scores)), "score": np.array([*scores.values()])}}


def _by_stochastic_em(data: gene_modules.Genes, params: Params, call: Call) -> _Found:
    search = {"n_starts": params["n_starts"], "max_iter": params["max_iter"], "seed": params["rng"]}
    mixture = gene_modules.fit_modules(data, params["n_modules"], **search, execution=call)
    labels = mixture.probabilities.argmax(axis=1)
    return _Found(labels, mixture.probabilities, mixture.modules, _scores(mixture.scores))


def _of_grouping(data: gene_modules.Genes, grouping: Grouping, n_jobs: int | None) -> _Found:
    labels, probabilities = grouping.settled()
    entries = replication_entries(grouping, labels) | _scores(grouping.tried)
    return _Found(labels, probabilities, gene_modules.modules_of(data, labels, n_jobs), entries)


def _by_range(data: gene_modules.Genes, count: int | None, n_jobs: int | None) -> _Found:
    assert data.sample is not None
    probabilities = ranked_labels(gene_modules.range_probabilities(data.sample, count))[1]
    labels = probabilities.argmax(axis=1)
    modules = gene_modules.modules_of(data, labels, n_jobs)
    scores = {len(modules): sum(module.log_density for module in modules)}
    return _Found(labels, probabilities, modules, _scores(scores))


def _find_modules(
    data: gene_modules.Genes, groups: Groups, params: Params, is_counts: bool, call: Call
) -> tuple[str, _Found]:
    """Leave to the paper's search only what its model fits: independent genes, and no counts."""
    method, count, n_jobs = params["method"], params["n_modules"], call.n_jobs
    if method is None and data.sample is not None:
        if gene_modules.share_patterns(data.sample):
            method = "consensus"
        elif not is_counts:
            method = "stochastic_em"
    if method == "stochastic_em":
        return method, _by_stochastic_em(data, params, call)
    if method != "range":
        values = data.block[np.argsort(data.regressions.graph.order), : data.count]
        halves = tissue_halves(values, groups, n_jobs)
        grouping = gene_modules.consensus_grouping(halves, count, n_jobs)
        # Whitening hides patterns that are very smooth, but then the halves agree on them.
        if method or (
            grouping.score and grouping.agreement * grouping.fits.mean() > _CLEAR_AGREEMENT
        ):
            return "consensus", _of_grouping(data, grouping, n_jobs)
    return "range", _by_range(data, count, n_jobs)


def run(adata: AnnData, call: Call, params: Params, key: str) -> Slots:
    """Find the modules, then describe and map each."""
    source, n_jobs = call.source, call.n_jobs
    study = read_study(adata, source, params["transform"])
    expression = read_expression(adata, study, params, execution=call)
    by_deviance, n_modules = params["rank_by"] == "deviance", params["n_modules"]
    only_spatial = expression.matrix.is_counts and not by_deviance
    fewest = max(_FEWEST_GENES, 2 * (n_modules or 0)) if only_spatial else _GENES
    genes = choose_genes(
        adata, expression, call, fewest, max(fewest, _GENES), by_deviance=by_deviance
    )
    if (n_modules or 1) > len(genes):
        raise ValueError(
            f"`n_modules` is {n_modules}, but there are only {len(genes)} genes. Ask for fewer."
        )
    data, groups = _model_input(expression, genes, params, n_jobs)
    method, mixture = _find_modules(data, groups, params, expression.matrix.is_counts, call)
    found = len(mixture.modules)
    info(f"{found} modules of {len(genes)} genes")
    if n_modules and found < n_modules:
        warn(
            f"{n_modules - found} of the {n_modules} modules lost all their genes; {found} remain."
        )

    def describe(index: int) -> tuple[np.ndarray, dict[str, Any]]:
        module, rng = mixture.modules[index], np.random.default_rng([params["rng"], index])
        found = gene_modules.connectivity(module.posterior.mean_factor(), groups.sections, rng)
        gain = gene_modules.spatial_gain(data, module)
        row: dict[str, Any] = {
            "n_genes": int(np.sum(labels.codes == index)),
            # BIC's price for one parameter of a single gene.
            "spatial": bool(gain > np.log(len(groups.centers)) / 2),
            "spatial_gain": gain,
            "mean": module.mean,
            "n_neighbors": len(module.prior.decays),
            "connectivity_error": found.error,
        }
        if module.center is None:
            row |= {f"log_theta{k + 1}": v for k, v in enumerate(module.posterior.log_theta)}
        else:
            kernel, signal, _ = module.center.covariance
            row |= {"kernel": kernel.name, "length_scale": kernel.length_scale}
            row["spatial_fraction"] = signal / (1 + signal)
        return found.values, row

    labels = gene_labels(mixture.labels, found, genes, adata.n_vars)
    maps, rows = zip(*run_tasks(describe, range(len(mixture.modules)), n_jobs=n_jobs), strict=True)
    connectivity = np.full((adata.n_obs, len(maps)), np.nan, np.float32)
    connectivity[expression.locations.rows] = np.column_stack(maps)[groups.labels]
    result = record(
        adata,
        "tl.gene_modules",
        params | expression.params | {"n_modules": found, "method": method},
        inputs=expression.inputs,
        table=pd.DataFrame(rows, index=labels.categories),
        log_posterior=np.array([module.log_density for module in mixture.modules]),
        n_groups=len(groups.centers),
        **mixture.entries,
    )
    return {
        "var": {key: labels},
        "varm": {f"{key}_probabilities": by_gene(mixture.probabilities, genes, adata.n_vars)},
        "obsm": {f"{key}_connectivity": connectivity},
        "uns": {key: result} | label_colors(key, labels),
    }
