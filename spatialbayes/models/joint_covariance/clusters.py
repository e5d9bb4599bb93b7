"""k-means on the cells' profiles, or on each section's spectral embedding."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ..._runtime.threads import run_tasks
from ..._stats.kmeans import kmeans

_MOST_CLUSTERS, _STARTS, _MOST_POINTS = 12, 10, 10_000


class Clustering(NamedTuple):
    """For each section: labels, eigenvectors used, and the variance within 1, 2, … clusters."""

    labels: list[np.ndarray]
    n_eigenvectors: np.ndarray
    within: np.ndarray


def elbow(curve: np.ndarray) -> int:
    """Return the position at which a falling curve lies farthest below its chord."""
    return int(np.argmax(np.linspace(curve[0], curve[-1], len(curve)) - curve))


def _best_centers(points: np.ndarray, count: int, seed: int) -> np.ndarray:
    sample = points[:: -(-len(points) // _MOST_POINTS)]
    starts = (np.random.default_rng([seed, start]) for start in range(_STARTS))
    candidates = [kmeans(sample, min(count, len(sample)), rng, 50)[0] for rng in starts]
    return min(candidates, key=lambda centers: _share_within(sample, centers))


def _share_within(points: np.ndarray, centers: np.ndarray) -> float:
    sample = points[:: -(-len(points) // _MOST_POINTS)]
    squares = cdist(sample, centers, "sqeuclidean").min(axis=1)
    return float(squares.mean() / (sample.var(axis=0).sum() or 1))


def _choose_centers(
    parts: list[np.ndarray], n_clusters: int | None, seed: int, n_jobs: int | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each part's centres, and the share of its variance within 1, 2, … clusters."""
    most = max(_MOST_CLUSTERS, n_clusters or 0)
    tasks = [(part, count) for part in parts for count in range(1, most + 1)]
    solutions = run_tasks(lambda task: _best_centers(*task, seed), tasks, n_jobs=n_jobs)
    shares = [
        _share_within(task[0], centers) for task, centers in zip(tasks, solutions, strict=True)
    ]
    within = np.reshape(shares, (len(parts), most))
    n_clusters = n_clusters or max(2, elbow(within.mean(axis=0)) + 1)
    return solutions[n_clusters - 1 :: most], within


def cluster_profiles(
    embeddings: list[np.ndarray], n_clusters: int | None, seed: int, n_jobs: int | None
) -> Clustering:
    """Cluster all sections together, so that a label means the same in each."""
    (centers,), within = _choose_centers([np.vstack(embeddings)], n_clusters, seed, n_jobs)
    labels = [cdist(part, centers).argmin(axis=1) for part in embeddings]
    count = len(embeddings)
    return Clustering(labels, np.full(count, centers.shape[1]), np.repeat(within, count, axis=0))


def cluster_sections(
    embeddings: list[np.ndarray],
    eigenvalues: np.ndarray,
    profiles: np.ndarray,
    n_clusters: int | None,
    n_eigenvectors: int | None,
    seed: int,
    n_jobs: int | None,
) -> Clustering:
    """Cluster each section, and number its clusters like the most similar ones of the largest.

    `profiles` holds, for each section, the genes' covariance with each eigenvector.
    An embedding is (n_locations, n_eigenvectors), and a profile (n_eigenvectors, n_genes).
    """
    used = np.array([n_eigenvectors or max(2, elbow(-values)) for values in eigenvalues])
    points = [embedding[:, :count] for embedding, count in zip(embeddings, used, strict=True)]
    centers, within = _choose_centers(points, n_clusters, seed, n_jobs)
    expression = [c @ profile[: c.shape[1]] for c, profile in zip(centers, profiles, strict=True)]
    reference = expression[int(np.argmax([len(part) for part in points]))]
    labels = [
        linear_sum_assignment(cdist(means, reference))[1][cdist(part, center).argmin(axis=1)]
        for part, center, means in zip(points, centers, expression, strict=True)
    ]
    return Clustering(labels, used, within)
