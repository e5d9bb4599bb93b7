"""The simulations of the SR-GMM paper."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._runtime.checks import check_count
from .._runtime.docstrings import documented
from .._runtime.threads import single_threaded_blas
from ..vecchia import Kernel
from ._fields import check_size, gaussian_field, numbered


@documented
@single_threaded_blas()
def simulate_gene_modules(
    sizes: Sequence[int] = (100, 100),
    n_locations: int = 500,
    *,
    variances: ArrayLike = 2.0,
    scales: ArrayLike = 1.0,
    nuggets: ArrayLike = 0.0,
    rng: int | np.random.Generator = 0,
) -> AnnData:
    """Simulate genes as independent draws from their module's process :cite:p:`Sottosanti2025`.

    Modules alternate between the covariances σ²·exp(−d/φ) and σ²·exp(−d²/φ²), on a square of side
    10.

    Parameters
    ----------
    sizes
        The genes in each module.
    n_locations
        Uniformly placed locations.
    variances, scales, nuggets
        σ², φ and the variance of added noise τ: one value, or one for each module.
    {rng}

    Returns
    -------
    Zero-mean values with ``obsm["spatial"]``. The truth is in ``var["true_module"]`` and
    ``uns["true_modules"]``, a table with the arguments of :class:`spatialbayes.vecchia.Kernel`.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> sb.datasets.simulate_gene_modules((20, 10), n_locations=200).shape
    (200, 30)
    """
    check_count("n_locations", n_locations)
    for size in sizes:
        check_count("sizes", size)
    given = [np.ravel(np.asarray(part, float)) for part in (variances, scales, nuggets)]
    if any(len(part) not in (1, len(sizes)) or not (part >= 0).all() for part in given):
        raise ValueError(
            f"`variances`, `scales` and `nuggets` each need 1 or {len(sizes)} non-negative numbers."
        )
    variance, scale, nugget = (np.resize(part, len(sizes)) for part in given)
    check_size(n_locations, sum(sizes), bytes_each=24)
    rng, smooth = np.random.default_rng(rng), np.arange(len(sizes)) % 2 == 1
    truth = pd.DataFrame(
        {
            "name": np.where(smooth, "squared_exponential", "exponential").astype(object),
            "length_scale": np.where(smooth, scale / np.sqrt(2), scale),
            "variance": variance,
            "nugget": nugget,
        },
        index=numbered("", len(sizes)),
    )
    coords = rng.uniform(0, 10, (n_locations, 2))
    parts = [
        np.sqrt(row.variance)
        * gaussian_field(coords, Kernel(row.name, row.length_scale), size, rng)
        + np.sqrt(row.nugget) * rng.standard_normal((n_locations, size))
        for row, size in zip(truth.itertuples(), sizes, strict=True)
    ]
    order = rng.permutation(sum(sizes))
    labels = pd.Categorical(np.repeat(truth.index, sizes)[order])
    return AnnData(
        np.hstack(parts)[:, order],
        obs=pd.DataFrame(index=numbered("spot", n_locations)),
        var=pd.DataFrame({"true_module": labels}, index=numbered("gene", len(order))),
        obsm={"spatial": coords},
        uns={"true_modules": truth},
    )
