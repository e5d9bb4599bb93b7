"""The Vecchia graph of an AnnData: stored, and reused while it still fits."""

from hashlib import blake2b
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..vecchia import NeighborGraph, neighbor_graph
from ..vecchia._conjugate import section_ranks
from ..vecchia._graph import localized
from .locations import Locations, read_coordinates, read_sections
from .slots import record

KEY, ORDER, DISTANCES = "vecchia_neighbors", "vecchia_order", "vecchia_distances"
#: Stands for a distance of zero, which sparse formats are free to drop.
_TOUCHING = 1e-30


def _fingerprint(*arrays: np.ndarray) -> str:
    digest = blake2b(digest_size=16)
    for array in arrays:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def graph_slots(
    adata: AnnData, n_neighbors: int, spatial_key: str, library_key: str | None, n_jobs: int | None
) -> dict[str, dict[str, Any]]:
    """Build the graph, and lay it out for `write_slots`."""
    coords, codes = read_coordinates(adata, spatial_key), read_sections(adata, library_key)[0]
    graph = neighbor_graph(coords, n_neighbors, sections=codes, n_jobs=n_jobs)
    positions, slots = np.nonzero(graph.neighbors >= 0)
    rows, columns = graph.order[positions], graph.order[graph.neighbors[positions, slots]]
    lengths = np.maximum(np.linalg.norm(coords[rows] - coords[columns], axis=1), _TOUCHING)
    ranks = np.argsort(graph.order)
    params = {"n_neighbors": n_neighbors, "spatial_key": spatial_key, "library_key": library_key}
    fingerprint = _fingerprint(coords, codes, ranks)
    return {
        "obs": {ORDER: ranks},
        "obsp": {DISTANCES: sparse.csr_matrix((lengths, (rows, columns)), (len(coords),) * 2)},
        "uns": {KEY: record(adata, "pp.vecchia_neighbors", params, fingerprint=fingerprint)},
    }


def read_graph(
    adata: AnnData, n_neighbors: int, spatial_key: str, library_key: str | None, n_jobs: int | None
) -> NeighborGraph:
    """Return the graph over all rows of `obs`, from the stored order if that still fits.

    The order is the slow part. Neighbours are found again, which is about as quick as decoding
    them, and serves any `n_neighbors`.
    """
    coords, codes = read_coordinates(adata, spatial_key), read_sections(adata, library_key)[0]
    order = None
    if ORDER in adata.obs:
        ranks = adata.obs[ORDER].to_numpy()
        if adata.uns.get(KEY, {}).get("fingerprint") == _fingerprint(coords, codes, ranks):
            order = np.argsort(ranks)
    return neighbor_graph(coords, n_neighbors, sections=codes, order=order, n_jobs=n_jobs)


def location_graph(
    adata: AnnData,
    locations: Locations,
    n_neighbors: int,
    spatial_key: str,
    library_key: str | None,
    n_jobs: int | None,
) -> tuple[NeighborGraph, np.ndarray]:
    """Return a cache-friendly graph over the positions of `locations`, and its maximin ranks."""
    if len(locations) < adata.n_obs:
        return ranked_graph(locations.coords, locations.sections, n_neighbors, n_jobs)
    graph = read_graph(adata, n_neighbors, spatial_key, library_key, n_jobs)
    return _with_ranks(NeighborGraph(np.argsort(locations.rows)[graph.order], graph.neighbors))


def ranked_graph(
    coords: np.ndarray, sections: list[slice], n_neighbors: int, n_jobs: int | None
) -> tuple[NeighborGraph, np.ndarray]:
    """Like `location_graph`, for any points whose order keeps neighbours together."""
    codes = np.repeat(np.arange(len(sections)), [rows.stop - rows.start for rows in sections])
    return _with_ranks(neighbor_graph(coords, n_neighbors, sections=codes, n_jobs=n_jobs))


def _with_ranks(graph: NeighborGraph) -> tuple[NeighborGraph, np.ndarray]:
    ranks = section_ranks(graph)[np.argsort(graph.order)]
    graph = localized(graph, np.arange(len(ranks)))
    return graph, ranks[graph.order]
