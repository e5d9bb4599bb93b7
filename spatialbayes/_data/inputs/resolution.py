"""Whether locations hold too few molecules, and how wide bins would have to be."""

import numpy as np

from ...vecchia import bin_locations
from ...vecchia.geometry.coordinates import bounding_box, typical_spacing
from .locations import Locations
from .matrix import Matrix

#: Data are too sparse below the first median total, and bins are proposed for the second.
_FEWEST_COUNTS, _ENOUGH_COUNTS = 10, 100
#: A few genes have a low total at any resolution, and a few locations cannot be binned.
_FEWEST_GENES, _FEWEST_LOCATIONS, _FEWEST_BINS = 200, 2000, 200
_MOST_SAMPLED = 100_000


def sparsity_hint(matrix: Matrix, locations: Locations) -> str:
    """Return advice if the counts are too sparse at their resolution, and else nothing."""
    n_genes = np.count_nonzero(matrix.gene_totals[matrix.counted])
    if not matrix.is_whole or n_genes < _FEWEST_GENES or len(locations) < _FEWEST_LOCATIONS:
        return ""
    totals = matrix.location_totals()[locations.rows]
    if not totals.any() or (typical := np.median(totals[totals > 0])) >= _FEWEST_COUNTS:
        return ""
    # Locations lie along a space-filling curve, so a run of them is a compact patch.
    section = max(locations.sections, key=lambda rows: totals[rows].sum())
    start = max(section.start, (section.start + section.stop - _MOST_SAMPLED) // 2)
    patch = slice(start, min(start + _MOST_SAMPLED, section.stop))
    size = _bin_size(locations.coords[patch], totals[patch])
    return (
        f"A typical location has a total count of only {typical:g}. Factors, domains and networks "
        "need more, and the test for spatial genes leaves out empty locations. Pool them first, "
        f"as with `sb.pp.bin_counts(adata, {size:g})`."
        if size
        else ""
    )


def _bin_size(coords: np.ndarray, totals: np.ndarray) -> float:
    """Return the least round width that gives enough counts, or zero if there is none."""
    if not bounding_box(coords)[1].any() or not totals.any():
        return 0
    least, chosen = 1.9 * typical_spacing(coords), 0.0
    sizes = np.outer(10.0 ** (np.floor(np.log10(least)) + np.arange(4)), [1, 2, 5]).ravel()
    for size in sizes[sizes > least]:
        sums = np.bincount(bin_locations(coords, size).labels, totals)
        if np.count_nonzero(sums) < _FEWEST_BINS:
            break
        chosen = size
        if np.median(sums[sums > 0]) >= _ENOUGH_COUNTS:
            break
    return chosen
