"""The simulation of the ProjMC² paper."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.checks import check_count
from .._runtime.docstrings import documented
from .._runtime.threads import single_threaded_blas
from ..vecchia import Kernel
from ._fields import check_size, gaussian_field, numbered

# Zhang's section 5 and supplement S.2.
_COEFFICIENTS = (
    (1.0, -1.0, 1.0, -0.5, 2.0, -1.5, 0.5, 0.3, -2.0, 1.5),
    (-3.0, 2.0, 2.0, -1.0, -4.0, 3.0, 4.0, -2.5, 5.0, -3.0),
)
_LOADINGS = (
    (0.81, 0.49, -0.49, -0.15, -0.8, 0.38, -0.94, 0.86, 0.16, -0.76),
    (-0.11, 0.02, -0.33, 0.74, -0.75, -0.73, -0.3, 0.92, -0.38, -0.59),
)
_NOISE = (0.5, 1, 0.4, 2, 0.3, 2.5, 3.5, 0.45, 1.5, 0.5)


@documented
@single_threaded_blas()
def simulate_factors(
    n_locations: int = 2000,
    n_genes: int = 10,
    n_factors: int = 2,
    *,
    rng: int | np.random.Generator = 0,
) -> AnnData:
    """Simulate the spatial factor model on the unit square, as :cite:t:`Zhang2025` does.

    Factors have exponential covariances with decays 6, 9, 12 and so on. Genes beyond the paper's
    ten repeat its coefficients and noise; further loadings are uniform on (−1, 1).

    Parameters
    ----------
    n_locations, n_genes, n_factors
        The sizes.
    {rng}

    Returns
    -------
    Gaussian values with ``obsm["spatial"]`` and the covariate ``obs["x"]``. The truth is in
    ``obsm["true_factors"]``, ``varm["true_loadings"]``, ``uns["true_ranges"]`` and the columns
    `true_intercept`, `true_slope` and `true_noise_variance` of `var`.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> sb.datasets.simulate_factors(300).obsm["true_factors"].shape
    (300, 2)
    """
    for name, size in {
        "n_locations": n_locations,
        "n_genes": n_genes,
        "n_factors": n_factors,
    }.items():
        check_count(name, size)
    check_size(n_locations, n_genes, bytes_each=8)
    check_size(n_locations, n_factors, bytes_each=24)
    rng = np.random.default_rng(rng)
    coords, x = rng.random((n_locations, 2)), rng.standard_normal(n_locations)
    ranges = 1 / (6.0 + 3 * np.arange(n_factors))
    factors = np.hstack([gaussian_field(coords, Kernel("exponential", r), 1, rng) for r in ranges])
    loadings = rng.uniform(-1, 1, (n_factors, n_genes))
    loadings[:2, :10] = np.array(_LOADINGS)[:n_factors, :n_genes]
    intercept, slope, noise = (np.resize(row, n_genes) for row in (*_COEFFICIENTS, _NOISE))
    values = rng.standard_normal((n_locations, n_genes), np.float32)
    values *= np.sqrt(noise)
    design = np.column_stack([np.ones(n_locations), x, factors]).astype(np.float32)
    values += design @ np.vstack([intercept, slope, loadings]).astype(np.float32)
    truth = {"true_intercept": intercept, "true_slope": slope, "true_noise_variance": noise}
    return AnnData(
        values,
        obs=pd.DataFrame({"x": x}, index=numbered("cell", n_locations)),
        var=pd.DataFrame(truth, index=numbered("gene", n_genes)),
        obsm={"spatial": coords, "true_factors": factors},
        varm={"true_loadings": loadings.T},
        uns={"true_ranges": ranges},
    )
