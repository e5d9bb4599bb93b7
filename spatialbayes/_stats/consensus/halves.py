"""The genes' loadings on their shared spatial components, in complementary halves of a tissue.

The splits are the rows of a Hadamard matrix over compact blocks (balanced repeated replication),
so no seed has a part in them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..._runtime.threads import run_tasks

N_BLOCKS = 32
_COMPONENTS, _FEWEST_COMPONENTS = 24, 10
_POWER_STEPS, _MOST_EXACT = 8, 150
#: The neighbours' weight, and how often they are added. Sparse genes need the second.
_SMOOTHERS = (0.25, 1), (1.0, 3)
_TRIAL_HALVES = 8
#: A component counts in full from this autocorrelation on, and scattered cell types do not count.
_SPATIAL = 0.02


class Components(NamedTuple):
    """Principal components of the genes, the strongest first."""

    spectrum: np.ndarray
    directions: np.ndarray
    #: The covariance of their standardised scores between neighbours.
    autocovariance: np.ndarray

    def loadings(self, n_components: int) -> np.ndarray:
        """Return the genes' loadings on the leading components."""
        rank = min(n_components, len(self.spectrum) - 1)
        excess = np.sqrt(np.maximum(self.spectrum[:rank] - self.spectrum[rank], 0))
        autocorrelations, rotation = np.linalg.eigh(self.autocovariance[:rank, :rank])
        weights = np.clip(
            autocorrelations / min(_SPATIAL, autocorrelations.max(initial=1e-9)), 0, 1
        )
        return (self.directions[:, :rank] * excess) @ (rotation * weights)


@dataclass(frozen=True)
class Halves:
    """The components of the whole tissue, and of halves of which each two in turn are disjoint."""

    whole: Components
    parts: list[Components]


def components_for(n_groups: int) -> int:
    """Return how many components it takes to tell this many groups apart."""
    return max(_FEWEST_COMPONENTS, n_groups + 2)


def split_tissue(
    values: np.ndarray, blocks: np.ndarray, neighbors: sparse.csr_array, n_jobs: int | None
) -> Halves:
    """Split centred values by their rows' `blocks`, with the smoothing that replicates best."""
    # A few bright cells would decide a sparse gene's covariances.
    values = _standardized(np.arcsinh(2 * _standardized(values))).astype(np.float32)
    links = neighbors.tocoo()
    inside = links.data * (blocks[links.row] == blocks[links.col])
    within = sparse.csr_array((inside, (links.row, links.col)), links.shape)
    signs = linalg.hadamard(N_BLOCKS)[1:, blocks % N_BLOCKS]
    masks = [side * row > 0 for row in signs for side in (1, -1)]

    def components_in(smoothed: np.ndarray, wanted: list[np.ndarray]) -> list[Components]:
        return run_tasks(
            lambda rows: _components(smoothed, values, within, rows), wanted, n_jobs=n_jobs
        )

    trials = []
    for weight, passes in _SMOOTHERS:
        smoothed = values
        for _ in range(passes):
            smoothed = smoothed + np.float32(weight) * (within @ smoothed)
        smoothed = _standardized(smoothed)
        trials.append((smoothed, components_in(smoothed, masks[-_TRIAL_HALVES:])))
    best, tried = max(trials, key=lambda trial: _agreement(trial[1]))
    whole, *parts = components_in(best, [np.ones(len(values), bool), *masks[:-_TRIAL_HALVES]])
    return Halves(whole, parts + tried)


def _standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-30)


def _components(
    smoothed: np.ndarray, values: np.ndarray, neighbors: sparse.csr_array, rows: np.ndarray
) -> Components:
    part, q = smoothed[rows], smoothed.shape[1]
    gram = np.dot(part.T, part)
    gram /= np.float32(max(len(part), 1))
    if q <= _MOST_EXACT:
        basis = np.eye(q, dtype=np.float32)
    else:
        # Starting from the whole tissue's components would lend its noise to both halves.
        basis = np.random.default_rng(0).standard_normal((q, _COMPONENTS + 8), np.float32)
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(np.dot(gram, basis))[0]
    spectrum, vectors = np.linalg.eigh(np.dot(basis.T, np.dot(gram, basis)).astype(np.float64))
    directions = (basis @ vectors)[:, ::-1][:, :_COMPONENTS]
    scores = np.dot(values, directions.astype(np.float32)) * rows[:, None]
    scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-30)
    # With few genes all components count, against a last one of nothing.
    spectrum = np.r_[spectrum[::-1][:_COMPONENTS], np.zeros(int(q <= _COMPONENTS))]
    return Components(spectrum, directions, np.dot(scores.T, neighbors @ scores).astype(np.float64))


def _agreement(parts: list[Components]) -> float:
    """Return the mean correlation, between complementary halves, of the genes' similarities."""
    loadings = [part.loadings(_FEWEST_COMPONENTS) for part in parts]
    units = [own / np.maximum(np.linalg.norm(own, axis=1), 1e-30)[:, None] for own in loadings]

    def product(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.sum((a.T @ b) ** 2) - len(a))  # without each gene's likeness to itself

    pairs = zip(units[::2], units[1::2], strict=True)
    return float(
        np.mean(
            [product(a, b) / (abs(product(a, a) * product(b, b)) ** 0.5 or 1) for a, b in pairs]
        )
    )
