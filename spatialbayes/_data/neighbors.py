"""The Vecchia graph of an AnnData: stored, and reused while it still fits."""

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._compute.digests import stamp
from ..vecchia import NeighborGraph, neighbor_graph
from ..vecchia.graph import ranked_graph, with_ranks
from .inputs.expression import Expression
from .inputs.locations import read_coordinates, read_sections
from .results.write import Slots, record
from .reuse import reused
from .study.geometry import Geometry

KEY, ORDER, DISTANCES = "vecchia_neighbors", "vecchia_order", "vecchia_distances"
#: Stands for a distance of zero, which sparse formats are free to drop.
_TOUCHING = 1e-30


def _tissue_points(
    adata: AnnData, spatial_key: str, library_key: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows on the tissue, their coordinates and their sections."""
    coords, codes = read_coordinates(adata, spatial_key), read_sections(adata, library_key)[0]
    rows = np.flatnonzero(codes >= 0)
    return rows, coords[rows], codes[rows]


def graph_slots(adata: AnnData, n_neighbors: int, geometry: Geometry, n_jobs: int | None) -> Slots:
    """Build the graph, and lay it out for `write_slots`."""
    tissue, coords, codes = _tissue_points(adata, geometry.spatial_key, geometry.library_key)
    graph = neighbor_graph(coords, n_neighbors, sections=codes, n_jobs=n_jobs)
    positions, slots = np.nonzero(graph.neighbors >= 0)
    rows, columns = graph.order[positions], graph.order[graph.neighbors[positions, slots]]
    lengths = np.maximum(np.linalg.norm(coords[rows] - coords[columns], axis=1), _TOUCHING)
    distances = sparse.csr_matrix((lengths, (tissue[rows], tissue[columns])), (adata.n_obs,) * 2)
    ranks = np.full(adata.n_obs, -1)
    ranks[tissue] = np.argsort(graph.order)
    params = {"n_neighbors": n_neighbors, **geometry.params}
    fingerprint = stamp(np.c_[coords, codes, ranks[tissue]])
    return {
        "obs": {ORDER: ranks},
        "obsp": {DISTANCES: distances},
        "uns": {KEY: record(adata, "pp.vecchia_neighbors", params, fingerprint=fingerprint)},
    }


def read_graph(
    adata: AnnData, n_neighbors: int, spatial_key: str, library_key: str | None, n_jobs: int | None
) -> NeighborGraph:
    """Return the graph over the tissue in the order of `obs`, from the stored order if that fits.

    The order is the slow part. Neighbours are found again, which is about as quick as decoding
    them, and serves any `n_neighbors`.
    """
    tissue, coords, codes = _tissue_points(adata, spatial_key, library_key)
    order = None
    if ORDER in adata.obs:
        ranks = adata.obs[ORDER].to_numpy()[tissue]
        if adata.uns.get(KEY, {}).get("fingerprint") == stamp(np.c_[coords, codes, ranks]):
            order = np.argsort(ranks)
    return reused(
        adata,
        ("graph", n_neighbors, spatial_key, library_key),
        lambda: neighbor_graph(coords, n_neighbors, sections=codes, order=order, n_jobs=n_jobs),
    )


def location_graph(
    adata: AnnData, expression: Expression, n_neighbors: int, n_jobs: int | None
) -> tuple[NeighborGraph, np.ndarray]:
    """Return a cache-friendly graph over the positions of the locations, and its maximin ranks."""
    locations, source = expression.locations, expression.source
    if len(locations) < expression.matrix.tissue.sum():
        return ranked_graph(locations.coords, locations.sections, n_neighbors, n_jobs)
    graph = read_graph(adata, n_neighbors, source.spatial_key, source.library_key, n_jobs)
    return with_ranks(NeighborGraph(np.argsort(locations.rows)[graph.order], graph.neighbors))
