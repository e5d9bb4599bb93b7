"""Search for the grouping on pooled locations, and then fit it at full resolution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ..._runtime.threads import run_tasks
from ..._stats.kmeans import kmeans
from ..._stats.labels import largest_first
from ...vecchia import Kernel
from ...vecchia.geometry.binning import equal_groups
from ...vecchia.geometry.coordinates import extent, geometric_grid
from ...vecchia.latent.data import LatentFieldData
from ...vecchia.latent.solver import field_prior
from .em import State, iterate
from .smoothers import Sparse, Spectral, pooled_genes, spectral_space

_GROUPS, _FEWEST_GROUPS = 1000, 50
#: Steps at full resolution, times locations. In a large tissue the groups have settled the genes.
_FINAL_WORK = 400_000
_MOST_PATTERNS, _FIRST_GUESS = 12, 5
#: With many locations the ELBO would give every gene a pattern of its own. So chosen patterns
#: must correlate less than this, and each must hold this share of the genes, and two.
_MOST_ALIKE, _LEAST_SHARE = 0.8, 0.01


class Settings(NamedTuple):
    """The model's options; None is chosen from the data."""

    n_patterns: int | None
    length_scale: float | None
    kernel: Literal["matern", "squared_exponential"]
    #: Whether each gene has its own amplitude b, or all have one.
    amplitudes: bool
    n_starts: int
    #: Each gene's pattern, or -1, if the grouping is given and not searched for.
    labels: np.ndarray | None = None


@dataclass(frozen=True)
class Patterns:
    """The fit, with the most popular pattern first and none that no gene prefers."""

    #: (n_locations, n_patterns), in standard deviations of an average member.
    means: np.ndarray
    #: (n_genes, n_patterns).
    memberships: np.ndarray
    correlations: np.ndarray
    length_scale: float
    noise_variance: float
    elbo: float


def _first_state(labels: np.ndarray, count: int, settings: Settings) -> State:
    memberships = 1.0 * (labels[:, None] == np.arange(count))
    return State(memberships, np.full(memberships.shape, 0.5 if settings.amplitudes else 1.0), 0.8)


def _iterate(settings: Settings, space: Spectral | Sparse, state: State, most: int) -> State:
    regroup = settings.labels is None
    return iterate(space, state, most, amplitudes=settings.amplitudes, regroup=regroup)


def _best_start(
    space: Spectral, count: int, settings: Settings, seed: int, n_jobs: int | None
) -> State:
    """Start from k-means on the directions of the smoothed genes."""
    smooth = space.rotated * np.sqrt(space.spectrum / (space.spectrum + 3))[:, None]
    points = (smooth / (np.linalg.norm(smooth, axis=0) + 1e-300)).T

    def run(index: int) -> State:
        labels = kmeans(points, count, np.random.default_rng([seed, count, index]), 20)[1]
        return _iterate(settings, space, _first_state(labels, count, settings), 60)

    return max(run_tasks(run, range(settings.n_starts), n_jobs=n_jobs), key=lambda s: s.elbo)


def _distinct(state: State) -> bool:
    assert state.patterns is not None
    (n_genes, count), means = state.memberships.shape, state.patterns.means
    sizes = np.bincount(state.memberships.argmax(axis=1), minlength=count)
    units = means / (np.linalg.norm(means, axis=0) + 1e-300)
    alike = np.triu(units.T @ units, 1).max()
    return bool(alike < _MOST_ALIKE and sizes.min() >= max(2, _LEAST_SHARE * n_genes))


def _best_count(fit: Callable[[int], State], n_genes: int) -> State:
    best = fit(1)
    for count in range(2, min(_MOST_PATTERNS, n_genes // 2) + 1):
        state = fit(count)
        if state.elbo > best.elbo and _distinct(state):
            best = state
        elif count >= best.memberships.shape[1] + 2:
            break
    return best


def _search(
    problem: LatentFieldData, settings: Settings, seed: int, n_jobs: int | None
) -> tuple[State, float, bool]:
    """Return the best grouping and length scale, and whether locations were pooled to find them."""
    placed = np.flatnonzero(problem.observed)
    bounds = [np.searchsorted(placed, [rows.start, rows.stop]) for rows in problem.sections]
    sections = [slice(start, stop) for start, stop in bounds if stop > start]
    groups = equal_groups(problem.coords[placed], sections, _GROUPS, _FEWEST_GROUPS)
    values, given = pooled_genes(problem, groups), settings.length_scale
    scales = [given] if given else list(geometric_grid(groups.centers, groups.sections))
    spaces = run_tasks(
        lambda scale: spectral_space(values, groups, Kernel(settings.kernel, scale)),
        scales,
        n_jobs=n_jobs,
    )

    def best_scale(state: State) -> tuple[int, State]:
        refit = partial(_iterate, settings, state=state, most=10)
        states = run_tasks(refit, spaces, n_jobs=n_jobs)
        return max(enumerate(states), key=lambda pair: pair[1].elbo)

    def fit(count: int) -> State:
        return _best_start(spaces[index], count, settings, seed, n_jobs)

    index, n_genes = min(1, len(spaces) - 1), values.shape[1]
    if settings.labels is None:
        index = best_scale(fit(settings.n_patterns or min(_FIRST_GUESS, n_genes)))[0]
        state = fit(settings.n_patterns) if settings.n_patterns else _best_count(fit, n_genes)
    else:
        state = _first_state(settings.labels, settings.labels.max() + 1, settings)
    index, state = best_scale(state)
    return state, scales[index], len(groups.centers) < len(placed)


def fit_patterns(
    problem: LatentFieldData, settings: Settings, seed: int, n_jobs: int | None
) -> Patterns:
    """Fit the patterns."""
    state, scale, pooled = _search(problem, settings, seed, n_jobs)

    def refit(state: State, scale: float, steps: int) -> State:
        kernels = [Kernel(settings.kernel, scale)] * state.memberships.shape[1]
        prior = field_prior(problem.coords, problem.neighbors, kernels, n_jobs)
        return _iterate(settings, Sparse(problem, prior, n_jobs), state, steps)

    if pooled and settings.length_scale is None:
        # Single locations may show finer detail than their groups did.
        shortest = extent(problem.coords, problem.sections)[0]
        state = refit(state._replace(noise=0.9), scale, 1)
        elbo = refit(state, scale, 1).elbo
        while scale / 2 > shortest and (finer := refit(state, scale / 2, 1).elbo) > elbo:
            elbo, scale = finer, scale / 2
    state = refit(state, scale, int(np.clip(_FINAL_WORK // len(problem.observed), 2, 15)))
    assert state.patterns is not None
    grouped = state.memberships[state.memberships.any(axis=1)]
    kept = largest_first(grouped.argmax(axis=1))
    memberships, means = state.memberships[:, kept], state.patterns.means[:, kept]
    norms = np.sqrt(problem.n_observed * (problem.observed @ means.astype(float) ** 2) + 1e-300)
    return Patterns(
        means * np.average(state.amplitudes[:, kept], axis=0, weights=memberships),
        memberships / np.maximum(memberships.sum(axis=1, keepdims=True), 1e-300),
        state.patterns.products[:, kept] / norms,
        float(scale),
        state.noise,
        float(state.elbo),
    )
