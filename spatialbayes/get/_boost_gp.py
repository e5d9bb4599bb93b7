"""The count model's table and denoised expression."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._data.inputs.genes import find_genes
from .._data.inputs.obs import obs_column
from .._data.results.read import present_genes, read_result
from .._data.study.source import Source
from .._runtime.docstrings import documented
from .._runtime.jobs import Execution
from .._runtime.threads import single_threaded_blas
from .._tools.boost_gp import results
from .._tools.boost_gp.inputs import count_sites, model_of, read_count_input
from .._tools.boost_gp.scan import scan_counts


@documented
def boost_gp(adata: AnnData, *, key: str = "boost_gp", selected: bool = False) -> pd.DataFrame:
    """Return the table of :func:`spatialbayes.tl.boost_gp`, strongest evidence first.

    Parameters
    ----------
    adata
        The AnnData that the tool ran on. Genes removed since then are left out.
    {key}
    selected
        Keep only the selected genes.

    Returns
    -------
    A row for each gene, with its probability of being spatial `ppi`, `log_bf`, `bayes_fdr`,
    `selected`, and the tool's other columns.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.tl.boost_gp(adata)
    >>> table = sb.get.boost_gp(adata, selected=True)
    >>> bool(table["ppi"].min() > 0.5)
    True
    """
    table = read_result(adata, key, "tl.boost_gp")["table"]
    table = table[present_genes(adata, table.index, "tl.boost_gp")]
    table = table.sort_values("log_bf", ascending=False, kind="stable")
    return table[table["selected"]] if selected else table


@documented
def denoised_expression(
    adata: AnnData, genes: str | Sequence[str], *, key: str = "boost_gp", n_jobs: int | None = None
) -> pd.DataFrame:
    """Return the posterior mean count at a size factor of one, without extra zeros.

    It comes from the denoised layer if that has the genes; otherwise they are fitted again.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.boost_gp`.
    genes
        Genes of the tool's table.
    {key}
    {n_jobs}

    Returns
    -------
    A row for each location and a column for each gene; NaN where either has no result.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.tl.boost_gp(adata)
    >>> sb.get.denoised_expression(adata, ["gene00", "gene01"]).shape
    (300, 2)
    """
    result = read_result(adata, key, "tl.boost_gp")
    table = result["table"].iloc[find_genes(result["table"].index, genes)]
    positions, layer = find_genes(adata.var_names, table.index), adata.layers.get(f"{key}_denoised")
    depth = obs_column(adata, f"{key}_size_factor", "key").to_numpy()
    if layer is not None and table["denoised"].all():
        values = layer[:, positions].toarray() if sparse.issparse(layer) else layer[:, positions]
    else:
        # The stored size factors leave out the same locations as the tool's filters did.
        params = {
            **result["params"],
            "min_location_counts": 0,
            "size_factors": f"{key}_size_factor",
        }
        source = Source.of(params, table.index[table["status"] == "ok"].tolist() or None)
        with single_threaded_blas():
            expression = read_count_input(adata, source, params, Execution(n_jobs))
            rows = expression.locations.rows
            shares = adata.obs[f"{key}_zero_inflation"].to_numpy()[rows]
            sites = count_sites(expression, depth[rows], shares)
            model = model_of(expression, sites, params, n_jobs)
            scan = scan_counts(
                expression, model, positions, test=False, denoise=True, execution=Execution(n_jobs)
            )
        values = results.denoised(scan, table["ppi"].to_numpy(), rows, adata.n_obs)
    known = np.outer(depth > 0, table["ppi"].notna())
    return pd.DataFrame(np.where(known, values, np.nan), adata.obs_names, table.index)
