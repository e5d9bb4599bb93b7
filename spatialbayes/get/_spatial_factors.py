"""What the spatial factors say about genes."""

from collections.abc import Sequence
from operator import length_hint

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._data.inputs.genes import find_genes
from .._data.results.read import present_genes, read_result
from .._runtime.checks import as_names, check_probability
from .._runtime.docstrings import documented
from .._runtime.limits import check_values
from .._runtime.messages import quote
from .._tools.spatial_factors.expression import expression_at, expression_here
from .._tools.spatial_factors.results import read_factors


@documented
def spatial_expression(
    adata: AnnData,
    genes: str | Sequence[str],
    *,
    key: str = "spatial_factors",
    level: float = 0.9,
    at: ArrayLike | None = None,
    section: str | Sequence[str] | None = None,
    predictive: bool = False,
) -> pd.DataFrame:
    """Return genes' denoised spatial expression, with credible intervals, here or at new positions.

    This is factors times loadings (FΛ), on the scale of the normalised values, centred over the
    tissue and free of batch effects.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.spatial_factors`.
    genes
        Genes of that model.
    {key}
    {level}
    at
        New positions, with a column for each coordinate. By default the locations of `adata`.
    section
        The section in which `at` lies, or one for each position, if there are several.
    predictive
        Whether to predict a new measurement's normalised value instead, which adds the section's
        intercept, and widens the interval by noise, cell types and covariates.

    Returns
    -------
    A row for each `gene` and `location`, with `mean`, `lower` and `upper`; NaN off the tissue. New
    positions are numbered from zero, or named by the index of a data frame.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.tl.spatial_factors(adata)
    >>> list(sb.get.spatial_expression(adata, "gene00"))
    ['gene', 'location', 'mean', 'lower', 'upper']
    >>> len(sb.get.spatial_expression(adata, "gene00", at=[[90, 80], [95, 80]]))
    2
    """
    check_probability("level", level)
    stored, names = read_factors(adata, key), as_names(genes)
    if outside := [name for name in names if name in adata.var_names and name not in stored.genes]:
        raise KeyError(
            f"The factors were fitted without {quote(outside)}. "
            "Include those in `genes=` of `sb.tl.spatial_factors`."
        )
    wanted = find_genes(stored.genes, names), level, predictive
    count = len(names) * (adata.n_obs if at is None else length_hint(at, 1))
    check_values(count, bytes_each=50)
    if at is not None:
        columns = expression_at(adata, stored, at, section, *wanted)
        locations = at.index if isinstance(at, pd.DataFrame) else pd.RangeIndex(columns.shape[2])
    elif section is None:
        columns, locations = expression_here(adata, stored, *wanted), adata.obs_names
    else:
        raise ValueError("`section` says where the positions `at` lie. Give both, or neither.")
    cells = pd.MultiIndex.from_product([names, locations], names=["gene", "location"])
    return pd.DataFrame(columns.reshape(3, -1).T, cells, ["mean", "lower", "upper"]).reset_index()


@documented
def factor_loadings(adata: AnnData, *, key: str = "spatial_factors") -> pd.DataFrame:
    """Return a row for each `factor` and `gene`, with `loading` and `sd`, strongest first.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.spatial_factors`.
    {key}

    Returns
    -------
    The loadings on factors of unit variance, with their posterior standard deviations.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.tl.spatial_factors(adata)
    >>> strongest = sb.get.factor_loadings(adata).groupby("factor").head(3)
    """
    names = read_result(adata, key, "tl.spatial_factors")["genes"].index
    used = adata.var_names.isin(names[present_genes(adata, names, "tl.spatial_factors")])
    loadings, sds = (
        np.asarray(adata.varm[key + end])[used].T for end in ("_loadings", "_loadings_sd")
    )
    order = np.argsort(-np.abs(loadings), axis=1, kind="stable")
    return pd.DataFrame(
        {
            "factor": np.repeat(np.arange(len(loadings)), used.sum()),
            "gene": adata.var_names[used][order.ravel()],
            "loading": np.take_along_axis(loadings, order, axis=1).ravel(),
            "sd": np.take_along_axis(sds, order, axis=1).ravel(),
        }
    )
