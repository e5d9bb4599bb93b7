"""From an AnnData to the gene modules' slots."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.decorator import Call, Params
from .._data.inputs.binned_values import pooled_values
from .._data.inputs.expression import Expression
from .._data.inputs.read_expression import read_expression
from .._data.results.labels import gene_labels, label_colors, ranked_labels
from .._data.results.write import Slots, by_gene, record
from .._data.study.guesses import tell
from .._data.study.read import read_study
from .._runtime.memory import check_memory
from .._runtime.messages import info, warn
from .._runtime.threads import run_tasks
from ..models import gene_modules
from ..vecchia.geometry.binning import Groups, equal_groups
from ..vecchia.graph import ranked_graph
from .gene_groups import replication_entries, tissue_halves
from .gene_selection import choose_genes

_GENES, _FEWEST_GENES, _FEWEST_GROUPS = 500, 10, 30
#: Agreement times the share of genes that fit: independent smooth genes get about half of this.
_CLEAR_AGREEMENT = 0.4
_REASONS = {
    "shared": "they stay correlated once their spatial autocorrelation is removed",
    "replicated": "halves of the tissue agree on groups of them",
    "independent counts": "they share no spatial patterns, and are counts",
    "independent values": "they share no spatial patterns, and are not counts",
}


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


class _Estimate(NamedTuple):
    """Each gene's label or -1, its probabilities, the modules, and what else is to be stored."""

    labels: np.ndarray
    probabilities: np.ndarray
    modules: list[gene_modules.Module]
    entries: dict[str, Any]


def _scores(scores: dict[int, float]) -> dict[str, Any]:
    return {"scores": {"n_modules": np.array(list(scores)), "score": np.array([*scores.values()])}}


def _by_stochastic_em(data: gene_modules.Genes, params: Params, call: Call) -> _Estimate:
    search = {"n_starts": params["n_starts"], "max_iter": params["max_iter"], "seed": params["rng"]}
    mixture = gene_modules.fit_modules(data, params["n_modules"], **search, execution=call)
    labels = mixture.probabilities.argmax(axis=1)
    return _Estimate(labels, mixture.probabilities, mixture.modules, _scores(mixture.scores))


def _by_range(data: gene_modules.Genes, count: int | None, n_jobs: int | None) -> _Estimate:
    assert data.sample is not None
    probabilities = ranked_labels(gene_modules.range_probabilities(data.sample, count))[1]
    labels = probabilities.argmax(axis=1)
    modules = gene_modules.modules_of(data, labels, n_jobs)
    scores = {len(modules): sum(module.log_density for module in modules)}
    return _Estimate(labels, probabilities, modules, _scores(scores))


def _find_modules(
    data: gene_modules.Genes, groups: Groups, params: Params, is_counts: bool, call: Call
) -> tuple[str, str | None, _Estimate]:
    """Return the method, the key in `_REASONS` if the data chose it, and its estimate.

    The paper's search is left only what its model fits: independent genes, and no counts.
    """
    method, count, n_jobs, reason = params["method"], params["n_modules"], call.n_jobs, None
    if method is None and data.sample is not None:
        if gene_modules.share_patterns(data.sample):
            method, reason = "consensus", "shared"
        elif not is_counts:
            method, reason = "stochastic_em", "independent values"
    if method == "stochastic_em":
        return method, reason, _by_stochastic_em(data, params, call)
    if method == "range":
        return method, reason, _by_range(data, count, n_jobs)
    values = data.block[np.argsort(data.regressions.graph.order), : data.count]
    halves = tissue_halves(values, groups, n_jobs)
    grouping = gene_modules.consensus_grouping(halves, count, n_jobs)
    if method is None:
        # Whitening hides patterns that are very smooth, but then the halves agree on them.
        if not (grouping.score and grouping.agreement * grouping.fits.mean() > _CLEAR_AGREEMENT):
            return "range", "independent counts", _by_range(data, count, n_jobs)
        reason = "replicated"
    labels, probabilities = grouping.settled()
    entries = replication_entries(halves, grouping, labels) | _scores(grouping.tried)
    entries["signed"] = not grouping.axial
    info(f"genes and their mirror images are {'grouped together' if grouping.axial else 'parted'}")
    modules = gene_modules.modules_of(data, labels, n_jobs)
    return "consensus", reason, _Estimate(labels, probabilities, modules, entries)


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
    method, reason, mixture = _find_modules(data, groups, params, expression.matrix.is_counts, call)
    guesses = {}
    if by_deviance and not expression.matrix.is_counts and source.genes is source.mask_var is None:
        params = params | {"rank_by": "spatial"}
        guesses["ranking"] = "Deviance needs counts, so genes were ranked by spatial variation."
    if reason:
        guesses["modules"] = (
            f"The genes' modules come from the method {method!r}, because {_REASONS[reason]}. "
            "`method=` overrides that."
        )
    tell(guesses)
    params = params | expression.params | {"guesses": {**expression.guesses, **guesses} or None}
    count = len(mixture.modules)
    info(f"{count} modules of {len(genes)} genes, by the method {method!r}")
    if n_modules and count < n_modules:
        warn(
            f"{n_modules - count} of the {n_modules} modules lost all their genes; {count} remain. "
            "The tissue supports no more, so lower `n_modules` or leave it out."
        )

    def describe(index: int) -> tuple[np.ndarray, dict[str, Any]]:
        module, rng = mixture.modules[index], np.random.default_rng([params["rng"], index])
        mapped = gene_modules.connectivity(module.posterior.mean_factor(), groups.sections, rng)
        gain = gene_modules.spatial_gain(data, module)
        row: dict[str, Any] = {
            "n_genes": int(np.sum(labels.codes == index)),
            # BIC's price for one parameter of a single gene.
            "spatial": bool(gain > np.log(len(groups.centers)) / 2),
            "spatial_gain": gain,
            "mean": module.mean,
            "n_neighbors": len(module.prior.decays),
            "connectivity_error": mapped.error,
        }
        if module.center is None:
            row |= {f"log_theta{k + 1}": v for k, v in enumerate(module.posterior.log_theta)}
        else:
            kernel, signal, _ = module.center.covariance
            row |= {"kernel": kernel.name, "length_scale": kernel.length_scale}
            row["spatial_fraction"] = signal / (1 + signal)
        return mapped.values, row

    labels = gene_labels(mixture.labels, count, genes, adata.n_vars)
    maps, rows = zip(*run_tasks(describe, range(len(mixture.modules)), n_jobs=n_jobs), strict=True)
    connectivity = np.full((adata.n_obs, len(maps)), np.nan, np.float32)
    connectivity[expression.locations.rows] = np.column_stack(maps)[groups.labels]
    result = record(
        adata,
        "tl.gene_modules",
        params | {"n_modules": count, "method": method},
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
