"""From an AnnData to the joint covariance's slots."""

from typing import cast

import numpy as np
from anndata import AnnData

from ..._data.decorator import Call, Params
from ..._data.inputs.expression import Filters
from ..._data.inputs.read_expression import read_expression
from ..._data.neighbors import location_graph
from ..._data.results.write import Slots
from ..._data.study.read import read_study
from ..._runtime.limits import check_limits
from ..._runtime.memory import check_memory
from ..._runtime.messages import info
from ...models.joint_covariance import Method, Settings, fit_joint
from ..arguments import limited_schedule
from ..gene_selection import choose_genes
from ..resumed_chains import resumed_method
from .inputs import (
    common_genes,
    is_published_input,
    joint_values,
    size_terms,
    without_closure,
    without_rare,
)
from .results import joint_slots

_MOST_GENES = 50


def run(adata: AnnData, call: Call, params: Params, key: str) -> Slots:
    """Choose genes that the model can hold, and estimate their covariance."""
    source, n_jobs = call.source, call.n_jobs
    schedule, least = limited_schedule(adata, params), params["min_fraction"]
    filters = Filters(0, params["min_location_counts"], 3, params["max_location_counts"])
    given = params | {"size_factors": params["size_factors"] or "total"}
    if is_published_input(adata, source.layer, params):
        given["transform"] = "none"
    study = read_study(adata, source, given["transform"])
    expression = read_expression(
        adata, study, given, filters, keep_small_sections=True, execution=call
    )
    locations = expression.locations
    count = max(2, min(_MOST_GENES, len(locations) // 10))
    common = common_genes(expression, least, min(count, adata.n_vars))
    genes = choose_genes(adata, expression, call, count, count, among=common)
    genes = without_rare(expression, genes, least, adata.var_names)
    check_limits({"genes": len(genes)})
    check_memory(
        len(locations) * (1500 + 40 * len(genes) + 35 * params["n_neighbors"] ** 2)
        + 300 * len(genes) ** 2,
        f"The covariance of {len(genes):,} genes and {len(locations):,} locations",
        "Choose fewer `genes`, lower `n_neighbors`, or take a part of the tissue.",
    )
    graph, ranks = location_graph(adata, expression, params["n_neighbors"], n_jobs)
    method, format_1 = resumed_method(params["method"], "fast", call)
    sizes = None
    if params["size_factors"] is None and expression.transform != "log":
        expression = without_closure(expression, genes)
        sizes = None if format_1 else size_terms(expression)
    names = adata.var_names[genes]
    values = joint_values(expression, genes, names, center=params["center"], n_jobs=n_jobs)
    settings = Settings(params["shrink"], params["equalize"], cast(Method, method))
    values, coords = values[graph.order], locations.coords[graph.order]
    sizes = None if sizes is None else sizes[graph.order]
    fit = fit_joint(
        values, coords, sizes, locations.sections, graph, ranks, settings, schedule, call
    )
    if settings.equalize:
        outcome = "differ, so they were" if fit.was_equalized else "are alike, so they were not"
        info(f"in their spatial autocorrelation the genes {outcome} equalised")
    values = values[np.argsort(graph.order)]
    params = params | expression.params | {"equalize": fit.was_equalized, "method": method}
    params["guesses"] = {**expression.guesses, **format_1} or None
    return joint_slots(adata, key, params, expression, genes, values, fit, n_jobs)
