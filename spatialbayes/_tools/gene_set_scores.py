"""From counts and gene sets to a table of scores."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._data.decorator import Call, Params
from .._data.inputs.fingerprint import fingerprint, stored_fingerprint
from .._data.inputs.matrix import Matrix, read_matrix
from .._data.inputs.scores import FEW_GENES, is_poorly_covered, value_digests
from .._data.inputs.size_factors import METHODS, read_depth
from .._data.results.write import Slots, by_location, record
from .._data.study.guesses import Guesses, tell
from .._data.study.pieces import with_evident_sections
from .._data.study.read import read_study
from .._runtime.memory import check_memory
from .._runtime.messages import NothingToModelError, quote
from ..models import gene_set_scores as model
from ..vecchia.geometry.knn import knn_weights
from .gene_sets import match_sets, read_symbols

WeightedSets = Mapping[str, Mapping[str, float]]
_ENTRIES_PER_BLOCK, _NEIGHBORS = 2**23, 6


def _members(
    sets: WeightedSets, symbols: np.ndarray, usable: np.ndarray
) -> tuple[sparse.csr_array, pd.DataFrame]:
    """Return the weights, (n_genes, n_sets), and a row for each set."""
    genes, weights, rows = [], [], []
    for name, (positions, names) in match_sets(sets, symbols).items():
        given = np.array([sets[name][gene] for gene in names], float)
        kept = usable[positions] & (given != 0)
        genes.append(positions[kept])
        weights.append(given[kept])
        rows.append((kept.sum(), sum(weight != 0 for weight in sets[name].values())))
    table = pd.DataFrame(rows, pd.Index(list(sets), dtype=object), ["n_genes", "set_size"])
    entries = np.concatenate(weights), np.concatenate(genes), np.r_[0, table["n_genes"].cumsum()]
    return sparse.csc_array(entries, (len(usable), len(sets))).tocsr(), table


def _coverage_guesses(table: pd.DataFrame, min_genes: int) -> Guesses:
    counts, sentences = table["n_genes"], []
    if (absent := counts < min_genes).any() and min_genes == 1:
        sentences.append(
            f"{absent.sum():,} gene sets have no gene with counts here, and get no score "
            f"({quote(table.index[absent], 3)})."
        )
    if (few := ~absent & is_poorly_covered(table)).any():
        sentences.append(
            f"{few.sum():,} gene sets have under {FEW_GENES} of their genes here "
            f"({quote(table.index[few], 3)}), so their scores tell of those genes and hardly of "
            f"the set. `min_genes={FEW_GENES}` leaves them out."
        )
    return {"gene_sets": " ".join(sentences)} if sentences else {}


def _weighted_sums(matrix: Matrix, weights: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """Multiply the counts by the weights, a few genes at a time."""
    genes = np.flatnonzero(np.diff(weights.indptr))
    is_dense = isinstance(matrix.values, np.ndarray)
    work = np.cumsum(np.where(is_dense, matrix.n_obs, matrix.gene_nonzeros[genes]))
    sums = np.zeros((len(rows), weights.shape[1]))
    for block in np.split(genes, np.flatnonzero(np.diff(work // _ENTRIES_PER_BLOCK)) + 1):
        sums += (matrix.portion(block).values @ weights[block]).toarray()[rows]
    return sums


def run(adata: AnnData, call: Call, sets: WeightedSets, params: Params, key: str) -> Slots:
    """Score every set that has a gene here."""
    symbols = read_symbols(adata, params["gene_symbols"])
    study = read_study(adata, with_evident_sections(adata, call.source))
    places, spatial_key, library_key, _ = study.geometry
    matrix = read_matrix(adata, study.counts, call, study.panels).of_shared_genes()
    try:
        matrix.require_counts("Scoring gene sets")
    except ValueError as error:  # the command's other steps take such values
        raise NothingToModelError(str(error)) from None
    # Only `.raw` has the genes beyond those of `var`, and no column of symbols names them.
    if params["gene_symbols"] is None:
        symbols = np.array(matrix.names, str)
    depth = read_depth(adata, matrix, params["size_factors"], places, call.n_jobs)
    places = places.subset(depth.values[places.rows] > 0)
    members, table = _members(sets, symbols, matrix.gene_totals > 0)
    if not members.nnz:
        raise ValueError(
            f"No gene of the sets ({quote(sorted(set().union(*sets.values())), 3)}) has counts "
            f"among these ({quote(symbols, 3)}). Use sets with the same kind of names, or name a "
            "column of symbols with `gene_symbols=`."
        )
    if not (is_scored := table["n_genes"] >= params["min_genes"]).any():
        raise ValueError(
            f"No set has {params['min_genes']} genes here; the most is {table['n_genes'].max()}. "
            "Lower `min_genes`."
        )
    tell(coverage := _coverage_guesses(table, params["min_genes"]))
    unmatched, matched = table.index[~is_scored], np.flatnonzero(is_scored)
    members, table = members[:, matched], table.iloc[matched]
    job = f"Scoring {len(table):,} sets at {adata.n_obs:,} locations"
    check_memory(36 * adata.n_obs * len(table), job, "Score fewer sets.")

    weights = model.count_weights(members, matrix.gene_totals / len(places))
    sums = _weighted_sums(matrix, weights, places.rows)
    values = model.relative_scores(sums, depth.values[places.rows], study.panels.codes[places.rows])
    neighbors = knn_weights(places.coords, places.sections, _NEIGHBORS)
    table = table.assign(morans_i=model.morans_i(values, neighbors, places.sections))
    spread = by_location(values.astype(np.float32), places.rows, adata.n_obs, np.nan)
    scores = pd.DataFrame(spread, adata.obs_names, table.index)

    columns = [library_key, None if depth.method in METHODS else depth.method]
    settled = matrix.params | study.geometry.params | {"size_factors": depth.method}
    settled["guesses"] = study.guesses | matrix.guesses | coverage or None
    result = record(
        adata,
        "tl.gene_set_scores",
        params | settled,
        inputs=stored_fingerprint(adata, spatial_key, columns, study.counts)
        if study.panels.filled_with_nan.any()
        else fingerprint(adata, spatial_key, columns, matrix),
        sets=table,
        unmatched_sets=np.array(unmatched, object) if len(unmatched) else np.empty(0),
        digests=value_digests(scores).to_numpy(),
    )
    return {"obsm": {key: scores}, "uns": {key: result}}
