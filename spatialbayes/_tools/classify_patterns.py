"""From a stored gene test to its genes' pattern classes."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._data.decorator import Call, Params
from .._data.inputs.binned_values import pooled_values
from .._data.inputs.expression import Expression, Filters
from .._data.inputs.genes import select_genes
from .._data.inputs.read_expression import read_expression
from .._data.results.write import Slots
from .._data.study.read import read_study
from .._data.study.source import Source
from .._runtime.messages import info, warn
from ..models.spatial_de.classes import BAYES_FACTOR, CLASSES, build_views, classify


def run(adata: AnnData, call: Call, result: Params, params: Params, key: str) -> Slots:
    """Read the input as the test of `result` did, and add the classes to its table."""
    asked, n_jobs = call.source, call.n_jobs
    test, table = result["params"], result["table"].copy()
    wanted = table["status"] == "ok"
    if asked.genes is None and asked.mask_var is None:
        wanted &= table["qval"] < test["fdr"]
    positions = select_genes(adata, asked.genes, asked.mask_var)
    positions = positions[adata.var_names[positions].isin(table.index[wanted])]

    codes, numbers = np.full(len(table), -1), np.full((len(table), 4), np.nan)
    if len(positions):
        source = Source.of(test, adata.var_names[positions].tolist())
        filters = Filters(test["min_gene_counts"], test["min_location_counts"])
        study = read_study(adata, source, test.get("transform", "auto"))
        expression = read_expression(
            adata, study, test, filters, within_sections=True, execution=call
        ).for_testing()
        _check_depth(result, expression)
        places, is_published = expression.locations, params["kernels"] == "published"
        views = build_views(places.coords, places.sections, strays=is_published)
        averaging = sparse.vstack([view.averaging for view in views], format="csr")
        values = pooled_values(expression, positions, averaging, center=True, n_jobs=n_jobs)
        grid = result["length_scales"] if is_published else None
        classes = classify(views, values, grid, n_jobs)
        rows = table.index.get_indexer(adata.var_names[positions])
        codes[rows] = classes.probabilities.argmax(axis=1)
        periodic = codes[rows] == CLASSES.index("periodic")
        numbers[rows] = np.c_[np.where(periodic, classes.period, np.nan), classes.probabilities]
    else:
        warn("No gene is classified, since none is significant. Name tested genes with `genes=`.")
    table["pattern"] = pd.Categorical.from_codes(codes, list(CLASSES))
    table[["period", *(f"probability_{name}" for name in CLASSES)]] = numbers
    info(", ".join(f"{np.sum(codes == code)} {name}" for code, name in enumerate(CLASSES)))
    if params["kernels"] != "published":  # by which the report tells this rule from earlier ones
        params = params | {"bayes_factor": BAYES_FACTOR}
    return {"uns": {key: result | {"table": table, "pattern_params": params}}}


def _check_depth(result: Params, expression: Expression) -> None:
    n_genes = result["inputs"]["genes"].shape[1] if "inputs" in result else result["n_vars"]
    if len(expression.matrix.names) != n_genes and expression.depth_is_a_total:
        raise ValueError(
            "Genes were removed after the test, so its total counts cannot be found again. "
            "Classify before subsetting, or run `sb.tl.spatial_de` again."
        )
