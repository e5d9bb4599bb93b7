"""Gene modules."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._data.decorator import Call, Params, tool
from .._data.inputs.normalization import Transform
from .._data.results.write import result_key, write_slots
from .._runtime.checks import check_choice, check_count, check_positive
from .._tools.arguments import Preset, choose_method, given_names, resolve_seed
from .._tools.gene_modules import run

_PRESETS: dict[str, Params] = {
    "default": {
        "count_transform": "pearson",
        "rank_by": "spatial",
        "prior": "stationary",
        "prior_variance": np.inf,
        "center": True,
        "n_neighbors": 20,
        "max_locations": 5000,
        "n_starts": 8,
    },
    "published": {
        "count_transform": "deviance",
        "rank_by": "deviance",
        "prior": "zero",
        "prior_variance": 0.005,
        "center": False,
        "n_neighbors": 50,
        "max_locations": 20_000,
        "n_starts": 10,
    },
}


@tool(_PRESETS)
def gene_modules(
    call: Call,
    adata: AnnData,
    n_modules: int | None = None,
    *,
    preset: Preset = "default",
    method: Literal["consensus", "range", "stochastic_em"] | None = None,
    layer: str | None = None,
    genes: str | Sequence[str] | None = None,
    mask_var: str | ArrayLike | None = None,
    covariates: str | Sequence[str] | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    transform: Transform = "auto",
    size_factors: str = "total",
    rank_by: Literal["spatial", "deviance"] | None = None,
    center: bool | None = None,
    scale: bool = False,
    prior: Literal["stationary", "zero"] | None = None,
    prior_variance: float | None = None,
    n_neighbors: int | None = None,
    max_locations: int | None = None,
    n_starts: int | None = None,
    max_iter: int = 30,
    key_added: str | None = None,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    client: Any = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Group the genes that share a spatial covariance (SR-GMM; :cite:t:`Sottosanti2025`).

    Genes of one module vary in the same regions and over the same distances, and each module has
    its own covariance. For their mean, see :func:`spatialbayes.tl.expression_patterns`.

    On real tissue the default departs from the paper: the groups come from consensus clustering
    over halves of the tissue, and the paper's model only describes each group's covariance.

    Parameters
    ----------
    {adata}
    n_modules
        By default the number that replicates best, up to 20. The other methods add modules while
        their penalised likelihood rises, up to 8.
    preset
        Fills the arguments left at None. ``"published"`` is the paper's analysis of tissue.
    method
        ``"consensus"`` groups genes by the patterns along which they vary, as far as halves of the
        tissue agree. ``"range"`` groups them by range and smoothness alone. ``"stochastic_em"`` is
        the paper's search, in which a gene's abundance counts too. By default the first if genes
        share patterns, as in real tissue; else the second for counts, and the third for other
        values. The published preset, `prior="zero"`, `center=False`, `n_starts` and `max_iter` ask
        for the third. A choice by the data is logged, and its reason is in `params["guesses"]`.
    {layer}
    genes, mask_var
        The genes to group; by default the first 500 by `rank_by`, and of counts only those that
        are spatially variable.
    {covariates}
    {spatial_key}
    {library_key}
    transform
        ``"auto"`` gives counts ``"pearson"`` residuals (published: ``"deviance"``).
    {size_factors}
    rank_by
        ``"spatial"`` variation (default) or binomial ``"deviance"`` (published). Values that are
        not counts are ranked by the first, which is logged and stored.
    center
        Whether to remove each gene's mean (default), or fit one mean μ for each module (published).
    scale
        Whether to give every gene unit variance, so that variance alone makes no module.
    prior
        What each module's regressions shrink towards: its best ``"stationary"`` covariance with
        a nugget (default), or ``"zero"`` (published).
    prior_variance
        Of the normal priors on μ and on the zero prior's log θ (default ``np.inf``, published
        0.005).
    n_neighbors
        Default 20, published 50. The zero prior uses only as many as θ₃ gives weight to.
    max_locations
        More locations are averaged into this many compact groups (default 5,000, published 20,000).
    n_starts, max_iter
        Starts (default 8, published 10), and the most iterations of each.
    key_added
        The key of the result; by default ``"gene_modules"``.
    {rng}
    {n_jobs}
    {client}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``var[key]``, ``varm[key + "_probabilities"]``
        Each gene's module, from the largest, and its membership probabilities. Those of the
        consensus are the chance if the tissue were measured again, and a gene has no module if
        none is above a third. Genes that are outside the model, or fit no module, have zeros.
    ``obsm[key + "_connectivity"]``
        For each module, each location's median absolute correlation with the rest of its section;
        NaN at locations that were left out.
    ``uns[key]["table"]``
        For each module: `n_genes`; whether it is `spatial`, and the log evidence for each gene
        behind that, `spatial_gain`; `mean`; `n_neighbors`; `connectivity_error`; and the stationary
        fit's `kernel`, `length_scale` and `spatial_fraction`, or else `log_theta1` to `log_theta3`.
    ``uns[key]["scores"]``
        For each number of modules that was tried, the penalised log posterior; or for the
        consensus the adjusted Rand index of disjoint halves, which is also in ``"agreement"``.
    ``uns[key]["signed"]``, ``uns[key]["smoothing_passes"]``
        For the consensus: whether mirror images were parted, and how often genes were smoothed.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_gene_modules((20, 10), n_locations=200)
    >>> sb.tl.gene_modules(adata, n_modules=2)
    >>> adata.var["gene_modules"].value_counts().tolist()
    [20, 10]
    """
    key, seed = result_key(adata, key_added, "tl.gene_modules"), resolve_seed(rng)
    params = call.params | {"scale": scale, "max_iter": max_iter}
    check_choice("prior", params["prior"], ("stationary", "zero"))
    check_choice("rank_by", params["rank_by"], ("spatial", "deviance"))
    check_positive("prior_variance", params["prior_variance"], infinite=True)
    least = {"n_neighbors": 2, "max_locations": 50, "n_starts": 1, "max_iter": 1}
    for name in least:
        check_count(name, params[name], least[name])
    if n_modules is not None:
        check_count("n_modules", n_modules)
    params |= {"preset": preset, "transform": transform, "size_factors": size_factors}
    params |= {"n_modules": n_modules, "rng": seed}
    for_search = given_names(n_starts=n_starts) + ["max_iter"] * (max_iter != 30)
    for_search += ["prior"] * (params["prior"] == "zero") + ["center"] * (not params["center"])
    fast = "range" if method == "range" else "consensus"
    params["method"] = choose_method(method, fast, "stochastic_em", preset, for_search)
    return write_slots(adata, copy=copy, **run(adata, call, params, key))
