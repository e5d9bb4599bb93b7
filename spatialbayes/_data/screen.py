"""The genes that a multivariate tool works on."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._runtime.blocks import gene_blocks
from .._runtime.jobs import depend_on
from .._runtime.messages import info, quote, warn
from .._runtime.tasks import run_tasks
from ..models.spatialde import build_model
from .deviance import gene_deviances
from .expression import OK, STATUSES, Expression
from .gene_scan import model_sections, scan_genes
from .genes import select_genes
from .results import differing_settings, read_result


def choose_genes(
    adata: AnnData,
    expression: Expression,
    genes: str | Sequence[str] | None,
    mask_var: str | ArrayLike | None,
    *,
    fewest: int,
    most: int,
    among: np.ndarray | None = None,
    by_deviance: bool = False,
    n_jobs: int | None,
) -> np.ndarray:
    """Return the positions of the genes to model, warning about any that cannot be used.

    Unless the user chose, these are the significantly spatial genes, cut or filled up by rank to
    between `fewest` and `most`, and only from the mask `among` if that leaves two.
    With `by_deviance`, counts are ranked by their binomial deviance instead.
    """
    chosen = select_genes(adata, genes, mask_var)
    if genes is None and mask_var is None and by_deviance and expression.matrix.is_counts:
        deviances = gene_deviances(expression.matrix, "binomial", n_jobs)
        chosen = np.sort(np.argsort(-deviances, kind="stable")[: min(most, np.sum(deviances > 0))])
    elif genes is None and mask_var is None:
        table = _stored_ranking(adata, expression)
        if table is None:
            info("ranking genes by spatial variation")
            model = build_model(
                model_sections(expression), score_test=True, method=None, n_jobs=n_jobs
            )
            table = scan_genes(expression, model, chosen, fit=False, seed=None, n_jobs=n_jobs)[0]
        ranks = table["log10_pval"].to_numpy()
        if among is not None and np.isfinite(ranks[among]).sum() >= 2:
            ranks = np.where(among, ranks, np.nan)
        count = min(np.clip((table["qval"] < 0.05).sum(), fewest, most), np.isfinite(ranks).sum())
        if not count and np.isfinite(ranks).any():
            raise ValueError(
                "No gene is spatially variable at q < 0.05, so there is nothing to group. "
                "To go on regardless, name genes with `genes=` or `mask_var=`."
            )
        chosen = np.sort(np.argsort(ranks, kind="stable")[:count])
    blocks = gene_blocks(len(expression.locations), len(chosen))
    parts = run_tasks(lambda span: expression.read_raw(chosen[span])[1], blocks, n_jobs=n_jobs)
    codes = np.concatenate([np.empty(0, int), *parts])
    status = pd.Series(pd.Categorical.from_codes(codes, list(STATUSES)), adata.var_names[chosen])
    if not (codes == OK).any():
        raise ValueError("No gene varies between locations. Check `layer`, `genes` and `mask_var`.")
    if (codes != OK).any():
        reasons = quote(status[codes != OK].unique())
        warn(f"Left out the genes {quote(status.index[codes != OK])}, as {reasons}.")
    depend_on(chosen)
    return chosen[codes == OK]


def _stored_ranking(adata: AnnData, expression: Expression) -> pd.DataFrame | None:
    """Return the stored test of all genes, if it was made on the same input."""
    try:
        result = read_result(adata, "spatial_de", "tl.spatial_de")
    except (KeyError, ValueError):
        return None
    wanted = expression.source.params | {"transform": expression.transform, "test": "score"}
    if differing_settings(result, wanted) or not adata.var_names.isin(result["table"].index).all():
        return None
    return result["table"].loc[adata.var_names]
