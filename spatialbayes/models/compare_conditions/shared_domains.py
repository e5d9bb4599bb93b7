"""Domains that most replicates have, for cohorts in which each patient looks unlike the others.

A section is seen only against its own mean and at a common depth, so neither a change everywhere
nor deeper sequencing can move a label.
"""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..._stats.kmeans import kmeans
from ...vecchia.geometry.knn import knn_weights
from .estimates import ratio

_NEIGHBORS, _DISPERSION, _LARGEST_RESIDUAL = 8, 0.1, 4
#: A component counts if it has this share of the first one's spatial variance.
_LEAST_STRENGTH, _MOST_COMPONENTS = 0.2, 6
#: A domain is shared if so many of the replicates have this share of their locations in it.
_QUORUM, _PRESENT = 0.6, 0.01
#: Two shared domains must have the first share of an average replicate, and all the second.
_SUBSTANTIAL, _HELD = 0.05, 0.7
_STARTS, _POINTS_PER_REPLICATE = 10, 2000


def local_residuals(
    counts: sparse.csr_array, depth: np.ndarray, coords: np.ndarray, common_depth: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a section's Pearson residuals at the common depth, and their means over neighbours."""
    share, counts = min(1.0, float(ratio(common_depth, depth.mean()))), counts.copy()
    counts.data = np.random.default_rng(seed).binomial(np.rint(counts.data).astype(int), share)
    values = counts.toarray().astype(np.float32)
    means = np.outer(depth, ratio(values.sum(axis=0), depth.sum())).astype(np.float32)
    values = (values - means) / np.sqrt(means + _DISPERSION * means**2 + 1e-9)
    values = np.clip(values, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    values -= values.mean(axis=0)
    return values, knn_weights(coords, [slice(0, len(coords))], _NEIGHBORS) @ values


def shared_directions(covariances: list[np.ndarray], replicates: np.ndarray) -> np.ndarray:
    """Return the genes' leading directions of covariance between neighbours, each by its weight.

    Every replicate counts alike, whatever its size and contrast.
    """
    pooled = np.zeros(covariances[0].shape)
    for replicate in np.unique(replicates):
        covariance = sum(
            covariances[k] + covariances[k].T for k in np.flatnonzero(replicates == replicate)
        )
        pooled += ratio(covariance, np.linalg.eigvalsh(covariance)[-1])
    spectrum, vectors = np.linalg.eigh(pooled)
    strengths = ratio(spectrum[::-1][:_MOST_COMPONENTS], spectrum[-1], 1)
    count = np.sum(strengths >= _LEAST_STRENGTH)
    return vectors[:, ::-1][:, :count] * np.sqrt(strengths[:count])


def _shared_shares(labels: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Return each replicate's share in each domain that most replicates have."""
    sizes = np.zeros((replicates.max() + 1, labels.max() + 1))
    np.add.at(sizes, (replicates, labels), 1)
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    return shares[:, np.mean(shares >= _PRESENT, axis=0) >= _QUORUM]


def are_shared(labels: np.ndarray, replicates: np.ndarray) -> bool:
    """Say whether several domains are common to the replicates, and hold much of nearly each."""
    shares = _shared_shares(labels, replicates)
    held = shares.sum(axis=1)
    several = np.sum(shares.mean(axis=0) >= _SUBSTANTIAL) > 1
    return bool(several and held.mean() >= _HELD and np.quantile(held, 0.1) >= _HELD / 2)


def cluster_scores(
    scores: np.ndarray, weights: np.ndarray, replicates: np.ndarray, count: int | None, seed: int
) -> np.ndarray:
    """Label the locations, from the largest domain; by default with as many as are all shared."""
    rng, points, sample = np.random.default_rng(seed), np.empty(scores.shape), []
    for replicate in range(replicates.max() + 1):
        rows = np.flatnonzero(replicates == replicate)
        points[rows] = ratio(scores[rows], scores[rows].std(axis=0)) * weights
        sample.append(points[rows[np.linspace(0, len(rows) - 1, _POINTS_PER_REPLICATE, dtype=int)]])
    even = np.vstack(sample)
    for size in [count] if count else range(scores.shape[1] + 1, 1, -1):
        tries = (kmeans(even, size, rng, 50)[0] for _ in range(_STARTS))
        centers = min(tries, key=lambda start: cdist(even, start, "sqeuclidean").min(axis=1).sum())
        labels = cdist(points, centers).argmin(axis=1)
        if _shared_shares(labels, replicates).shape[1] == size:
            break
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
