"""The simulation of the BOOST-GP paper."""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._runtime.checks import check_choice, check_count
from .._runtime.docstrings import documented
from ._fields import check_size, numbered

_SIDE = 16


@documented
def simulate_zero_inflated(
    pattern: Literal["spot", "linear"] | ArrayLike = "spot",
    *,
    zero_fraction: float = 0.3,
    n_genes: int = 100,
    n_spatial: int = 15,
    rng: int | np.random.Generator = 0,
) -> AnnData:
    """Simulate negative-binomial counts with extra zeros, as in BOOST-GP's tests.

    The design is that of :cite:t:`Li2021`. A gene's log expression is 2, plus noise with standard
    deviation 0.3, plus the pattern if it is spatial. Log size factors have standard deviation 0.2,
    and φ is exponential with mean 10.

    Parameters
    ----------
    pattern
        On a 16 × 16 lattice, a rise to six-fold at the centre (``"spot"``) or towards one corner
        (``"linear"``). Or a tissue of your own: columns x, y, and 1 where expression is three-fold.
    zero_fraction
        The share of each gene's counts that is set to zero.
    n_genes, n_spatial
        The number of genes, and how many of them follow the pattern.
    {rng}

    Returns
    -------
    Counts with ``obsm["spatial"]``, and the truth in ``var["true_spatial"]``,
    ``obs["true_depth"]``, ``obs["true_pattern"]`` and ``layers["true_expression"]``.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> sb.datasets.simulate_zero_inflated("linear", n_genes=50).shape
    (256, 50)
    """
    check_count("n_genes", n_genes)
    check_count("n_spatial", n_spatial, 0)
    if n_spatial > n_genes or not 0 <= zero_fraction < 1:
        raise ValueError(
            "`n_spatial` must not exceed `n_genes`, and `zero_fraction` lie from 0 to below 1, "
            f"but they are {n_spatial}, {n_genes} and {zero_fraction}."
        )
    rng, (coords, effect) = np.random.default_rng(rng), _pattern(pattern)
    shape = len(coords), n_genes
    check_size(*shape, bytes_each=32)
    spatial = rng.permutation(n_genes) < n_spatial
    expression = np.exp(rng.normal(2, 0.3, shape) + np.outer(effect, spatial))
    depth, sizes = rng.lognormal(0, 0.2, len(coords)), rng.exponential(10, n_genes)
    counts = rng.poisson(expression * depth[:, None] * rng.gamma(sizes, 1 / sizes, shape))
    counts[rng.random(shape).argsort(axis=0) < round(zero_fraction * len(coords))] = 0
    return AnnData(
        counts.astype(np.int32),
        obs=pd.DataFrame({"true_depth": depth, "true_pattern": effect}, numbered("spot", shape[0])),
        var=pd.DataFrame({"true_spatial": spatial}, numbered("gene", n_genes)),
        obsm={"spatial": coords},
        layers={"true_expression": expression.astype(np.float32)},
    )


def _pattern(pattern: str | ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(pattern, str):
        columns = np.asarray(pattern, dtype=np.float64)
        if columns.ndim != 2 or columns.shape[1] != 3:
            raise ValueError(f"`pattern` needs the columns x, y and 0 or 1, not {columns.shape}.")
        return columns[:, :2].copy(), np.log(3) * columns[:, 2]
    check_choice("pattern", pattern, ("spot", "linear"))
    coords = np.indices((_SIDE, _SIDE), float).reshape(2, -1).T + 1
    if pattern == "spot":
        distances = np.linalg.norm(coords - (_SIDE + 1) / 2, axis=1)
        heights = (5 - distances) / (5 - distances.min())
    else:
        heights = (_SIDE + 1 - coords.sum(axis=1)) / (_SIDE - 1)
    return coords.copy(), np.log(6) * np.maximum(heights, 0)
