"""First labels for the stochastic EM."""

import numpy as np
from scipy.special import logsumexp

from ..._stats.kmeans import kmeans
from .m_step import Genes
from .ranges import range_probabilities
from .stationary import Sample

_TRIES, _ITERATIONS = 6, 30


def first_labels(genes: Genes, count: int, index: int, rng: np.random.Generator) -> np.ndarray:
    """Alternate between kinds of informed start, or without a stationary fit start at random."""
    if genes.sample is None or count in (1, genes.count):
        return rng.permutation(genes.count) % count
    if index % 2:
        return _by_pattern(genes.loadings[:, : 2 * count], count, rng)
    if index == 2 and (by_range := range_probabilities(genes.sample, count)).shape[1] == count:
        return by_range.argmax(axis=1)  # blind to variance, which can mislead the next kind
    tries = [_by_covariance(genes.sample, count, rng) for _ in range(_TRIES)]
    return max(tries, key=lambda pair: pair[0])[1]


def split_labels(
    genes: Genes, labels: np.ndarray, rank: int, rng: np.random.Generator
) -> np.ndarray:
    """Split the largest module, or the next, by its genes' patterns."""
    sizes, labels = np.bincount(labels), labels.copy()
    members = np.flatnonzero(labels == np.argsort(-sizes, kind="stable")[rank % len(sizes)])
    if len(members) > 1:
        halves = _by_pattern(genes.loadings[members, : 2 * len(sizes) + 2], 2, rng)
        labels[members[halves == 1]] = len(sizes)
    return labels


def _by_pattern(loadings: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Group genes with the same pattern or its opposite, which a covariance cannot tell apart."""
    scaled = loadings / np.sqrt(np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300)
    products = (scaled[:, :, None] * scaled[:, None]).reshape(len(scaled), -1)
    return kmeans(products, count, rng, _ITERATIONS)[1]


def _by_covariance(
    sample: Sample, count: int, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """Fit a mixture of the grid's stationary covariances, seeded in the manner of k-means++."""
    determinants, terms = sample.log_determinants.reshape(-1, 1), len(sample.neighbors)
    squares = sample.squares.reshape(len(determinants), -1) + 1e-300
    n_genes = squares.shape[1]

    def log_likelihoods(weights: np.ndarray) -> np.ndarray:
        pooled = squares @ weights / weights.sum(axis=0)
        best = sample.profile(pooled, determinants).argmax(axis=0)
        best_squares = pooled[best, np.arange(len(best)), None]
        return (
            sample.profile(best_squares, determinants[best])
            - terms / 2 * (squares[best] / best_squares - 1)
        ).T

    ceiling, scores = sample.profile(squares, determinants).max(axis=0), np.empty((n_genes, 0))
    for _ in range(count):
        gaps = np.maximum(ceiling - scores.max(axis=1), 1e-9) if scores.size else np.ones(n_genes)
        seed = np.arange(n_genes) == rng.choice(n_genes, p=gaps / gaps.sum())
        scores = np.c_[scores, log_likelihoods(1.0 * seed[:, None])]
    for _ in range(_ITERATIONS):
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        weights = weights / weights.sum(axis=1, keepdims=True) + 1e-12
        scores = log_likelihoods(weights) + np.log(weights.mean(axis=0))
    return logsumexp(scores, axis=1).sum(), scores.argmax(axis=1)
