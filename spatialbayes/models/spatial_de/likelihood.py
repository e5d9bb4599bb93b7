"""Choose, for each length scale, the cheapest accurate way to its likelihood."""

import numpy as np
from scipy.spatial.distance import pdist

from ..._runtime.threads import run_tasks
from ...vecchia import Kernel
from ...vecchia.geometry.maximin import maximin_with_gaps
from .binned import BinnedFit, binned_fit
from .multiresolution import Pyramid
from .spectral import SpectralFit, exact_fit, low_rank_fit

ScaleFit = SpectralFit | BinnedFit

#: Long length scales share one level of at most this many bins, so that they compete fairly.
_SHARED_BINS = 4096
#: Anchors of a low-rank kernel: their distance in length scales, and their least and most.
_ANCHOR_GAP, _FEWEST_ANCHORS, _MOST_ANCHORS = 0.6, 64, 450


def automatic_scales(spacing: float, diameter: float, n_locations: int) -> np.ndarray:
    """Return a geometric grid of ratio two, from the spacing to the diameter.

    With many locations the grid, not the noise, would limit the estimates, so the longer scales,
    which are cheap, come in half steps.
    """
    last = max(0, np.floor(np.log2(diameter / spacing) + 0.03))
    halves = np.arange(2.5, last - 1 if n_locations > 10_000 else 0)
    return spacing * 2 ** np.sort(np.r_[np.arange(last + 1), halves])


def published_scales(
    sections: list[np.ndarray], pyramids: list[Pyramid], *, exact: bool
) -> np.ndarray:
    """Return SpatialDE's grid: ten values from half the shortest to twice the longest distance."""
    spacing = min(pyramid.spacing for pyramid in pyramids)
    shortest, longest = spacing, max(pyramid.diameter for pyramid in pyramids)
    if exact:
        distances = np.concatenate([pdist(coords) for coords in sections])
        shortest, longest = distances[distances > 0].min(), distances.max()
    # A near tie would spend most of the grid on scales that no other pair can see.
    return np.geomspace((shortest if shortest > spacing / 49.5 else spacing) / 2, 2 * longest, 10)


def exact_fits(
    coords: np.ndarray, length_scales: np.ndarray, signals: np.ndarray, n_jobs: int | None
) -> list[ScaleFit]:
    """Decompose the full kernel at every length scale."""
    return run_tasks(
        lambda scale: exact_fit(Kernel("squared_exponential", scale)(coords), signals),
        list(length_scales),
        n_jobs=n_jobs,
    )


def multiscale_fits(
    pyramid: Pyramid, length_scales: np.ndarray, signals: np.ndarray, n_jobs: int | None
) -> list[ScaleFit]:
    """Use Vecchia on bins half a length scale wide, until the kernel is of low rank."""
    levels = pyramid.levels
    shared = next(depth for depth, level in enumerate(levels) if level.size <= _SHARED_BINS)
    bins = levels[shared].bins
    order, gaps = maximin_with_gaps(bins.centers)

    def fit(length_scale: float) -> ScaleFit:
        kernel = Kernel("squared_exponential", length_scale)
        depth = sum(level.width < 0.68 * length_scale for level in levels) - 1
        n_anchors = int(np.sum(gaps > _ANCHOR_GAP * length_scale * 1.0001))
        if depth < shared or n_anchors > _MOST_ANCHORS:
            return binned_fit(depth, levels[depth], kernel, signals, n_jobs)
        anchors = bins.centers[order[: max(n_anchors, _FEWEST_ANCHORS)]]
        return low_rank_fit(shared, bins, anchors, kernel, signals)

    return run_tasks(fit, list(length_scales / pyramid.step), n_jobs=n_jobs)
