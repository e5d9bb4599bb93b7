"""A section's patches and blocks, which are of the same size in spacings throughout a cohort."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...vecchia.geometry.binning import equal_groups
from ...vecchia.geometry.coordinates import snap, typical_spacing

N_BLOCKS = 16
_PATCH_SIZES, _PATCHES = (4, 32), 150
#: Far patches lie this share of a small section's radius apart, give or take the second share.
_FAR, _RING = 0.9, 0.2
_PARTNERS, _MOST_SHIFTS = 24, 2000


class Layout(NamedTuple):
    """What all sections share."""

    patch_size: int
    #: The distance between far patches, in spacings.
    far: float


class Neighborhoods(NamedTuple):
    """Compact patches of a few locations, and the blocks that they make up."""

    #: Each location's patch, and each patch's block.
    patches: np.ndarray
    blocks: np.ndarray
    #: The patches' centres, in spacings.
    centers: np.ndarray

    def far_pairs(self, far: float) -> sparse.csr_array:
        """Link patches about `far` apart: all such pairs, or an even sample in a large section."""
        count = len(self.centers)
        order = np.random.default_rng(0).permutation(count).astype(np.int32)
        shuffled, pairs = self.centers[order], [np.empty((2, 0), np.int32)]
        for shift in range(1, min((count + 1) // 2, _MOST_SHIFTS)):
            gaps = shuffled - np.roll(shuffled, shift, axis=0)
            lags = np.sqrt(np.einsum("ia,ia->i", gaps, gaps))
            first = np.flatnonzero(np.abs(lags - far) < _RING * far)
            pairs.append(order[np.array([first, first - shift])])
            if shift % 16 == 0 and sum(part.shape[1] for part in pairs) > _PARTNERS * count / 2:
                break
        ends = np.hstack(pairs)
        half = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
        return half + half.T


def in_spacings(coords: np.ndarray) -> np.ndarray:
    """Return coordinates free of their unit, which may differ between sections."""
    points = snap(coords)[0].astype(np.float64)
    distinct = np.unique(points, axis=0)
    return points / typical_spacing(distinct) if len(distinct) > 1 else points


def cohort_layout(sections: Sequence[np.ndarray]) -> Layout:
    """Choose scales that the smaller sections can show too, so that size decides nothing."""
    size = np.quantile([len(coords) for coords in sections], 0.2, method="lower")
    radii = [np.sqrt(in_spacings(coords).var(axis=0).sum()) for coords in sections]
    radius = np.quantile(radii, 0.2, method="lower")
    return Layout(int(np.clip(size // _PATCHES, *_PATCH_SIZES)), float(_FAR * radius))


def neighborhoods(coords: np.ndarray, layout: Layout) -> Neighborhoods:
    """Divide a section."""
    points = in_spacings(coords)
    patches = equal_groups(points, [slice(0, len(points))], len(points) // layout.patch_size)
    centers = patches.centers
    blocks = equal_groups(centers, [slice(0, len(centers))], N_BLOCKS)
    return Neighborhoods(patches.labels, blocks.labels, centers)


def summing(labels: np.ndarray, count: int | None = None) -> sparse.csr_array:
    """Return the matrix that sums rows by their label, of which -1 is none."""
    rows = np.flatnonzero(labels >= 0)
    shape = count or labels.max() + 1, len(labels)
    return sparse.csr_array((np.ones(len(rows)), (labels[rows], rows)), shape)
