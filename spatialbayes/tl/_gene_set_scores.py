"""The activity of gene sets at each location."""

import pandas as pd
from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.inputs.obs import stored_entry
from .._data.results.write import result_key, write_slots
from .._runtime.checks import check_count
from .._tools.gene_set_scores import run
from ..io.gene_sets import GeneSets, read_weighted_sets
from ..io.storable import with_storable_names


@tool()
def gene_set_scores(
    call: Call,
    adata: AnnData,
    gene_sets: GeneSets,
    *,
    gene_symbols: str | None = None,
    min_genes: int = 1,
    layer: str | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    size_factors: str = "total",
    key_added: str | None = None,
    n_jobs: int | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Score the activity of gene sets at each location, in a way that does not follow total counts.

    A score of 0.5 says that the set's genes have, on average, a share of the counts that is 50%
    above theirs in the whole of `adata`. Rare genes weigh less. Sections are not centred, so scores
    from one call can be compared between them. Pass the key as `scores=` to other tools.

    Parameters
    ----------
    {adata:counts}
    gene_sets
        A GMT file, a dict of gene lists or of weights by gene, or a long DataFrame with the columns
        `gene_set`, `gene` and perhaps `weight`, or decoupler's. A negative weight marks a gene
        that falls with the activity. A name that no gene has is matched in any letter case.
    gene_symbols
        The column of `var` to match the sets with, instead of `var_names`.
    min_genes
        Score only the sets with so many genes that have counts here. On a panel, try 5.
    {layer}
    {spatial_key}
    library_key
        The column that names each location's section; by default one such as `sample`.
    {size_factors}
    key_added
        The key in `obsm` and `uns`; by default ``"gene_set_scores"``.
    {n_jobs}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``obsm[key]``
        A DataFrame with a column for each set; NaN off the tissue, and where there are no counts.
    ``uns[key]["sets"]``, ``uns[key]["unmatched_sets"]``
        For each set its `set_size`, the `n_genes` that were used, and the score's `morans_i`; and
        the sets that have too few genes here, and so no column.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> spatial = adata.var["true_spatial"]
    >>> sets = {"patterned": adata.var_names[spatial], "flat": adata.var_names[~spatial][:5]}
    >>> sb.tl.gene_set_scores(adata, sets)
    >>> sb.tl.spatial_de(adata, scores="gene_set_scores")
    >>> sb.get.spatial_de(adata).index[0]
    'patterned'
    """
    key = result_key(adata, key_added, "tl.gene_set_scores")
    if key in adata.obsm and key != "gene_set_scores" and not stored_entry(adata, key, "tool"):
        raise ValueError(
            f"`key_added` would overwrite `adata.obsm[{key!r}]`, which holds something else. "
            "Choose another name, or delete that."
        )
    check_count("min_genes", min_genes)
    sets = read_weighted_sets(gene_sets)
    names = with_storable_names(pd.DataFrame(columns=list(sets)), "the scores").columns
    params = {"gene_symbols": gene_symbols, "size_factors": size_factors, "min_genes": min_genes}
    slots = run(adata, call, dict(zip(names, sets.values(), strict=True)), params, key)
    return write_slots(adata, copy=copy, **slots)
