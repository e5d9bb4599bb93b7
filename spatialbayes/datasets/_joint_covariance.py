"""The simulations of the joint covariance paper, and one with a sparse network."""

from typing import Literal, get_args

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import stats

from .._runtime.checks import check_choice, check_count
from .._runtime.docstrings import documented
from .._runtime.threads import single_threaded_blas
from ..vecchia import Kernel
from ._fields import check_size, gaussian_field, numbered

Structure = Literal["ar", "equi", "banded", "network"]


@documented
@single_threaded_blas()
def simulate_joint_covariance(
    n_locations: int = 200,
    n_genes: int = 20,
    n_sections: int = 1,
    *,
    structure: Structure = "ar",
    spatial_range: float = 1.0,
    smoothness: float | None = None,
    rng: int | np.random.Generator = 0,
) -> AnnData:
    """Simulate zero-mean matrix-normal values on the unit square :cite:p:`Chakrabarti2024`.

    Parameters
    ----------
    n_locations, n_genes, n_sections
        The sizes; `n_locations` is for each section. Sections have variance 1, 1.5, 2 and so on.
    structure
        The gene covariance is drawn from IW(N, Ψ), where Ψ is ``"ar"``, ``"equi"`` or ``"banded"``
        with ρ = 0.5. ``"network"`` instead has two edges for every three genes, of partial
        correlation ±0.3.
    spatial_range, smoothness
        The cells' Matérn covariance, a function of distance over range. The paper's smoothness
        is the default: 0.25 for one section, and 0.5 for several.
    {rng}

    Returns
    -------
    Values with ``obsm["spatial"]`` and ``obs["section"]``. The truth is in
    ``varp["true_correlation"]``, ``varp["true_partial_correlation"]`` and ``uns["true_kernel"]``,
    which holds the arguments of :class:`spatialbayes.vecchia.Kernel`.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> sb.datasets.simulate_joint_covariance(100, 9, n_sections=2).shape
    (200, 9)
    """
    check_count("n_locations", n_locations)
    check_count("n_genes", n_genes, 2)
    check_count("n_sections", n_sections)
    check_choice("structure", structure, get_args(Structure))
    check_size(n_genes, n_genes, bytes_each=80)
    check_size(n_sections, n_locations, n_genes, bytes_each=24)
    rng = np.random.default_rng(rng)
    smoothness = smoothness or (0.25 if n_sections == 1 else 0.5)
    kernel = Kernel("matern", float(spatial_range * np.sqrt(2 * smoothness)), smoothness)
    if structure == "network":
        precision = _network_precision(n_genes, rng)
        covariance = np.linalg.inv(precision)
    else:
        lags = np.abs(np.subtract.outer(np.arange(n_genes), np.arange(n_genes)))
        scales = {"ar": 0.5**lags, "equi": 0.5 ** (lags > 0), "banded": 0.5**lags * (lags < 2)}
        covariance = stats.invwishart(n_genes, scales[structure]).rvs(random_state=rng)
        precision = np.linalg.inv(covariance)
    coords = rng.random((n_sections, n_locations, 2))
    fields = [
        np.sqrt(1 + index / 2) * gaussian_field(part, kernel, n_genes, rng)
        for index, part in enumerate(coords)
    ]
    correlation, partial = (
        m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in (covariance, precision)
    )
    sections = pd.Categorical(np.repeat(numbered("section", n_sections), n_locations))
    return AnnData(
        np.vstack(fields) @ np.linalg.cholesky(covariance).T,
        obs=pd.DataFrame({"section": sections}, index=numbered("cell", len(sections))),
        var=pd.DataFrame(index=numbered("gene", n_genes)),
        obsm={"spatial": coords.reshape(-1, 2)},
        varp={
            "true_correlation": correlation,
            "true_partial_correlation": 2 * np.eye(n_genes) - partial,
        },
        uns={"true_kernel": vars(kernel).copy()},
    )


def _network_precision(n_genes: int, rng: np.random.Generator) -> np.ndarray:
    """Return a precision with at most three edges a gene, which keeps it positive definite."""
    precision, wanted = np.eye(n_genes), 2 * n_genes // 3
    for a, b in rng.permutation(np.transpose(np.triu_indices(n_genes, 1))):
        if wanted and max(np.count_nonzero(precision[a]), np.count_nonzero(precision[b])) <= 3:
            precision[a, b] = precision[b, a] = rng.choice([-0.3, 0.3])
            wanted -= 1
    return precision
