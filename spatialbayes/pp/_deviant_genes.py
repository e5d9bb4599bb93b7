"""Genes ranked by deviance."""

from typing import get_args

import numpy as np
from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.inputs.normalization import gene_deviances
from .._data.results.write import record, write_slots
from .._data.study.read import read_counts
from .._runtime.checks import check_choice, check_count
from .._stats.normalization.deviance import Family


@tool()
def deviant_genes(
    call: Call,
    adata: AnnData,
    *,
    n_top_genes: int = 2000,
    family: Family = "binomial",
    layer: str | None = None,
    n_jobs: int | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Rank genes by how far they are from taking the same share of every total.

    This is the deviance of :cite:t:`Townes2019` (scry). It ignores space.

    Parameters
    ----------
    {adata:counts}
    n_top_genes
        How many genes to mark, at most.
    family
        ``"binomial"`` or ``"poisson"``.
    {layer}
    {n_jobs}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with ``var["deviance"]`` and ``var["highly_deviant"]``.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.pp.deviant_genes(adata, n_top_genes=10)
    >>> int(adata.var["highly_deviant"].sum())
    10
    """
    check_count("n_top_genes", n_top_genes)
    check_choice("family", family, get_args(Family))
    matrix = read_counts(adata, layer, "`pp.deviant_genes`", n_jobs)
    deviance = gene_deviances(matrix, family, n_jobs)
    top = np.zeros(adata.n_vars, bool)
    top[np.argsort(-deviance, kind="stable")[:n_top_genes]] = True
    params = {"n_top_genes": n_top_genes, "family": family, **matrix.params}
    return write_slots(
        adata,
        copy=copy,
        var={"deviance": deviance, "highly_deviant": top & (deviance > 0)},
        uns={"deviant_genes": record(adata, "pp.deviant_genes", params)},
    )
