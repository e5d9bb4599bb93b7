"""Each marker as it was measured: its fold change, its detection, and its replicates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._compute.blocks import gene_blocks
from ..._data.inputs.expression import Expression, Filters
from ..._data.inputs.read_expression import read_expression
from ..._data.study.pieces import Pieces, read_pieces
from ..._data.study.read import read_study
from ..._data.study.source import Source
from ..._data.study.true_counts import AS_STORED
from ..._runtime.jobs import Execution
from ..._runtime.limits import check_values
from ..._runtime.messages import one_line, warn
from ..._runtime.threads import run_tasks
from ...models.compare_conditions import Estimates, ratio
from ...models.spatial_regression import GroupLayout, GroupSums, group_layout
from ...vecchia.geometry.coordinates import shows_space
from ..population import PieceEstimates, agreement, population
from ..spatial_domains.table import domain_presence
from ..spatial_factors.results import StoredFactors
from ..spatial_regression.strata import FEWEST_APART, FEWEST_LOCATIONS

COLUMNS = (
    "log2_fold_change", "log2_lower", "log2_upper", "pval", "pct_in", "pct_out", "n_replicates",
)  # fmt: skip
_LEVEL = 0.95
#: So many of a section's largest groups get an interval, and genes with so many molecules there.
_MOST_GROUPS, _FEWEST_MOLECULES = 100, 3


class Measured(NamedTuple):
    """`COLUMNS`, each of shape (n_domains, n_genes), and the replicates that have each domain."""

    columns: dict[str, np.ndarray]
    n_compared: np.ndarray


class _Section(NamedTuple):
    piece: int
    rows: np.ndarray
    layout: GroupLayout
    #: The domain of each of the layout's groups, or -1 for the rest of the tissue.
    domains: np.ndarray


def _sections(
    expression: Expression, codes: np.ndarray, pieces: Pieces, exposures: Any, n_jobs: int | None
) -> list[_Section]:
    places = expression.locations

    def prepare(item: tuple[int, np.ndarray]) -> _Section | None:
        piece, rows = item
        sizes = pd.Series(codes[rows]).value_counts().drop(-1, errors="ignore")
        kept = sizes.index[(sizes >= FEWEST_APART) & (sizes <= len(rows) - FEWEST_APART)]
        kept = kept[: min(_MOST_GROUPS, len(rows) // 4)]
        is_small = len(rows) < FEWEST_LOCATIONS or not shows_space(places.coords[rows])
        if piece < 0 or is_small or not len(kept):
            return None
        check_values(len(rows) * len(kept), bytes_each=60)
        labelled = np.where(np.isin(codes[rows], kept), codes[rows], -1)
        domains, labels = np.unique(labelled, return_inverse=True)
        weights = None if exposures is None else exposures[rows]
        layout = group_layout(places.coords[rows], labels, weights, n_jobs)
        return _Section(piece, rows[layout.tree.order], layout, domains)

    parts = pd.Series(codes).groupby(pieces.codes[places.rows]).indices
    return list(filter(None, run_tasks(prepare, list(parts.items()), n_jobs=n_jobs)))


def _piece_estimates(
    sections: list[_Section], sums: list[GroupSums], present: np.ndarray, n_jobs: int | None
) -> PieceEstimates:
    """Compare within each piece the domains that are `present`, (n_pieces, n_domains)."""
    values, variances, df = np.zeros((3, *present.shape, len(sums[0].sums)))

    def compare(index: int) -> None:
        (piece, _, layout, domains), reduced = sections[index], sums[index]
        usable = reduced.level_energies.any(axis=1)
        if layout.exposures is not None:
            usable &= reduced.sums.sum(axis=1) >= _FEWEST_MOLECULES
        if usable.any():
            contrasts = layout.contrasts(GroupSums(*(part[usable] for part in reduced)), n_jobs)
            for target, part in zip((values, variances, df), contrasts, strict=True):
                target[piece][np.ix_(domains[domains >= 0], usable)] = part.T[domains >= 0]

    run_tasks(compare, range(len(sections)), n_jobs=n_jobs)
    known = present[..., None] & (variances > 0)
    known, values, variances, df = (
        a.reshape(len(present), -1) for a in (known, values, variances, df)
    )
    return PieceEstimates(Estimates.where(known, values, variances), df)


def _measure(
    expression: Expression,
    genes: np.ndarray,
    labels: pd.Categorical,
    pieces: Pieces,
    n_jobs: int | None,
) -> Measured:
    rows, n_domains = expression.locations.rows, len(labels.categories)
    codes, is_counts = labels.codes[rows].astype(int), expression.transform == "pearson"
    exposures = expression.depth.values[rows] if is_counts and expression.depth else None
    sections = _sections(expression, codes, pieces, exposures, n_jobs)
    # Unlabelled tissue is outside every domain.
    entries = np.ones(len(rows)), (codes % (n_domains + 1), np.arange(len(rows)))
    members = sparse.csr_array(entries, (n_domains + 1, len(rows)))

    def reduce(span: slice) -> list[Any]:
        block = expression.read_raw(genes[span])[0][:, : len(genes[span])]
        sums = [section.layout.sums(block[section.rows]) for section in sections]
        return [members @ block, members @ (block > 0), *sums]

    blocks = gene_blocks(len(rows), len(genes), n_parts=len(sections))
    totals, detected, *by_section = zip(*run_tasks(reduce, blocks, n_jobs=n_jobs), strict=True)

    def sides(sums: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rest = ratio(sums.sum(axis=0) - sums, (sizes.sum() - sizes)[:, None], np.nan)
        return ratio(sums, sizes[:, None], np.nan)[:-1], rest[:-1]

    columns = {name: np.full((n_domains, len(genes)), np.nan) for name in COLUMNS}
    columns["n_replicates"][:], n_compared = 0, np.zeros(n_domains, int)
    if not expression.matrix.negative:
        columns["pct_in"], columns["pct_out"] = sides(np.hstack(detected), members.sum(axis=1))
    if sections:
        replicates = pd.Series(pieces.replicates[pieces.codes]).where(pieces.codes >= 0)
        present = domain_presence(labels, replicates)[list(pieces.replicates)].to_numpy().T
        sums = [GroupSums(*map(np.vstack, zip(*parts, strict=True))) for parts in by_section]
        each = _piece_estimates(sections, sums, present, n_jobs).pooled(pieces.replicates)
        inferred = population(each, _LEVEL, n_jobs)
        counts = agreement(each.estimates, np.ones(1))
        fold = np.array([inferred.effects, *inferred.interval()]) / (
            np.log(2) if is_counts else np.nan
        )
        measured = *fold, np.exp(inferred.log_pvalues), counts["n_replicates"]
        for name, values in zip((*COLUMNS[:4], "n_replicates"), measured, strict=True):
            columns[name] = values.reshape(n_domains, -1)
        n_compared = counts["n_compared"].reshape(n_domains, -1).max(axis=1)
    if exposures is not None:
        # A domain that shares no section with another is compared across them, with no interval.
        sizes, totals_of = members @ exposures, np.hstack(totals)
        inside, outside = sides(totals_of + 0.5 * sizes[:, None] / sizes.mean(), sizes)
        columns["log2_fold_change"][n_compared == 0] = np.log2(inside / outside)[n_compared == 0]
    return Measured(columns, n_compared)


def measure_markers(
    adata: AnnData,
    stored: StoredFactors,
    labels: pd.Categorical,
    replicate_key: str | None,
    n_jobs: int | None,
) -> Measured:
    """Measure the factors' genes. Those that `adata` no longer has get NaN."""
    params, n_domains = stored.result["params"], len(labels.categories)
    columns = {name: np.full((n_domains, len(stored.genes)), np.nan) for name in COLUMNS}
    known = stored.genes.isin(adata.var_names)
    source = Source.of(params, list(stored.genes[known]))
    source = source._replace(covariates=None, replicate_key=replicate_key)
    reading = {
        "transform": "none" if params["transform"] in AS_STORED else "auto",
        "size_factors": params["size_factors"].replace("robust", "total"),
    }
    if reading["transform"] == "none":
        reading["size_factors"] = "none"
    try:
        study = read_study(adata, source, reading["transform"])
        expression = read_expression(
            adata, study, reading, Filters(), keep_small_sections=True, execution=Execution(n_jobs)
        )
    except (KeyError, ValueError) as error:
        warn(
            f"The markers get no fold changes, and are not checked in replicates. {one_line(error)}"
        )
        return Measured(columns, np.zeros(n_domains, int))
    genes = adata.var_names.get_indexer(stored.genes[known])
    measured = _measure(
        expression, genes, labels, read_pieces(adata, source, study.geometry)[0], n_jobs
    )
    for name, values in measured.columns.items():
        columns[name][:, known] = values
    return measured._replace(columns=columns)
