"""The joint covariance's input."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._compute.blocks import gene_blocks
from ..._data.decorator import Params
from ..._data.inputs.binned_values import pooled_values
from ..._data.inputs.counts import find_counts
from ..._data.inputs.depth_terms import with_depth_terms
from ..._data.inputs.expression import Expression
from ..._data.inputs.size_factors import Depth
from ..._data.study.true_counts import AS_STORED
from ..._runtime.messages import NothingToModelError, info, quote, warn
from ..._stats.linalg import orthonormal_basis
from ...vecchia.conjugate.posterior import PRIOR_SHAPE

#: With fewer locations for each gene than this, the prior decides much of the answer.
_LOCATIONS_PER_GENE = 5
#: False edges fade at twice the share of locations at which the model collapses, so this is safe.
_MARGIN = 3
#: The chosen genes may hold this share of the total counts. Beyond it the other genes' total is
#: used, if its median reaches the second number.
_LARGEST_SHARE, _LEAST_OTHER_COUNTS = 0.1, 20
_TEMPERED = "tempered total"


def is_published_input(adata: AnnData, layer: str | None, params: Params) -> bool:
    """Say whether the values have had the paper's transform, which was about to be applied.

    They are then better than their counts: they know the totals of genes that have been dropped.
    """
    if (params["transform"], params["count_transform"]) != ("auto", "log"):
        return False
    undone = find_counts(adata, layer).normalization
    if (
        is_published := undone is not None
        and undone.link.name == "log"
        and undone.pseudocount_steps > 0
    ):
        info("the values have the published normalisation, and are used as they are")
    return is_published


def common_genes(expression: Expression, least: float | Literal["auto"], count: int) -> np.ndarray:
    """Mark the genes that are detected in enough locations, for a model of `count` genes.

    Each cell has its own variance, which can explain away a rare gene's few counts. Its zeros
    are left, which look alike in all rare genes. Like a multivariate t with the prior's degrees of
    freedom, the model collapses onto them if it is detected in under 1/(count + degrees) of them.
    """
    share = _MARGIN / (count + 2 * PRIOR_SHAPE) if least == "auto" else least
    detected = expression.matrix.gene_nonzeros[: expression.matrix.n_vars]
    return detected >= share * len(expression.locations)


def without_rare(
    expression: Expression, genes: np.ndarray, least: float | Literal["auto"], names: pd.Index
) -> np.ndarray:
    """Leave out the genes that are too rare among those that remain, with a warning."""
    kept = genes
    while not (common := common_genes(expression, least, len(kept))[kept]).all():
        kept = kept[common]
    if len(kept) < len(genes):
        reason = (
            f"{quote(names[np.setdiff1d(genes, kept)])} are detected in too few locations, and "
            "rare genes get false edges among themselves. A model of more genes can hold rarer "
            "ones; `min_fraction=0` keeps all."
        )
        if len(kept) < 2:
            raise NothingToModelError(f"Fewer than two genes remain: {reason}")
        warn(f"Left out {len(genes) - len(kept)} of {len(genes)} genes: {reason}")
    return kept


def without_closure(expression: Expression, genes: np.ndarray) -> Expression:
    """Find another depth where the chosen genes make up over a tenth of the total.

    Shares of one total add up to one, which would link every pair of them negatively.
    """
    depth, totals = expression.depth, expression.matrix.gene_totals
    if depth is None or depth.reference is None:
        return expression
    others = depth.reference.copy()
    others[genes] = False
    if totals[others].sum() >= (1 - _LARGEST_SHARE) * totals[depth.reference].sum():
        return expression
    values = expression.matrix.location_totals(others)
    if np.median(values[expression.locations.rows]) >= _LEAST_OTHER_COUNTS:
        info("the chosen genes hold much of the total counts, so the others give the size factors")
        return replace(expression, depth=Depth(values + 0.5, "other genes", others))
    # Totals to the power 1 would leave a negative link between all genes, and to the power 0 the
    # positive one of depth. They cancel at 1 − √(the share of the totals' variance that is noise).
    sizes, shares = depth.values[expression.locations.rows], totals / totals[depth.reference].sum()
    noise = 0.0
    for span in gene_blocks(len(sizes), len(genes)):
        block = expression.matrix.block(genes[span], expression.targets, len(sizes))
        noise += (block / sizes[:, None]).var(axis=0).sum()
    noise /= max(1 - np.sum(shares[genes] ** 2), 0.1)
    power = 1 - np.sqrt(min(1, noise / max(np.log(sizes).var(), 1e-12)))
    info(f"the chosen genes hold most counts, so size factors are totals to the power {power:.2f}")
    return replace(expression, depth=Depth(depth.values**power, _TEMPERED))


def size_terms(expression: Expression) -> np.ndarray | None:
    """Return log depth and a spline of it, less each section's mean and the covariates.

    Genes do not all grow in proportion to depth, so those of large cells would be linked. There
    are no terms for a tempered total: it is made of the same genes, and would link them negatively.
    """
    depth, locations, design = expression.depth, expression.locations, expression.design
    if depth is None or depth.method == _TEMPERED or expression.transform in AS_STORED:
        return None
    logs = np.log(depth.values[locations.rows])
    for rows in locations.sections:
        logs[rows] -= logs[rows].mean()
    if logs.std() < 1e-6:
        return None
    spline = with_depth_terms(design, np.exp(logs), locations.sections).matrix
    terms = np.column_stack([logs / logs.std(), spline[:, len(design.names) :]])
    for rows in locations.sections:
        basis = orthonormal_basis(design.matrix[rows])
        terms[rows] -= basis @ (basis.T @ terms[rows])
    return terms


def joint_values(
    expression: Expression, genes: np.ndarray, names: pd.Index, *, center: bool, n_jobs: int | None
) -> np.ndarray:
    """Return the normalised genes, without each section's mean and covariate effects."""
    n, q = len(expression.locations), len(genes)
    if q < 2:
        raise ValueError("Covariance needs at least two genes that vary. Give more in `genes`.")
    free = n - len(expression.locations.sections) * (1 + expression.design.matrix.shape[1])
    if free <= q:
        raise ValueError(
            f"{n} locations are too few for {q} genes. Choose at most "
            f"{max(free // _LOCATIONS_PER_GENE, 2)} with `genes=`, or give more locations."
        )
    if free < _LOCATIONS_PER_GENE * q:
        warn(
            f"{n} locations are few for {q} genes: partial correlations will be shrunk and only "
            f"strong edges found. "
            f"About {max(free // _LOCATIONS_PER_GENE, 2)} genes would suit them."
        )

    each = sparse.eye_array(n, format="csr")
    values = pooled_values(expression, genes, each, center=center, n_jobs=n_jobs)
    gram = values.T @ values
    if (explained := gram.diagonal() == 0).any():
        raise ValueError(
            f"The covariates explain {quote(names[explained])} entirely. Leave those out."
        )
    twins = np.argwhere(
        np.triu(gram**2 > (1 - 1e-9) * np.outer(gram.diagonal(), gram.diagonal()), 1)
    )
    if len(twins):
        raise ValueError(
            f"The genes {quote(names[twins[0]])} are copies of each other, which leaves partial "
            "correlations undefined. Keep one of each such pair in `genes`."
        )
    return values
