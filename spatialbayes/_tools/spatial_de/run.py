"""From an AnnData to the gene test's slots."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from ..._data.decorator import Call, Params
from ..._data.inputs.expression import Expression, Filters
from ..._data.inputs.read_expression import read_expression
from ..._data.results.write import Slots, record
from ..._data.study.pieces import with_evident_sections
from ..._data.study.read import Study, read_study
from ..._data.study.replicates import read_replicates
from ..._runtime.messages import info
from ..._runtime.threads import run_tasks
from ..._stats.pvalues import adjust_pvalues
from ...models.spatial_de import Section, build_model
from ..calibration import calibration_entries, tell_calibration
from ..gene_selection import score_stamp
from .rare_genes import sparse_scan
from .scan import analyze_total_counts, model_sections, scan_genes

#: The exact method is chosen up to these sizes of one section and of all, and refused beyond
#: the last.
_EXACT_SECTION, _EXACT_TOTAL, _EXACT_LIMIT = 1000, 5000, 10_000


def run(adata: AnnData, call: Call, params: Params, key: str) -> Slots:
    """Test and fit the genes, and check the test's calibration on this tissue."""
    source, n_jobs = call.source, call.n_jobs
    if source.replicate_key is not None:
        if params["test"] != "score":
            raise ValueError("Only the score test counts replicates. Leave out `replicate_key`.")
        source = with_evident_sections(adata, source)
    study = read_study(adata, source, params["transform"])
    chosen, seed = study.genes, params["rng"]
    least = params["min_gene_counts"], params["min_location_counts"], params["min_locations"]
    expression = read_expression(
        adata, study, params, Filters(*least), within_sections=True, execution=call
    ).for_testing()
    sections, by_score = model_sections(expression), params["test"] == "score"
    method = _choose_method(params["method"], [len(section.coords) for section in sections])
    info(f"testing {len(chosen)} genes at {len(expression.locations)} locations ({method})")
    scales = params["length_scales"]
    model = build_model(
        sections, score_test=by_score, method=method, length_scales=scales, n_jobs=n_jobs
    )
    # Each is mostly one thread's work.
    preparations: list[Callable[[], Any]] = [
        partial(sparse_scan, expression, model, chosen, n_jobs),
        partial(analyze_total_counts, expression, model),
    ]
    sparse, total_counts = run_tasks(lambda prepare: prepare(), preparations, n_jobs=n_jobs)
    replicate_key, owners = None, None
    if by_score:
        replicate_key, owners = _owners(adata, study, expression, sections)
    table, shuffled = scan_genes(
        expression, model, chosen, sparse=sparse, fit=True, seed=seed, execution=call, owners=owners
    )
    tested = chosen[table["status"] == "ok"]
    calibration = calibration_entries(adata, expression, model, tested, seed, n_jobs, sparse)
    uncorrected = "none" in (params["transform"], params["size_factors"])
    tell_calibration(expression, calibration, chosen=uncorrected)
    table.index = (expression.matrix.names if study.scores else adata.var_names)[chosen]
    if params["correction"] == "storey":
        table["qval"] = adjust_pvalues(table["pval"].to_numpy(), storey=True)
    result = record(
        adata,
        "tl.spatial_de",
        params | expression.params | {"method": method, "replicate_key": replicate_key},
        inputs=expression.inputs,
        table=table,
        total_counts=total_counts,
        shuffled_log10_pval=shuffled / np.log(10),
        length_scales=model.length_scales,
        n_locations=len(expression.locations),
        depth_genes=_depth_genes(expression),
        score_stamp=score_stamp(expression) if by_score and not study.scores else None,
        **calibration,
    )
    if study.scores:
        return {"uns": {key: result}}
    variable = np.zeros(adata.n_vars, bool)
    variable[chosen] = table["qval"] < params["fdr"]
    columns = ["spatially_variable" if key == "spatial_de" else f"{key}_spatially_variable"]
    columns += [] if "spatial_de" in adata.uns else ["spatially_variable"]
    return {"uns": {key: result}, "var": dict.fromkeys(columns, variable)}


def _owners(
    adata: AnnData, study: Study, expression: Expression, sections: list[Section]
) -> tuple[str | None, np.ndarray | None]:
    """Return the column of patients or animals, and each tested section's, if any is known."""
    key, codes, _ = read_replicates(adata, study.geometry, study.source)
    if key is None or not np.ptp(codes):
        return None, None
    present = np.unique(study.geometry.locations.codes)
    tested = [expression.locations.codes[section.rows.start] for section in sections]
    return key, codes[np.searchsorted(present, tested)]


def _depth_genes(expression: Expression) -> np.ndarray | None:
    """Name the genes of a robust total, so that maps can divide by the same."""
    depth = expression.depth
    if depth is None or depth.method != "robust":
        return None
    return np.array(expression.matrix.names[depth.reference], dtype=object)


def _choose_method(method: str, sizes: list[int]) -> Literal["exact", "vecchia"]:
    if method == "exact" and max(sizes) > _EXACT_LIMIT:
        raise ValueError(
            f"The exact method needs quadratic memory and stops at {_EXACT_LIMIT:,} locations a "
            f"section; there are {max(sizes):,}. Use `method='auto'`."
        )
    small = max(sizes) <= _EXACT_SECTION and sum(sizes) <= _EXACT_TOTAL
    return "exact" if method == "exact" or (method == "auto" and small) else "vecchia"
