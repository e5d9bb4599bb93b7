"""Modules, patterns and enrichment, as tables."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.results import present_genes, read_result


def gene_modules(adata: AnnData, *, key: str = "gene_modules") -> pd.DataFrame:
    """Return each grouped gene's `module` and its `probability`.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.gene_modules`.
    key
        The tool's `key_added`.
    """
    read_result(adata, key, "tl.gene_modules")
    probability = np.max(adata.varm[f"{key}_probabilities"], axis=1)
    table = pd.DataFrame({"module": adata.var[key], "probability": probability}).dropna()
    return table.sort_values(["module", "probability"], ascending=[True, False], kind="stable")


def expression_patterns(adata: AnnData, *, key: str = "expression_patterns") -> pd.DataFrame:
    """Return each gene's `pattern`, `probability` and `correlation`, the most typical first.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.expression_patterns`.
    key
        The tool's `key_added`.
    """
    table = read_result(adata, key, "tl.expression_patterns")["table"]
    table = table[present_genes(adata, table.index, "tl.expression_patterns")]
    return table.sort_values(["pattern", "correlation"], ascending=[True, False], kind="stable")


def enrichment(
    adata: AnnData, *, key: str = "enrichment", fdr: float | None = None
) -> pd.DataFrame:
    """Return the table of :func:`spatialbayes.tl.enrichment`, by group and significance.

    Parameters
    ----------
    adata
        The AnnData that the tool ran on.
    key
        The tool's `key_added`.
    fdr
        Keep only rows with a q-value below this.
    """
    table = read_result(adata, key, "tl.enrichment")["table"]
    return table.copy() if fdr is None else table[table["qval"] < fdr]
