"""Whether groups of locations lie among each other, judged from a few compact patches."""

from dataclasses import dataclass

import numpy as np

from .coordinates import bounding_box
from .knn import nearest_others

_N_PATCHES, _PATCH_SIZE, _N_NEIGHBORS = 24, 250, 8
#: Groups overlap if this share of all locations, or of one group's, lies within another group.
_SHARE_OF_ALL, _SHARE_OF_GROUP = 0.1, 0.4


@dataclass(frozen=True)
class Patches:
    """Some locations, and each one's nearest neighbours among them in its section."""

    positions: np.ndarray
    neighbors: np.ndarray
    distances: np.ndarray

    def collide(self, labels: np.ndarray) -> bool:
        """Say whether groups come far closer to each other than any two of one group do.

        Cells of one tissue take up room whatever their labels; those of two samples do not.
        """
        same = labels[self.neighbors] == labels[:, None]
        if same.sum() < 100:
            return False
        room = np.quantile(self.distances[same], 0.01)
        close = self.distances <= 0.55 * room
        # Without an overlay, the closest pairs are of one group as often as all pairs, or more.
        expected = close.sum() / 2 * same.mean()
        observed = np.sum(close & same) / 2
        return bool(room > 0 and expected >= 10 and observed < expected / 5)

    def overlap(self, coords: np.ndarray, labels: np.ndarray, sections: np.ndarray) -> bool:
        """Say whether many locations lie inside another group, and not merely at its border."""
        groups = np.unique(labels * (sections[-1] + 1) + sections, return_inverse=True)[1]
        home = groups[self.positions]
        other = home[self.neighbors[:, 0]]
        if np.array_equal(home, other):
            return False
        coords = coords[:, bounding_box(coords)[1] > 0]
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
        spacing, inside = np.median(self.distances[:, 0]), np.zeros(len(home), bool)
        for group in np.unique(other[other != home]):
            points = coords[members[group]]
            # The planes of a volume and the rows of a grid are thin, and interleave rightly.
            if len(points) < 6 or np.linalg.eigvalsh(np.cov(points.T))[0] <= (spacing / 2) ** 2:
                continue
            visitors = np.flatnonzero((other == group) & (home != group))
            places = coords[self.positions[visitors]]
            inside[visitors] = ((places > points.min(0)) & (places < points.max(0))).all(axis=1)
        sizes = np.bincount(home)
        shares = np.bincount(home, inside) / np.maximum(sizes, 1)
        return bool(inside.mean() > _SHARE_OF_ALL or (shares[sizes >= 50] > _SHARE_OF_GROUP).any())


def sample_patches(coords: np.ndarray, sections: list[slice]) -> Patches | None:
    """Sample points that are sorted along a space-filling curve; None for points on a line."""
    size = min(len(coords), _PATCH_SIZE)
    starts = np.linspace(0, len(coords) - size, _N_PATCHES).astype(int)
    positions = np.unique(starts[:, None] + np.arange(size))
    if np.count_nonzero(bounding_box(coords[positions])[1]) < 2:
        return None
    parts, count = [], 0
    for section in sections:
        sampled = positions[slice(*np.searchsorted(positions, [section.start, section.stop]))]
        if len(sampled) > 2 * _N_NEIGHBORS:
            distances, nearest = nearest_others(coords[sampled], _N_NEIGHBORS)
            parts.append((sampled, count + nearest, distances))
            count += len(sampled)
    return Patches(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
