"""Which locations each location is conditioned on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._compute.jit import compiled
from .._runtime.checks import check_count
from .._runtime.memory import check_memory
from .geometry.coordinates import as_points, snap
from .geometry.maximin import maximin_order
from .geometry.ordered_neighbors import nearest_earlier


@dataclass(frozen=True)
class NeighborGraph:
    """An order of the locations, and each one's earlier neighbours.

    Attributes
    ----------
    order
        Input rows, in conditioning order.
    neighbors
        For each position in that order, earlier positions: nearest first, padded with -1.
    """

    order: np.ndarray
    neighbors: np.ndarray

    def __post_init__(self) -> None:
        n = len(self.order)
        if not np.array_equal(np.bincount(self.order, minlength=n), np.ones(n)):
            raise ValueError("`order` must hold each row exactly once.")
        if self.neighbors.ndim != 2 or len(self.neighbors) != n:
            raise ValueError(f"`neighbors` needs {n} rows, but has shape {self.neighbors.shape}.")
        if (self.neighbors >= np.arange(n)[:, None]).any():
            raise ValueError("`neighbors` must hold earlier positions only, or -1.")


def neighbor_graph(
    coords: ArrayLike,
    n_neighbors: int = 15,
    *,
    sections: ArrayLike | None = None,
    order: ArrayLike | None = None,
    n_jobs: int | None = None,
) -> NeighborGraph:
    """Put locations in maximin order and find their nearest earlier neighbours.

    Coordinates are first rounded to 2⁻²⁸ of their extent, so that ties fall the same way in
    every unit.

    Parameters
    ----------
    coords
        Locations, of shape (n,) or (n, d) with d at most 3.
    n_neighbors
        Neighbours for each location.
    sections
        A label for each location. Sections are ordered one after another, and no neighbour
        lies in another section.
    order
        Rows in the order to use within each section, instead of the maximin order.
    n_jobs
        Threads; by default all that the process may use.
    """
    points = as_points(coords)
    check_count("n_neighbors", n_neighbors)
    job = f"A graph with `n_neighbors={n_neighbors}`"
    check_memory(8.0 * len(points) * n_neighbors, job, "Lower `n_neighbors`.")
    labels = np.zeros(len(points), np.int8) if sections is None else np.asarray(sections)
    if labels.shape != (len(points),):
        raise ValueError(f"`sections` needs {len(points)} labels, but has shape {labels.shape}.")
    given = np.arange(len(points)) if order is None else np.asarray(order)
    if not np.array_equal(np.sort(given), np.arange(len(points))):
        raise ValueError("`order` must hold each row exactly once.")
    by_section = given[np.argsort(labels[given], kind="stable")]
    starts = np.unique(labels[by_section], return_index=True)[1]
    orders, neighbors = [], []
    for start, rows in zip(starts, np.split(by_section, starts[1:]), strict=True):
        snapped = snap(points[rows])[0]
        ranking = maximin_order(snapped) if order is None else np.arange(len(rows))
        nearest = nearest_earlier(snapped[ranking], n_neighbors, n_jobs=n_jobs)
        nearest[nearest >= 0] += int(start)
        orders.append(rows[ranking])
        neighbors.append(nearest)
    return NeighborGraph(np.concatenate(orders), np.concatenate(neighbors))


def localized(graph: NeighborGraph, wanted: np.ndarray) -> NeighborGraph:
    """Renumber a graph to follow the rows `wanted` as closely as its conditioning allows.

    Every location keeps its neighbours, so the model is the same. Given a space-filling curve,
    they are then near in memory, which in maximin order they are not.
    """
    positions = np.empty(len(wanted), np.int64)
    _neighbors_first(graph.neighbors, np.argsort(graph.order)[wanted], positions)
    renumbered = np.append(np.argsort(positions), -1).astype(np.int32)
    return NeighborGraph(graph.order[positions], renumbered[graph.neighbors[positions]])


@compiled
def _neighbors_first(neighbors: np.ndarray, wanted: np.ndarray, result: np.ndarray) -> None:
    placed, path = np.zeros(len(wanted), np.bool_), np.empty(len(wanted), np.int64)
    count = 0
    for target in wanted:
        path[0], depth = target, int(not placed[target])
        while depth:
            current = path[depth - 1]
            for other in neighbors[current]:
                if other >= 0 and not placed[other]:
                    path[depth] = other
                    depth += 1
                    break
            else:
                placed[current], result[count] = True, current
                count += 1
                depth -= 1


def ranked_graph(
    coords: np.ndarray, sections: list[slice], n_neighbors: int, n_jobs: int | None
) -> tuple[NeighborGraph, np.ndarray]:
    """Return `with_ranks` of the graph of points whose order keeps neighbours together."""
    codes = np.repeat(np.arange(len(sections)), [rows.stop - rows.start for rows in sections])
    return with_ranks(neighbor_graph(coords, n_neighbors, sections=codes, n_jobs=n_jobs))


def with_ranks(graph: NeighborGraph) -> tuple[NeighborGraph, np.ndarray]:
    """Return the graph in a cache-friendly order, and each position's maximin rank."""
    ranks = section_ranks(graph)[np.argsort(graph.order)]
    graph = localized(graph, np.arange(len(ranks)))
    return graph, ranks[graph.order]


def section_ranks(graph: NeighborGraph) -> np.ndarray:
    """Return each position counted from its section's first, which has no neighbours."""
    positions = np.arange(len(graph.order))
    return positions - np.maximum.accumulate(positions * (graph.neighbors[:, 0] < 0))
