"""Which matrix a tool reads, and how its dependence on depth is removed."""

from typing import Literal, NamedTuple

import numpy as np
from anndata import AnnData

from ..._compute.blocks import gene_blocks
from ..._compute.columns import row_targets
from ..._runtime.threads import run_tasks
from ..._stats.normalization.count_signs import is_skewed
from ..._stats.normalization.deviance import Family, unit_deviances
from ..._stats.normalization.log_transforms import _LEAST_DISPERSION
from ..study.read import Study
from ..study.true_counts import is_our_layer
from .depth_terms import DETECTED, depth_proxy, detected_genes
from .matrix import Matrix
from .size_factors import METHODS, Depth, read_depth

Transform = Literal["auto", "pearson", "anscombe", "deviance", "log", "regress", "none"]


class Adjustment(NamedTuple):
    """What is done to values that are not read as counts."""

    transform: str
    depth: Depth | None
    #: Whether they may still carry depth, without the user's having chosen that.
    uncertain: bool = False
    guess: str = ""


def adjust_values(
    adata: AnnData,
    study: Study,
    matrix: Matrix,
    transform: str,
    size_factors: str,
    n_jobs: int | None,
) -> Adjustment:
    """Decide how depth is removed from values that get no transform of counts."""
    given, is_column = "size_factors" in study.source.explicit, size_factors not in METHODS
    reading, locations = study.counts, study.geometry.locations
    if transform == "none":
        if size_factors != "none" and (given or is_column):
            raise ValueError(
                "`transform='none'` takes the values as they are, so "
                f"`size_factors={size_factors!r}` would have no effect. Leave out one of the two, "
                "or use `transform='regress'`."
            )
        return Adjustment("none", None)
    if size_factors == DETECTED and size_factors not in adata.obs:
        return Adjustment("regress", detected_genes(matrix, n_jobs))
    if is_column or matrix.is_counts:
        return Adjustment("regress", read_depth(adata, matrix, size_factors, locations, n_jobs))
    if given and size_factors != "none":
        raise ValueError(
            f"`size_factors={size_factors!r}` are sums of counts, and none were found behind "
            f"{matrix.slot}. Name the counts with `layer=`, or a column of `obs` with "
            "`size_factors=`."
        )
    if size_factors == "none" or (transform == "auto" and is_our_layer(adata, matrix.layer)):
        return Adjustment("none", None)
    depth = depth_proxy(adata, matrix, locations, n_jobs)
    if depth is None and transform == "regress":
        raise ValueError(
            "`transform='regress'` needs each location's total count, and nothing tells of it. "
            "Name its column of `obs` with `size_factors=`."
        )
    if depth is None:
        return Adjustment("none", None, is_skewed(reading.sample[:, reading.features.counted]))
    what = (
        "the number of detected genes" if depth.method == DETECTED else f"`obs[{depth.method!r}]`"
    )
    guess = (
        f"Each gene is regressed on {what}, which stands for the total count; "
        "`size_factors=` names another."
    )
    return Adjustment("regress", depth, transform == "auto", guess)


def gene_deviances(matrix: Matrix, family: Family, n_jobs: int | None) -> np.ndarray:
    """Return each gene's deviance; NaN for a gene that is not finite."""
    genes, rows = np.arange(matrix.n_vars), np.flatnonzero(matrix.tissue)
    totals, targets = matrix.location_totals()[rows], row_targets(rows, matrix.n_obs)

    def total(span: slice) -> np.ndarray:
        block = matrix.block(genes[span], targets, len(rows), np.float64)
        return unit_deviances(block, totals, family).sum(axis=0)[: span.stop - span.start]

    parts = run_tasks(total, gene_blocks(len(rows), len(genes)), n_jobs=n_jobs, label="Deviance")
    return np.where(matrix.usable[genes], np.concatenate(parts), np.nan)


def shared_dispersion(
    matrix: Matrix, genes: np.ndarray, rows: np.ndarray, n_jobs: int | None
) -> float:
    """Fit φ in variance = mean + φ·mean² over genes, by least squares."""
    targets = row_targets(rows, matrix.n_obs)

    def sums(span: slice) -> tuple[float, float]:
        block = matrix.block(genes[span], targets, len(rows), np.float64)
        means, variances = block.mean(axis=0), block.var(axis=0, ddof=min(1, len(rows) - 1))
        return means**2 @ (variances - means), np.sum(means**4)

    excess, scale = np.sum(run_tasks(sums, gene_blocks(len(rows), len(genes)), n_jobs=n_jobs), 0)
    return max(excess / scale, _LEAST_DISPERSION) if scale > 0 else _LEAST_DISPERSION
