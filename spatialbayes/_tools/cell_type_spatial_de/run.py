"""From an AnnData with cell types to a test of each gene in each type."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._data.decorator import Call, Params
from ..._data.inputs.expression import OK
from ..._data.inputs.fingerprint import extended
from ..._data.inputs.read_expression import read_expression
from ..._data.results.write import Slots, record
from ..._data.study.guesses import joined, tell
from ..._data.study.read import read_study
from ..._runtime.messages import info
from ..._stats.pvalues import adjust_pvalues
from ..foreign_molecules import donor_column, donor_guesses
from .cells import analyze_cells
from .inputs import PAIR_STATUSES, Pairs, read_labels, read_proportions
from .misfit import hidden_types_guess, missing_cells_guess, missing_type_guess
from .spots import analyze_spots, power_text

#: A pair's spatial variance counts towards its gene's at this false discovery rate.
_FDR = 0.05
_WITHOUT_COUNTS = [
    PAIR_STATUSES.index(name)
    for name in ("all_zero", "not_finite", "control", "other_modality", "not_measured")
]


def _tables(pairs: Pairs, genes: pd.Index, types: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each pair, and one for each gene."""
    is_ok, (kinds, positions) = pairs.status == OK, np.indices(pairs.status.shape).reshape(2, -1)
    logs, fsv, lengths = (np.where(is_ok, field, np.nan).ravel() for field in pairs[:3])
    qvalues = adjust_pvalues(np.exp(logs))
    within = np.where(qvalues.reshape(is_ok.shape) < _FDR, pairs.within, 0)
    total = np.maximum(pairs.between[0], 0) + within.sum(axis=0)
    total = np.where(is_ok.any(axis=0) & (total > 0), total, np.nan)
    spillover = np.where(np.isin(pairs.status, _WITHOUT_COUNTS), np.nan, pairs.spillover).ravel()
    columns = {
        "gene": pd.Categorical.from_codes(positions, pd.Index(genes, dtype=object)),
        "cell_type": pd.Categorical.from_codes(kinds, pd.Index(types, dtype=object)),
        "pval": np.exp(logs),
        "log10_pval": logs / np.log(10),
        "qval": qvalues,
        "fsv": fsv,
        "length_scale": lengths,
        "spillover": spillover,
        "donor": donor_column(pairs.donor.ravel(), spillover, types),
        "detectable_fold": np.where(is_ok, pairs.detectable_fold, np.nan).ravel(),
        "variance_share": np.where(is_ok, within / total, np.nan).ravel(),
        "status": pd.Categorical.from_codes(pairs.status.ravel(), list(PAIR_STATUSES)),
    }
    share = within.sum(axis=0) / total
    by_gene = {
        "within_types": share,
        "mix_of_types": 1 - share,
        "n_types": (within > 0).sum(axis=0),
    }
    return pd.DataFrame(columns), pd.DataFrame(by_gene, genes)


def run(adata: AnnData, call: Call, params: Params, key: str) -> Slots:
    """Test labelled cells, or spots with proportions."""
    name, purpose = params["cell_type_key"], "A test within cell types"
    if name is None:
        raise KeyError("`cell_type_key` must name labels in `obs`, or proportions in `obsm`.")
    study = read_study(adata, call.source)
    chosen, reading = study.genes, {"transform": "pearson"}
    expression = read_expression(
        adata, study, reading, within_sections=True, execution=call, purpose=purpose
    )
    if expression.params["size_factors"] == "none":
        raise ValueError(
            "So few genes cannot tell a cell's size or type. Pass the whole matrix, and choose "
            "genes with `genes=`."
        )
    rows, entries = expression.locations.rows, Params()
    proportions = types = None
    if isinstance(study.cell_types, pd.Series):
        types, names = read_labels(study.cell_types, rows)
        call.depend_on(types)
        pairs, tissue = analyze_cells(
            expression, types, len(names), chosen, spillover=params["spillover"], execution=call
        )
        misfit = donor_guesses(tissue, expression.matrix.names) if params["spillover"] else {}
        if params["spillover"] and types.any():
            entries = {
                "spillover_share": tissue.neighbors_share,
                "spillover_distance": tissue.distance,
                "foreign_share": tissue.foreign_share,
            }
            info(f"{tissue.foreign_share:.0%} of the molecules belong to cells of other types")
    else:
        proportions, names = read_proportions(study.cell_types, name, rows)
        known = np.isfinite(proportions[:, 0])
        expression, proportions = expression.subset(known), proportions[known]
        call.depend_on(proportions)
        pairs = analyze_spots(expression, proportions, chosen, call)
    table, by_gene = _tables(pairs, adata.var_names[chosen], names)
    info(f"{np.sum(table['qval'] < _FDR)} of {table['qval'].count()} pairs have q < {_FDR}")
    is_called = (table["qval"] < _FDR).to_numpy().reshape(len(names), -1)
    if proportions is not None:
        misfit = missing_type_guess(expression, proportions, chosen[is_called.any(axis=0)], name)
        info(power_text(table))
    elif types is not None and params["spillover"]:
        misfit = joined(
            misfit or missing_cells_guess(expression, types, chosen, is_called),
            hidden_types_guess(expression, types, names, chosen, is_called),
        )
    tell(misfit)
    guesses = expression.guesses | misfit
    result = record(
        adata,
        "tl.cell_type_spatial_de",
        expression.params | params | {"guesses": guesses or None},
        inputs=extended(adata, expression.inputs, name),
        table=table,
        genes=by_gene,
        **entries,
    )
    return {"uns": {key: result}}
