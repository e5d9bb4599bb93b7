"""Tell general, linear and periodic patterns apart by BIC.

Periodic kernels reach across the whole tissue, so Vecchia's approximation does not suit them. Large
sections are seen through a few views of dense size instead: the whole, pooled, and ever smaller
central patches in more detail. Each gene is judged in the view that shows most of it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from ..._runtime.threads import run_tasks, spans
from ...vecchia import Kernel
from ...vecchia.geometry.binning import equal_groups
from ...vecchia.geometry.coordinates import bounding_box, extent, geometric_grid, snap
from .profile import log_signal_grid, maximize
from .spectral import SpectralFit, exact_fit, feature_fit, pivoted_fit

CLASSES = ("general", "linear", "periodic")
_PARAMETERS = np.array([4, 3, 4])
_SIGNALS = np.exp(log_signal_grid(10, 3))
#: Groups of a section in a view, on a line and otherwise, and of all sections.
_ON_A_LINE, _IN_A_SECTION, _IN_ALL, _FEWEST = 400, 1000, 5000, 100
#: Frequencies, in cycles along the diagonal: the least that repeats, and the step.
_FEWEST_CYCLES, _CYCLE_STEP = 1.75, 0.3
#: The shortest period, in distances between groups.
_SHORTEST_PERIOD = 2.5
#: A smooth kernel whose rows sum to this has a rank well below its size.
_LOW_RANK_REACH = 30
#: So many genes' rotated values stay in the cache.
_GENES_AT_ONCE = 512


class View(NamedTuple):
    """Groups of locations."""

    averaging: sparse.csr_array
    centers: np.ndarray
    sections: list[slice]


class _Centered(NamedTuple):
    values: np.ndarray
    squares: np.ndarray
    varies: np.ndarray


class Classes(NamedTuple):
    """Two arrays of shape (n_genes, len(CLASSES)), and the best period, (n_genes,)."""

    llr: np.ndarray
    probabilities: np.ndarray
    period: np.ndarray


def build_views(coords: np.ndarray, sections: list[slice]) -> list[View]:
    """Return the whole tissue and, if that had to be pooled, patches of its largest section."""
    coords = coords[:, bounding_box(coords)[1] > 0]
    dimensions = coords.shape[1]
    most = _ON_A_LINE if dimensions == 1 else _IN_A_SECTION

    def view(parts: list[np.ndarray], count: int) -> View:
        groups = [equal_groups(coords[rows], [slice(0, len(rows))], count) for rows in parts]
        rows, ends = np.concatenate(parts), np.cumsum([0] + [len(g.centers) for g in groups])
        chosen = sparse.eye_array(len(coords), format="csr")[rows]
        averaging = sparse.block_diag([g.averaging for g in groups], format="csr") @ chosen
        return View(averaging, averaging @ coords, list(map(slice, ends[:-1], ends[1:])))

    parts = [np.arange(section.start, section.stop) for section in sections]
    count = int(np.clip(_IN_ALL // len(parts), _FEWEST, most))
    views, patch = [view(parts, count)], max(parts, key=len)
    points = snap(coords[patch])[0]
    middle = points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()]
    patch = patch[np.argsort(np.abs(points - middle).max(axis=1), kind="stable")]
    while len(patch) > 2 * count:
        patch, count = patch[: max(most, len(patch) // 6)], most
        if np.ptp(coords[patch], axis=0).any():
            views.append(view([np.sort(patch)], count))
    return views


def _periods(view: View) -> np.ndarray:
    diameter = extent(view.centers, view.sections)[1]
    rows = max(view.sections, key=lambda rows: rows.stop - rows.start)
    # Far fewer positions than locations, as in a time course with replicates, limit the detail.
    positions = np.unique(snap(view.centers[rows])[0], axis=0)
    along = (len(positions) - 1) ** (1 / positions.shape[1]) * np.sqrt(positions.shape[1])
    most = max(along / _SHORTEST_PERIOD, _FEWEST_CYCLES + 2.5 * _CYCLE_STEP)
    return diameter / np.arange(_FEWEST_CYCLES, most, _CYCLE_STEP)


def kernel_matrix(coords: np.ndarray, name: str, length: float, *, published: bool) -> np.ndarray:
    """Return a class's kernel. The published ones are indefinite, or depend on the origin."""
    if name == "general":
        return Kernel("squared_exponential", length)(coords)
    if name == "periodic" and published:
        return np.cos(2 * np.pi * cdist(coords, coords) / length)
    if name == "periodic":
        return Kernel("periodic", length)(coords)
    inner = Kernel("linear")(coords if published else coords - coords.mean(axis=0))
    return inner / (inner.max() or 1.0)


def plane_waves(coords: np.ndarray, period: float) -> np.ndarray:
    """Return features whose inner products are the periodic kernel, on a line or in the plane.

    J₀ is the mean of cosines over all directions. Taken over m of them, its error is 2·J₂ₘ, which
    vanishes quickly once 2m exceeds the largest phase.
    """
    phases = (coords - coords.mean(axis=0)) * (2 * np.pi / period)
    if coords.shape[1] == 2:
        largest = np.linalg.norm(np.ptp(phases, axis=0))
        angles = np.linspace(0, np.pi, int(largest / 2 + 4 * largest ** (1 / 3)) + 4, False)
        phases = phases @ np.array([np.cos(angles), np.sin(angles)])
    return np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(phases.shape[1])


def _kernel_fit(coords: np.ndarray, name: str, length: float, published: bool) -> SpectralFit:
    if name == "periodic" and not published and coords.shape[1] < 3:
        waves = plane_waves(coords, length)
        if waves.shape[1] < len(waves):
            return feature_fit(None, waves, np.ones(len(waves)), _SIGNALS)
    matrix = kernel_matrix(coords, name, length, published=published)
    is_local = name == "general" and np.median(matrix.sum(axis=0)) < _LOW_RANK_REACH
    return (exact_fit if published or is_local else pivoted_fit)(matrix, _SIGNALS)


def _centered(values: np.ndarray) -> _Centered:
    centered = values - values.mean(axis=0)
    squares = np.sum(centered**2, axis=0)
    varies = squares > 1e-20 * np.sum(values**2, axis=0)
    return _Centered(centered, np.where(varies, squares, 1), varies)


def _peak(
    view: View, values: list[_Centered], published: bool, task: tuple[str, float]
) -> np.ndarray:
    """Return each gene's best log likelihood ratio under one kernel."""
    ratios = np.zeros((len(_SIGNALS), len(values[0].squares)))
    for rows, (centered, squares, varies) in zip(view.sections, values, strict=True):
        fit = _kernel_fit(view.centers[rows], *task, published)
        for genes in spans(len(squares), _GENES_AT_ONCE):
            section_ratios = fit.log_ratios(centered[:, genes], squares[genes], len(centered))
            ratios[:, genes] += varies[genes] * section_ratios
    return np.maximum(maximize(ratios)[0], 0)


def _between(periods: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Place each gene's frequency by a parabola through the best and the two beside it."""
    best, genes = peaks.argmax(axis=0), np.arange(peaks.shape[1])
    inner = best.clip(1, len(periods) - 2)
    below, top, above = (peaks[inner + shift, genes] for shift in (-1, 0, 1))
    shift = (above - below) / np.maximum(2 * (2 * top - above - below), 1e-9) * (inner == best)
    return 1 / np.interp(best + shift, np.arange(len(periods)), 1 / periods)


def _classify_view(
    view: View, values: np.ndarray, grid: np.ndarray | None, whole: bool, n_jobs: int | None
) -> Classes:
    scales = periods = grid
    if scales is None or periods is None:
        scales = geometric_grid(view.centers, view.sections, shortest=0.5, per_octave=2)
        periods = _periods(view)
    tasks = (
        [("general", s) for s in scales] + [("linear", 1.0)] + [("periodic", p) for p in periods]
    )
    work = partial(
        _peak, view, [_centered(values[rows]) for rows in view.sections], grid is not None
    )
    peaks = np.array(run_tasks(work, tasks, n_jobs=n_jobs, label="Comparing kernels"))
    general, linear, periodic = np.split(peaks, [len(scales), len(scales) + 1])
    # Any pattern may look linear in a small patch.
    llr = np.c_[general.max(axis=0), linear[0] * whole, periodic.max(axis=0)]
    weights = llr - _PARAMETERS / 2 * np.log(len(values)) - np.array([0, 0 if whole else np.inf, 0])
    if grid is None:
        # BIC counts a period as one parameter, though far more periods than scales are searched.
        multiplicity = [
            p.max(axis=0) - logsumexp(p, axis=0, b=1 / len(p)) for p in (general, periodic)
        ]
        weights[:, 2] -= np.maximum(multiplicity[1] - multiplicity[0], 0)
    period = _between(periods, periodic) if grid is None else periods[periodic.argmax(axis=0)]
    return Classes(llr, softmax(weights, axis=1), period)


def classify(
    views: list[View], values: np.ndarray, published_grid: np.ndarray | None, n_jobs: int | None
) -> Classes:
    """Classify genes, given their (n_groups, n_genes) values in all views, one below the other.

    With a grid, it serves as both length scales and periods, for the published kernels.
    """
    parts = np.split(values, np.cumsum([len(view.centers) for view in views])[:-1])
    by_view = [
        _classify_view(view, part, published_grid, index == 0, n_jobs)
        for index, (view, part) in enumerate(zip(views, parts, strict=True))
    ]
    best = np.argmax([classes.llr.max(axis=1) for classes in by_view], axis=0)
    return Classes(
        *(np.array(part)[best, np.arange(len(best))] for part in zip(*by_view, strict=True))
    )
