"""Genes that share no patterns, and so can be alike only in their range and smoothness."""

import numpy as np
from scipy.special import logsumexp, softmax

from .stationary import Sample

#: Independent genes' largest eigenvalue stays below this multiple of the Marchenko–Pastur edge.
_SHARED = 1.5
#: A further module must gain this log likelihood for each gene.
_COST = 0.5
#: When the number of modules is chosen, it is at most this, and each has at least so many genes.
MOST_MODULES, FEWEST_GENES = 8, 5


def share_patterns(sample: Sample) -> bool:
    """Test whether genes are still correlated once each is whitened by its own best covariance."""
    innovations = sample.innovations()
    # Ranks of a kind: a location where all genes vary much, or one bright cell, is no pattern.
    signs = np.sign(innovations - np.median(innovations, axis=0))
    signs -= signs.mean(axis=0)
    signs /= np.maximum(np.linalg.norm(signs, axis=0), 1e-30)
    n, q = signs.shape
    return q > 1 and bool(np.linalg.norm(signs, 2) ** 2 > _SHARED * (1 + np.sqrt(q / n)) ** 2)


def range_probabilities(sample: Sample, count: int | None) -> np.ndarray:
    """Fit a mixture of the grid's kernels, in which each gene has its own signal and noise."""
    each = logsumexp(sample.profile(sample.squares, sample.log_determinants[..., None]), axis=1)

    def best_addition(others: list[int]) -> int:
        totals = np.logaddexp(logsumexp(each[others], axis=0) if others else -np.inf, each).sum(1)
        totals[others] = -np.inf
        return int(totals.argmax())

    chosen: list[int] = []
    probabilities, score = np.ones((each.shape[1], 1)), -np.inf
    for size in range(1, min(count or MOST_MODULES, len(each)) + 1):
        chosen.append(best_addition(chosen))
        for _ in range(3 * size):  # each kernel in turn makes way for a better one
            chosen = [*chosen[1:], best_addition(chosen[1:])]
        shares = np.full(size, 1 / size)
        for _ in range(20):
            weights = each[chosen].T + np.log(shares + 1e-300)
            shares = softmax(weights, axis=1).mean(axis=0)
        before, score = score, logsumexp(weights, axis=1).mean()
        too_small = size > 1 and shares.min() * len(weights) < FEWEST_GENES
        if count is None and (score < before + _COST or too_small):
            break
        probabilities = softmax(weights, axis=1)
    return probabilities
