"""Spatially variable genes."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._data.decorator import Call, Params, tool
from .._data.inputs.normalization import Transform
from .._data.results.write import result_key, write_slots
from .._runtime.checks import check_choice, check_count, check_probability
from .._runtime.files import FilePath
from .._tools.arguments import Preset, checked_scales, resolve_seed
from .._tools.spatial_de.run import run

_PRESETS: dict[str, Params] = {
    "default": {
        "test": "score",
        "count_transform": "pearson",
        "size_factors": "robust",
        "length_scales": "auto",
        "correction": "bh",
        "min_gene_counts": 0,
        "min_location_counts": 0,
        "min_locations": 3,
    },
    "published": {
        "test": "lrt",
        "count_transform": "anscombe",
        "size_factors": "total",
        "length_scales": "published",
        "correction": "storey",
        "min_gene_counts": 3,
        "min_location_counts": 11,
        "min_locations": 0,
    },
}


@tool(_PRESETS)
def spatial_de(
    call: Call,
    adata: AnnData,
    *,
    preset: Preset = "default",
    layer: str | None = None,
    genes: str | Sequence[str] | None = None,
    mask_var: str | ArrayLike | None = None,
    scores: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    replicate_key: str | None = None,
    transform: Transform = "auto",
    size_factors: str | None = None,
    method: Literal["auto", "exact", "vecchia"] = "auto",
    test: Literal["score", "lrt"] | None = None,
    length_scales: Literal["auto", "published"] | ArrayLike | None = None,
    correction: Literal["bh", "storey"] | None = None,
    fdr: float = 0.05,
    min_gene_counts: int | None = None,
    min_location_counts: int | None = None,
    min_locations: int | None = None,
    key_added: str | None = None,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes whose expression varies in space (SpatialDE; :cite:t:`Svensson2018`).

    Each gene's variance is split into a smooth spatial part and noise by a Gaussian process. The
    p-value comes from a score test that stays calibrated for rare genes and uneven total counts.

    The default departs from the paper, which has Anscombe's transform, plain totals, a likelihood
    ratio test on ten length scales and Storey's q-values. It has Pearson residuals, robust totals,
    the score test and Benjamini–Hochberg q-values.

    Parameters
    ----------
    {adata}
    preset
        Fills the arguments left at None. ``"published"`` is the paper's preprocessing and test.
    {layer}
    genes, mask_var
        The genes to test, by name and by a boolean array or `var` column; by default all. Total
        counts are still taken from the whole matrix. Negative controls are tested only if named,
        and antibodies if only they are chosen, on their own totals.
    {scores}
    {covariates}
    {spatial_key}
    {library_key}
    replicate_key
        The column that names the patient or animal; by default one such as `patient`. The table
        then says in how many of them each gene has a pattern.
    {transform}
    size_factors
        ``"robust"`` (default), ``"total"`` (published), ``"none"``, or a column of `obs`. See
        :func:`spatialbayes.pp.size_factors`.
    method
        How the likelihood is computed. ``"auto"`` is exact up to 1,000 locations a section.
    test
        ``"score"`` (default), or ``"lrt"`` (published), which compares the log likelihood ratio
        itself, not twice the ratio, with χ²₁.
    length_scales
        The length scales to fit: a geometric grid, with the best one interpolated
        (``"auto"``, default), the paper's ten (``"published"``), or your own.
    correction
        Benjamini–Hochberg (``"bh"``, default) or Storey (``"storey"``, published) q-values.
    fdr
        The q-value below which a gene is marked as spatially variable.
    min_gene_counts, min_location_counts
        The least total of a gene, and then of a location (published: 3 and 11). Locations
        without counts are always left out.
    min_locations
        The fewest locations in which a gene must be detected (default 3, published 0).
    key_added
        The key in `uns`; by default ``"spatial_de"``.
    rng
        Seeds the calibration checks. The table does not depend on it.
    {n_jobs}
    {client}
    {checkpoint}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``uns[key]["table"]``
        For each gene: `pval`, `log10_pval` (which ranks genes whose `pval` underflows), `qval`,
        the fraction of spatial variance `fsv` and its standard error `fsv_se`, `length_scale`
        in the coordinates' unit, the log likelihood ratio `llr`, and `status`.
    ``uns[key]["total_counts"]``
        The same figures for the log total count, when counts were normalised.
    ``uns[key]["depth_only_log10_pval"]``, ``uns[key]["shuffled_log10_pval"]``
        The same test on genes that follow only the total counts, and on shuffled positions.
    ``uns[key]["control_log10_pval"]``
        The same test on the negative controls, if there are any.
    ``uns[key]["params"]["guesses"]``
        What was guessed about the input, if anything.
    ``var["spatially_variable"]``
        Whether `qval` is below `fdr`. With `key_added` it is ``key + "_spatially_variable"``, and
        the calls of a run under the default key are left alone. Scores write no column.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.tl.spatial_de(adata)
    >>> best = sb.get.spatial_de(adata).index[:3]
    >>> adata.var["true_spatial"][best].tolist()
    [True, True, True]
    """
    key, seed = result_key(adata, key_added, "tl.spatial_de"), resolve_seed(rng)
    params = call.params
    check_choice("method", method, ("auto", "exact", "vecchia"))
    check_choice("test", params["test"], ("score", "lrt"))
    check_choice("correction", params["correction"], ("bh", "storey"))
    check_probability("fdr", fdr)
    for name in ("min_gene_counts", "min_location_counts", "min_locations"):
        check_count(name, params[name], 0)
        if scores is not None and name in call.source.explicit:
            raise ValueError(f"`{name}` filters counts, and not scores. Leave it out.")
    params["length_scales"] = checked_scales(params["length_scales"])
    params |= {"preset": preset, "transform": transform, "method": method, "fdr": fdr, "rng": seed}
    return write_slots(adata, copy=copy, **run(adata, call, params, key))
