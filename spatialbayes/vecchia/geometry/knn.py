"""A symmetric graph of nearest neighbours, for smoothing and for priors on labels."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .coordinates import snap


def nearest_others(
    points: np.ndarray, count: int, workers: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and rows of each point's nearest others, both (n_points, count)."""
    distances, rows = KDTree(points).query(points, np.arange(1, count + 2), workers=workers)
    # Among repeated positions a location need not find itself first, or at all.
    others = rows != np.arange(len(points))[:, None]
    others[others.all(axis=1), -1] = False
    shape = len(points), count
    return distances[others].reshape(shape), rows[others].reshape(shape)


def knn_weights(coords: np.ndarray, sections: list[slice], n_neighbors: int) -> sparse.csr_array:
    """Return weights between near locations of one section: zero diagonal, rows near sum one."""
    blocks = []
    for section in sections:
        points = snap(coords[section])[0]
        n, count = len(points), min(n_neighbors, len(points) - 1)
        nearest = nearest_others(points, count)[1].ravel()
        weights = np.full(n * count, 0.5 / max(count, 1), np.float32)
        half = sparse.csr_array((weights, nearest, np.arange(n + 1) * count), shape=(n, n))
        blocks.append(half + half.T)
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))
