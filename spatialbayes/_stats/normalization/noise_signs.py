"""Whether values have the noise of counted molecules, which a model's output has lost.

Every function takes a sample of shape (locations, genes).
"""

import numpy as np

#: The signs are read in this many of the leading genes, and need so many, with so many counts.
_MOST_GENES, _FEWEST_GENES, _FEWEST_COUNTS = 200, 8, 10
#: Counts have at least Poisson's noise. Corrections for ambient RNA leave these shares of it.
_LEAST_NOISE, _LEAST_NOISE_BETWEEN_NEIGHBORS = 0.35, 0.6
#: The same for values of unknown scale, as a share of each gene's variance.
_LEAST_UNSHARED_VARIANCE = 0.01
#: Detected genes vary less than totals. In SCTransform's counts they vary so many times more.
_EQUALIZED, _LEAST_VARIATION = 1.3, 0.08


def _abundant(values: np.ndarray) -> np.ndarray:
    """Keep the leading genes and the locations that have any; nothing if those are too few."""
    totals = values.sum(axis=0)
    values = values[:, np.argsort(-totals)[: min(_MOST_GENES, np.sum(totals >= _FEWEST_COUNTS))]]
    values = values[values.any(axis=1)]
    return values if min(values.shape) >= _FEWEST_GENES else values[:0]


def _bulk_variance(residuals: np.ndarray) -> float:
    """Return the square of the median singular value, which a few strong patterns cannot move."""
    return float(np.median(np.linalg.svd(residuals, compute_uv=False)) ** 2)


def _pearson(counts: np.ndarray) -> np.ndarray:
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum() + 1e-9
    return (counts - expected) / np.sqrt(expected)


def is_below_poisson(counts: np.ndarray) -> bool:
    """Say whether, beyond their leading patterns, counts vary less than sampling makes them."""
    if not (counts := _abundant(counts)).size:
        return False
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    drawn = np.random.default_rng(0).poisson(np.minimum(expected, 1e15)) + 1e-12
    return _bulk_variance(_pearson(counts)) < _LEAST_NOISE * _bulk_variance(_pearson(drawn))


def is_low_rank(values: np.ndarray) -> bool:
    """Say whether a few patterns explain values of any scale almost without a remainder."""
    spreads = values.std(axis=0)
    values = values[:, np.argsort(-spreads)[: min(_MOST_GENES, np.count_nonzero(spreads))]]
    if min(values.shape) < 3 * _FEWEST_GENES:
        return False
    scores = (values - values.mean(axis=0)) / values.std(axis=0)
    drawn = np.random.default_rng(0).standard_normal(scores.shape)
    return _bulk_variance(scores) < _LEAST_UNSHARED_VARIANCE * _bulk_variance(drawn)


def share_noise(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether paired locations differ less than two samples of the same molecules would."""
    pooled, totals = first + second, first.sum(axis=1, keepdims=True)
    shares = totals / np.maximum(pooled.sum(axis=1, keepdims=True), 1e-9)
    # Weighted so that each gene of a pair counts about alike, as in a chi-squared test.
    weights = 1 / np.maximum(pooled, 1)
    binomial = np.sum(weights * pooled * shares * (1 - shares), axis=1)
    # Fitting a pair's share takes one degree of freedom.
    binomial = np.sum(np.maximum(binomial - (shares * (1 - shares))[:, 0], 0))
    observed = np.sum(weights * (first - shares * pooled) ** 2)
    return bool(binomial > 50 and observed < _LEAST_NOISE_BETWEEN_NEIGHBORS * binomial)


def is_equalized(counts: np.ndarray) -> bool:
    """Say whether totals vary less than counting makes them, or less than the detected genes."""
    counts = counts[counts.any(axis=1)]
    totals = counts.sum(axis=1)
    # Downsampling leaves true counts, with many totals exactly alike.
    if len(totals) < 40 or np.unique(totals, return_counts=True)[1].max() > len(totals) / 4:
        return False
    if totals.var() < _LEAST_NOISE * totals.mean():
        return True
    ranked = counts[:, np.argsort(counts.sum(axis=0))] > 0
    halves = np.array([ranked[:, start::2].sum(axis=1) for start in (0, 1)], float)
    # What two halves of the genes share is no sampling noise.
    variation = np.sqrt(max(np.cov(halves)[0, 1], 0) / max(halves.mean(axis=1).prod(), 1e-9))
    return bool(variation > max(_EQUALIZED * totals.std() / totals.mean(), _LEAST_VARIATION))


def is_rescaled(values: np.ndarray, counts: np.ndarray) -> bool:
    """Say whether whole `values` are `counts` raised in poor locations and lowered in rich ones."""
    totals = counts.sum(axis=1)
    gains = values.sum(axis=1)[totals > 0] / totals[totals > 0]
    low, high = np.quantile(totals[totals > 0], [0.25, 0.75])
    poor, rich = np.median(gains[totals[totals > 0] <= low]), gains[totals[totals > 0] >= high]
    return bool(poor > 1.05 and np.median(rich) < 0.95)
