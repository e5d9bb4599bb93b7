"""How much more alike a gene is in neighbouring locations than in distant ones.

The statistic is the log of the mean product of its rates in near pairs, over that in far pairs. For
a log-Gaussian field this is the variance that lies between the two distances. Each product is of
two locations, so counting noise has no part in its mean, and both distances are the same in all
sections, so neither has their size.
"""

import numpy as np
from scipy import sparse

from ..._runtime.threads import spans
from .estimates import Estimates, jackknife, pooled_variances, ratio
from .neighborhoods import Neighborhoods, summing

_VALUES_PER_CHUNK = 2**21
#: A section must have far partners for this share of its patches, and so many blocks.
_LEAST_COVER, _FEWEST_BLOCKS = 0.25, 8
#: It must be expected to hold this many near pairs of a gene's molecules.
_FEWEST_PAIRS = 5


def pair_products(
    counts: sparse.csr_array, depth: np.ndarray, near: Neighborhoods, far: float
) -> np.ndarray:
    """Return a section's statistic, its variance and its expected pairs: (3, n_genes).

    `counts` is (n_locations, n_genes), and `depth` (n_locations,).
    """
    statistics, adding = np.full((3, counts.shape[1]), np.nan), summing(near.patches)
    depths = adding @ depth
    products = np.maximum(depths**2 - adding @ depth**2, 0)
    weights = sparse.diags_array(np.minimum(ratio(np.sqrt(products), np.median(depths)), 1))
    links = weights @ near.far_pairs(far) @ weights
    # Near pairs count as much as the patch's far pairs, so both see the same tissue.
    degrees, blocks = links.sum(axis=1), summing(near.blocks)
    if np.mean(degrees > 0) < _LEAST_COVER or np.count_nonzero(blocks @ degrees) < _FEWEST_BLOCKS:
        return statistics
    sums, squares = (sparse.csc_array(adding @ values) for values in (counts, counts.power(2)))
    for genes in spans(counts.shape[1], max(1, _VALUES_PER_CHUNK // len(depths))):
        patch_sums = sums[:, genes].toarray()
        close = (patch_sums**2 - squares[:, genes].toarray()) * ratio(degrees, products)[:, None]
        rates = patch_sums * ratio(1, depths)[:, None]
        both = np.stack([blocks @ close, blocks @ (rates * (links @ rates))], axis=1)
        # Far pairs tie the blocks together, so the jackknife's own correction would overshoot.
        statistics[:2, genes] = _log_ratio(both.sum(axis=0)), jackknife(_log_ratio, both)[1]
    effective = degrees.sum() ** 2 / np.sum(ratio(degrees**2, products))
    statistics[2] = (counts.sum(axis=0) / depth.sum()) ** 2 * effective / 2
    return statistics


def _log_ratio(sums: np.ndarray) -> np.ndarray:
    """Return a log that turns linear far from one, and so stays finite without near pairs."""
    near, far = sums
    contrast = ratio(near - far, near + far, np.nan)
    return 2 * contrast * (1 + contrast**2 / 3)


def variance_estimates(products: np.ndarray, sizes: np.ndarray) -> Estimates:
    """Turn the sections' `pair_products` into estimates."""
    values, jackknifed, pairs = products.swapaxes(0, 1)
    counting = ratio(1, pairs, np.inf)
    enough = pairs >= _FEWEST_PAIRS
    variances = pooled_variances(np.where(enough, jackknifed, np.nan), counting, sizes[:, None])
    return Estimates.where(enough, values + counting / 2, variances)  # a noisy log is too low
