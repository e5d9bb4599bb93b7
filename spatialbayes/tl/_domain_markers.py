"""The genes that mark each domain."""

from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.results.write import result_key, write_slots
from .._runtime.checks import check_probability
from .._tools.domain_markers import run


@tool()
def domain_markers(
    call: Call,
    adata: AnnData,
    *,
    groupby: str = "spatial_domains",
    factors_key: str | None = None,
    level: float = 0.9,
    key_added: str | None = None,
    n_jobs: int | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Rank genes by their spatial effect in each domain.

    The effect is the domain's mean of factors times loadings (FΛ): how far a gene's normalised
    expression lies above its section's mean, with noise and non-spatial factors removed. The
    domains are taken as given, so the intervals describe effects and are not a test.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.spatial_factors`.
    groupby
        The column of `obs` with the domains, or any other grouping.
    factors_key
        The `key_added` of the factors; by default those that the domains came from.
    {level}
    key_added
        The key in `uns`; by default ``"domain_markers"``.
    {n_jobs}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``uns[key]["table"]``
        For each `domain` and `gene`: its `rank` from 1; the `effect`, with the credible interval
        `lower` to `upper`; and `spread_lower` to `spread_upper`, which hold that share of the
        domain's locations.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.tl.spatial_domains(adata, n_domains=3)
    >>> sb.tl.domain_markers(adata)
    >>> sb.get.domain_markers(adata, n_genes=1)["domain"].tolist()
    ['0', '1', '2']
    """
    key = result_key(adata, key_added, "tl.domain_markers")
    check_probability("level", level)
    params = {"groupby": groupby, "factors_key": factors_key, "level": level}
    return write_slots(adata, copy=copy, **run(adata, params, key, n_jobs))
