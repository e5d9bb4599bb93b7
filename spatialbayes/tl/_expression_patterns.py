"""Expression patterns."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._data.decorator import Call, Params, tool
from .._data.inputs.normalization import Transform
from .._data.results.write import result_key, write_slots
from .._runtime.checks import check_choice, check_count, check_positive
from .._tools.arguments import Preset, choose_method, resolve_seed
from .._tools.expression_patterns import run

_PRESETS: dict[str, Params] = {
    "default": {"count_transform": "pearson", "kernel": "matern", "amplitudes": True},
    "published": {
        "count_transform": "anscombe",
        "kernel": "squared_exponential",
        "amplitudes": False,
    },
}


@tool(_PRESETS)
def expression_patterns(
    call: Call,
    adata: AnnData,
    n_patterns: int | None = None,
    *,
    preset: Preset = "default",
    method: Literal["consensus", "variational"] | None = None,
    layer: str | None = None,
    genes: str | Sequence[str] | None = None,
    mask_var: str | ArrayLike | None = None,
    covariates: str | Sequence[str] | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    transform: Transform = "auto",
    size_factors: str = "total",
    length_scale: float | None = None,
    kernel: Literal["matern", "squared_exponential"] | None = None,
    amplitudes: bool | None = None,
    n_neighbors: int = 10,
    n_starts: int = 6,
    key_added: str | None = None,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    client: Any = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Group the genes that follow the same smooth pattern (SpatialDE's expression histology).

    By default the groups come from consensus clustering over halves of the tissue, which is not
    the method of :cite:t:`Svensson2018`. Their model, in which each standardised gene is a
    Gaussian-process pattern plus noise, then gives each group's map. With
    ``method="variational"`` it finds the groups too.

    Parameters
    ----------
    {adata}
    n_patterns
        By default the number of distinct patterns that replicates best, up to 20. The variational
        method takes the best ELBO, up to 12.
    preset
        Fills the arguments left at None. ``"published"`` is SpatialDE's model and transform.
    method
        ``"consensus"`` clusters the genes in many halves of the tissue, and keeps what those agree
        on. ``"variational"`` fits the groups with the patterns, and places every gene. By default
        the first, unless the published preset or `amplitudes=False` asks for the second.
    {layer}
    genes, mask_var
        The genes to group. By default the spatially variable ones, at most 1,000.
    {covariates}
    {spatial_key}
    {library_key}
    {transform}
    {size_factors}
    length_scale
        In the coordinates' unit; by default the best of a geometric grid, by the ELBO.
    kernel
        ``"matern"`` (default) or ``"squared_exponential"`` (published).
    amplitudes
        Whether each gene follows its pattern with its own strength (default), or all alike
        (published), in which case weak genes gather in a pattern of their own.
    n_neighbors
        Neighbours of the Vecchia prior.
    n_starts
        Starts for each number of patterns.
    key_added
        The key of the result; by default ``"expression_patterns"``.
    {rng}
    {n_jobs}
    {client}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``obsm["X_" + key]``
        Each pattern's posterior mean, in standard deviations of an average member.
    ``var[key]``, ``varm[key]``
        Each gene's pattern, from the largest, and its chance of each if the tissue were measured
        again. A gene has none if no chance is above a third. Genes that are outside the model, or
        fit no pattern, have none and zeros.
    ``uns[key]``
        `table`, with each gene's `pattern`, its `probability` and its `correlation` with it;
        `length_scale`, `noise_variance` and the ELBO, `bound`. The consensus adds the `agreement`
        of disjoint halves, and in `replication` that of each number that was tried; and the
        `smoothing_passes` with which they agreed best.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> sb.tl.expression_patterns(adata, n_patterns=2)
    >>> adata.obsm["X_expression_patterns"].shape
    (300, 2)
    """
    key, seed = result_key(adata, key_added, "tl.expression_patterns"), resolve_seed(rng)
    params = call.params
    check_choice("kernel", params["kernel"], ("matern", "squared_exponential"))
    check_count("n_neighbors", n_neighbors)
    check_count("n_starts", n_starts)
    if n_patterns is not None:
        check_count("n_patterns", n_patterns)
    if length_scale is not None:
        check_positive("length_scale", length_scale)
    params |= {"preset": preset, "transform": transform, "size_factors": size_factors, "rng": seed}
    params |= {"n_patterns": n_patterns, "length_scale": length_scale}
    params |= {"n_neighbors": n_neighbors, "n_starts": n_starts}
    for_em = ["amplitudes"] * (amplitudes is False)
    params["method"] = (
        choose_method(method, "consensus", "variational", preset, for_em) or "consensus"
    )
    return write_slots(adata, copy=copy, **run(adata, call, params, key))
