"""The field's prior as the sampler holds it: f = V·a, with independent a ~ N(0, σ²).

Small sections are exact. In large ones the field is constant on bins, and independent between
tiles of bins, which keeps time and memory linear.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.threads import run_tasks
from ....vecchia.geometry.binning import equal_groups
from ..model import Priors, Tissue
from ..scales import SMALL_SECTION, binned_sections

_TILE_BINS = 512


class Layout(NamedTuple):
    """Where everything lies in flat arrays. Models are the nulls, then the length scales."""

    #: (n_models, n_locations): each location's bin.
    labels: np.ndarray
    #: The bounds of each model's tiles, and of its coefficients a.
    tile_bounds: np.ndarray
    rank_bounds: np.ndarray
    #: For each tile: its first bin, its bins, its rank, and where its Vᵀ starts.
    tiles: np.ndarray


class Basis(NamedTuple):
    """The layout, and each tile's V. The independent effect has no tiles: there f = a."""

    layout: Layout
    roots: list[np.ndarray]

    @property
    def size(self) -> int:
        """The number of values in all of V."""
        return sum(root.size for root in self.roots)


def kernel_root(matrix: np.ndarray, cut: float) -> np.ndarray:
    """Return V with VVᵀ = `matrix`, less the eigenvalues below `cut`."""
    spectrum, vectors = np.linalg.eigh(matrix)
    return vectors[:, spectrum > cut] * np.sqrt(spectrum[spectrum > cut])


def _tiles(tissue: Tissue, length_scale: float) -> tuple[np.ndarray, list[np.ndarray]]:
    labels, roots, start = np.empty(len(tissue.coords), np.int32), [], 0
    for rows, bins, kernel in binned_sections(tissue, length_scale, exact_if_small=True):
        small = len(bins.labels) <= SMALL_SECTION
        most, cut = (SMALL_SECTION, 1e-7) if small else (_TILE_BINS, 1e-3)
        count = -(-len(bins.counts) // most)
        tile_labels = equal_groups(bins.centers, [slice(0, len(bins.counts))], count).labels
        tiles = [np.flatnonzero(tile_labels == tile) for tile in range(count)]
        labels[rows] = start + np.argsort(np.concatenate(tiles))[bins.labels]
        roots += [kernel_root(kernel(bins.centers[tile]), cut) for tile in tiles]
        start += len(bins.counts)
    return labels, roots


def build_basis(tissue: Tissue, priors: Priors, n_jobs: int | None) -> Basis:
    """Decompose the kernel at every length scale."""
    n = len(tissue.coords)
    parts = run_tasks(
        lambda scale: _tiles(tissue, scale), list(tissue.length_scales), n_jobs=n_jobs
    )
    tiles, offset = [], 0
    for _, roots in parts:
        first = 0
        for root in roots:
            tiles.append((first, *root.shape, offset))
            first, offset = first + len(root), offset + root.size
    nulls = [0] * priors.null_without_effect + [n] * priors.null_independent
    layout = Layout(
        np.array([*(np.arange(n) for _ in nulls), *(labels for labels, _ in parts)], np.int32),
        np.cumsum([0, *(0 for _ in nulls), *(len(roots) for _, roots in parts)]),
        np.cumsum([0, *nulls, *(sum(r.shape[1] for r in roots) for _, roots in parts)]),
        np.array(tiles, np.int64),
    )
    return Basis(layout, [root for _, roots in parts for root in roots])
