"""Give all genes the same spatial correlation, as the model assumes they have.

One cell covariance leaves smooth genes partly correlated in space, and two such genes then look
linked. Each gene is therefore filtered by the difference between its own dependence on earlier
neighbours and that of the typical gene.
"""

import numpy as np
from scipy import sparse, stats

#: Neighbours are averaged in these groups of ranks, counted from the nearest.
_RINGS = (slice(0, 2), slice(2, 6), slice(6, None))


def equalized(values: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Return filtered columns, or `values` itself if the genes do not clearly differ."""
    n, q = values.shape
    averages = [
        _averaging(neighbors[:, ring]) @ values for ring in _RINGS if neighbors[:, ring].size
    ]
    grams = np.array([[np.einsum("ig,ig->g", a, b) for a in averages] for b in averages]).T
    grams += 1e-9 * n * np.eye(len(averages))
    moments = np.array([np.einsum("ig,ig->g", a, values) for a in averages]).T
    own = np.linalg.solve(grams, moments[:, :, None])[:, :, 0]
    excess = own - own.mean(axis=0)
    noise = (np.einsum("ig,ig->g", values, values) - (own * moments).sum(axis=1)) / n
    statistic = np.sum(np.einsum("ga,gab,gb->g", excess, grams, excess) / np.maximum(noise, 1e-9))
    # Twice the usual bar, because correlated genes and unequal variances widen the null.
    if statistic < 2 * stats.chi2.isf(1e-3, (q - 1) * len(averages)):
        return values
    return values - sum(
        average * slopes for average, slopes in zip(averages, excess.T, strict=True)
    )


def _averaging(neighbors: np.ndarray) -> sparse.csr_array:
    present = neighbors >= 0
    rows = np.nonzero(present)[0]
    weights = 1 / present.sum(axis=1)[rows]
    return sparse.csr_array((weights, (rows, neighbors[present])), shape=(len(neighbors),) * 2)
