"""Run the spatial test over the genes of an `Expression`, block by block."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._compute.blocks import empty_block, gene_blocks
from ..._data.inputs.expression import CONSTANT, OK, STATUSES, Expression
from ..._data.inputs.gene_blocks import map_gene_blocks
from ..._runtime.jobs import Execution
from ..._runtime.messages import info
from ..._stats.linalg import orthonormal_basis
from ..._stats.normalization.nb_residuals import DEPTH_FLOOR
from ..._stats.pvalues import adjust_pvalues
from ...models.spatial_de import Section, SpatialDE, noise_profiles
from ...vecchia.geometry.coordinates import shows_space
from .rare_genes import SparseScan, is_rare, sparse_blocks

#: The shuffled control takes about this many values, within these numbers of genes.
_CONTROL_VALUES, _CONTROL_GENES = 2 * 10**6, (16, 2000)
SCAN_LABEL = "Testing genes"
#: A replicate shows a pattern by itself if its own p-value is below this.
CLEAR_BELOW = 0.05


def model_sections(expression: Expression) -> list[Section]:
    """Describe each section to the model."""
    locations, sections = expression.locations, []
    for rows in locations.sections:
        if not shows_space(locations.coords[rows]):
            continue
        covariates = expression.design.matrix[rows]
        basis = noise_basis = orthonormal_basis(covariates)
        if len(basis) - basis.shape[1] < 4:
            raise ValueError(
                f"A section of {len(basis)} locations is too small for {basis.shape[1] - 1} "
                "covariate columns. Use fewer `covariates`, or remove the section."
            )
        if expression.depth is not None:
            depth = expression.depth.values[locations.rows[rows]]
            noise_basis = noise_profiles(covariates, depth / depth.mean())
        sections.append(Section(rows, locations.coords[rows], basis, noise_basis))
    return sections


def scan_genes(
    expression: Expression,
    model: SpatialDE,
    genes: np.ndarray,
    *,
    sparse: SparseScan | None,
    fit: bool,
    seed: int | None,
    execution: Execution,
    owners: np.ndarray | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row for each gene and, given a seed, some genes' log p-values after shuffling.

    Given the replicate that `owners` names for each of the model's sections, those are counted.
    """
    n, expression = len(expression.locations), replace(expression, compress=True)
    spans = gene_blocks(n, len(genes))
    shuffle, controls = np.arange(n), genes[:0]
    if seed is not None:
        rng = np.random.default_rng(seed)
        for section in expression.locations.sections:
            rng.shuffle(shuffle[section])
        n_controls = int(np.ceil(np.clip(_CONTROL_VALUES / n, *_CONTROL_GENES) / spans[0].stop))
        controls = np.hstack([genes[spans[k]] for k in rng.permutation(len(spans))[:n_controls]])
    blocks, checkpoint = [genes[span] for span in spans], execution.checkpoint
    # A checkpoint that began with dense blocks of all genes goes on with them.
    resumed = checkpoint is not None and checkpoint.goes_on_with(SCAN_LABEL, *blocks)
    rare = genes[:0]
    if sparse and resumed:
        info("rare genes are tested in dense blocks, as the checkpoint began")
    elif sparse:
        rare = genes[is_rare(expression, expression.matrix.gene_nonzeros[genes])]
        info(f"{len(rare):,} rare genes are tested from their non-zero counts alone")
        common = genes[~np.isin(genes, rare)]
        blocks = [common[span] for span in gene_blocks(n, len(common))]
        blocks += sparse_blocks(expression, rare)
    work = _Scan(model, sparse, rare, shuffle, controls, fit, owners)
    by_block = map_gene_blocks(work, expression, blocks, label=SCAN_LABEL, execution=execution)
    rows, shuffled = zip(*by_block, strict=True)
    # Blocks from a checkpoint may have been tested without counting replicates.
    joined = pd.concat([pd.DataFrame(part.T) for part in rows]).to_numpy().T
    status, *values = joined[:, pd.Index(np.hstack(blocks)).get_indexer(genes)]
    estimates, counts = np.split(np.where(status == OK, values, np.nan), [5])
    table = result_table(estimates)
    table = table.assign(**dict(zip(("n_replicates", "n_compared"), counts, strict=False)))
    table["status"] = pd.Categorical.from_codes(status.astype(int), list(STATUSES))
    return table, np.concatenate(shuffled)


def result_table(estimates: np.ndarray) -> pd.DataFrame:
    """Lay out `GeneResults.estimates` under their public names."""
    log_pvalue, llr, fsv, fsv_se, length_scale = estimates
    pvalue = np.exp(log_pvalue)
    return pd.DataFrame(
        {
            "pval": pvalue,
            "log10_pval": log_pvalue / np.log(10),
            "qval": adjust_pvalues(pvalue),
            "fsv": fsv,
            "fsv_se": fsv_se,
            "length_scale": length_scale,
            "llr": llr,
        }
    )


@dataclass(frozen=True)
class _Scan:
    """The work on a block, whose genes are either all `rare` or all not."""

    model: SpatialDE
    sparse: SparseScan | None
    rare: np.ndarray
    shuffle: np.ndarray
    controls: np.ndarray
    fit: bool
    owners: np.ndarray | None

    def __call__(self, expression: Expression, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.sparse and genes[0] in self.rare:
            counts, status = expression.read_sparse(genes)
            block, results = None, self.sparse.analyze(counts, fit=self.fit)
        else:
            block, status = expression.read(genes)
            results = self.model.analyze(block, fit=self.fit)
        status[(status == OK) & ~results.varies[: len(genes)]] = CONSTANT
        chosen = np.flatnonzero(np.isin(genes, self.controls) & (status == OK))
        shuffled = np.empty(0)
        if len(chosen):
            if block is None:
                block, chosen = expression.read(genes[chosen])[0], np.arange(len(chosen))
            control = self.model.analyze(block.take(self.shuffle, axis=0), fit=False)
            shuffled = control.log_pvalue[chosen]
        estimates = results.estimates
        if self.owners is not None:
            logs = results.by_replicate(self.owners)
            counts = np.sum([logs < np.log(CLEAR_BELOW), np.isfinite(logs)], axis=1)
            estimates = np.vstack([estimates, counts])
        return np.vstack([status, estimates[:, : len(genes)]]), shuffled


def analyze_total_counts(expression: Expression, model: SpatialDE) -> dict[str, float] | None:
    """Say how spatial the log total count is; None if there are no counts or it is constant."""
    if expression.depth is None:
        return None
    depth, rows = expression.depth, expression.locations.rows
    given = depth.reference is None and depth.method != "none"
    totals = (depth.values if given else expression.matrix.location_totals())[rows]
    if expression.transform == "pearson":  # as for genes, nearly empty spots must not dominate
        totals = np.maximum(totals, DEPTH_FLOOR * totals.mean())
    block = empty_block(len(rows), 1)
    block[:, 0] = np.log(totals) if totals.all() else np.log1p(totals)
    results = model.analyze(block)
    if not results.varies[0]:
        return None
    return result_table(results.estimates).drop(columns="qval").iloc[0].to_dict()
