"""The table of spatially variable genes."""

import pandas as pd
from anndata import AnnData

from .._data.results.read import present_genes, read_result
from .._runtime.docstrings import documented


@documented
def spatial_de(
    adata: AnnData, *, key: str = "spatial_de", fdr: float | None = None
) -> pd.DataFrame:
    """Return the table of :func:`spatialbayes.tl.spatial_de`, most significant gene first.

    Parameters
    ----------
    adata
        The AnnData that the tool ran on. Genes removed since then are left out.
    {key}
    fdr
        Keep only genes with a q-value below this.

    Returns
    -------
    A row for each gene or score, with `pval`, `log10_pval`, `qval`, `fsv`, `fsv_se`,
    `length_scale`, `llr` and `status`. The test asks whether there is a pattern in any section. So
    in a cohort, `n_replicates` of the `n_compared` patients have p < 0.05 by themselves.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.tl.spatial_de(adata)
    >>> table = sb.get.spatial_de(adata, fdr=0.05)
    >>> bool(table["qval"].max() < 0.05)
    True
    """
    result = read_result(adata, key, "tl.spatial_de")
    table = result["table"][present_genes(adata, result["table"].index, "tl.spatial_de", result)]
    table = table.sort_values(["log10_pval", "llr"], ascending=[True, False], kind="stable")
    return table if fdr is None else table[table["qval"] < fdr]
