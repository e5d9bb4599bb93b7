"""Exact nearest earlier neighbours."""

import numpy as np
from numpy.typing import ArrayLike

from ..._compute.jit import compiled
from ..._runtime.checks import check_count
from ..._runtime.threads import run_tasks, spans
from .coordinates import as_points
from .tree import LEFT, MAX_DEPTH, PARENT, START, STOP, box_distance, build_tree, point_distance

_LEAVES_PER_TASK = 512


def nearest_earlier(
    coords: ArrayLike, n_neighbors: int, *, n_jobs: int | None = None
) -> np.ndarray:
    """Find each location's nearest neighbours among the rows before it.

    Parameters
    ----------
    coords
        Locations, already in the order to condition in.
    n_neighbors
        Neighbours for each location.
    n_jobs
        Threads; by default all that the process may use.

    Returns
    -------
    Rows of `coords`, of shape (n, n_neighbors): nearest first, ties to the earlier row, and -1
    where there are too few.
    """
    check_count("n_neighbors", n_neighbors)
    tree = build_tree(as_points(coords))
    earliest = _earliest_rows(tree.rows, tree.nodes)
    leaves = np.flatnonzero(tree.nodes[:, LEFT] == 0)
    leaves = leaves[np.argsort(tree.nodes[leaves, START])]
    neighbors = np.empty((len(tree.rows), n_neighbors), np.int32)
    run_tasks(
        lambda span: _search(*tree, earliest, leaves[span], neighbors),
        spans(len(leaves), _LEAVES_PER_TASK),
        n_jobs=n_jobs,
    )
    return neighbors


@compiled
def _earliest_rows(rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    earliest = np.empty(len(nodes), np.int64)
    for node in range(len(nodes) - 1, -1, -1):
        left = nodes[node, LEFT]
        if left:
            earliest[node] = min(earliest[left], earliest[left + 1])
        else:
            earliest[node] = len(rows)
            for i in range(nodes[node, START], nodes[node, STOP]):
                earliest[node] = min(earliest[node], rows[i])
    return earliest


@compiled
def _search(
    rows: np.ndarray,
    points: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    earliest: np.ndarray,
    leaves: np.ndarray,
    neighbors: np.ndarray,
) -> None:
    m = neighbors.shape[1]
    # Slot 0 is a sentinel that ends the insertion.
    distances, nearest = np.full(m + 1, -1.0), np.zeros(m + 1, np.int64)
    stack = np.empty(MAX_DEPTH + 1, np.int64)
    one = np.uint64(1)
    for leaf in leaves:
        for query in range(nodes[leaf, START], nodes[leaf, STOP]):
            row, x, y, z = rows[query], points[0, query], points[1, query], points[2, query]
            count, bound, bound_row = 0, np.inf, row
            # Outwards from the query's own leaf, so that the bound is tight from the start.
            stack[0], size, searched = leaf, 1, leaf
            while size or searched:
                if size:
                    size -= 1
                    node = stack[size]
                else:
                    node = searched + 1 if searched & 1 else searched - 1
                    searched = nodes[searched, PARENT]
                if earliest[node] >= row:
                    continue
                distance = box_distance(boxes, node, x, y, z)
                if distance > bound or (distance == bound and earliest[node] > bound_row):
                    continue
                left = nodes[node, LEFT]
                if left:
                    right_first = box_distance(boxes, left + 1, x, y, z) < box_distance(
                        boxes, left, x, y, z
                    )
                    stack[size], stack[size + 1] = left + 1 - right_first, left + right_first
                    size += 2
                    continue
                for i in range(nodes[node, STOP] - 1, nodes[node, START] - 1, -1):
                    distance, other = point_distance(points, i, x, y, z), rows[np.uint64(i)]
                    if (distance > bound) | (other >= row):
                        continue
                    if distance == bound and other > bound_row:
                        continue
                    count = min(count + 1, m)
                    slot = np.uint64(count)
                    while distances[slot - one] > distance or (
                        distances[slot - one] == distance and nearest[slot - one] > other
                    ):
                        distances[slot], nearest[slot] = distances[slot - one], nearest[slot - one]
                        slot -= one
                    distances[slot], nearest[slot] = distance, other
                    if count == m:
                        bound, bound_row = float(distances[m]), nearest[m]
            for j in range(m):
                neighbors[row, j] = nearest[j + 1] if j < count else -1
