"""Stationary covariances with a nugget, fitted at a sample of locations.

They centre each module's prior. With a prior centred on zero, a module must learn every coefficient
from its own few genes, and under a nugget that noise drowns the difference between modules.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline

from ..._runtime.threads import run_tasks, spans
from ...vecchia import Kernel
from ...vecchia.conditionals import whitening_weights

_TERMS, _CHUNK = 800, 16
_SHAPES = (Kernel("exponential"), Kernel("matern"), Kernel("squared_exponential"))
#: Logs of the ratio of spatial variance to nugget: a coarse grid, and a window for refining it.
_LOG_SIGNALS = np.array([-3.5, -2, -0.7, 0.5, 2, 4.5, 9, 15])
_NOISELESS = 4
_WINDOW = np.linspace(-2.1, 2.1, 8)


class Stationary(NamedTuple):
    """The covariance nugget·(signal·kernel + I)."""

    kernel: Kernel
    signal: float
    nugget: float


@dataclass(frozen=True)
class Sample:
    """Some locations, followed by their neighbours, and each gene's fit to a grid of kernels."""

    coords: np.ndarray
    neighbors: np.ndarray
    #: (n_locations, n_neighbors + 1, n_genes): the values that make each location's innovation.
    values: np.ndarray
    kernels: list[Kernel]
    #: (n_kernels, n_signals, n_genes) and (n_kernels, n_signals).
    squares: np.ndarray
    log_determinants: np.ndarray

    def weights(self, kernel: Kernel, log_signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the locations' whitening weights and the log determinant, for each signal."""
        noise, signals = np.ones(len(self.coords)), np.exp(log_signals)
        weights = whitening_weights(self.coords, self.neighbors, kernel, noise, signals, n_jobs=1)
        return weights, -2 * np.log(weights[:, -1]).sum(axis=0)

    def profile(self, squares: np.ndarray, log_determinants: np.ndarray) -> np.ndarray:
        """Return the log likelihood at the best nugget, up to a constant."""
        return -(len(self.neighbors) * np.log(squares + 1e-300) + log_determinants) / 2

    def innovations(self) -> np.ndarray:
        """Return the sampled locations' values, whitened by each gene's best point of the grid.

        Genes with next to no noise are left out: the grid is too coarse to whiten them.
        """
        fits = self.profile(self.squares, self.log_determinants[..., None])
        kernels, signals = np.divmod(fits.reshape(-1, fits.shape[2]).argmax(axis=0), fits.shape[1])
        innovations = np.empty((len(self.values), len(kernels)))
        for kernel in np.unique(kernels):
            weights, genes = self.weights(self.kernels[kernel], _LOG_SIGNALS)[0], kernels == kernel
            innovations[:, genes] = np.sum(
                weights[..., signals[genes]] * self.values[..., genes], axis=1
            )
        return innovations[:, _LOG_SIGNALS[signals] < _NOISELESS]

    def best_covariance(self, members: np.ndarray, *, thorough: bool) -> Stationary:
        """Maximise some genes' likelihood from the grid's best, or if `thorough` each shape's."""
        # The genes' mean square matters alone, so each trial costs no more than for one gene.
        parts = (self.values[rows][:, :, members] for rows in spans(len(self.values), _CHUNK))
        grams = np.concatenate([part @ part.mT for part in parts]) / members.sum()
        coarse = self.profile(self.squares @ members, self.log_determinants)
        starts: dict[str, tuple[Kernel, float]] = {}
        for k in np.argsort(-coarse.max(axis=1))[: None if thorough else 1]:
            kernel = self.kernels[k]
            starts.setdefault(kernel.name, (kernel, _LOG_SIGNALS[coarse[k].argmax()]))
        optima = [self._refined(*start, grams) for start in starts.values()]
        return max(optima, key=lambda pair: pair[0])[1]

    def _refined(
        self, start: Kernel, log_signal: float, grams: np.ndarray
    ) -> tuple[float, Stationary]:
        tried: list[tuple[float, Stationary]] = []

        def loss(log_length: float) -> float:
            kernel = replace(start, length_scale=start.length_scale * float(np.exp(log_length)))
            center = np.log(max(tried, key=lambda t: t[0])[1].signal) if tried else log_signal
            nodes = np.clip(center, -6, 17) + _WINDOW
            weights, determinants = self.weights(kernel, nodes)
            totals = np.maximum(np.einsum("ias,ias->s", weights, grams @ weights), 1e-300)
            curve = CubicSpline(nodes, np.c_[self.profile(totals, determinants), np.log(totals)])
            fine = np.linspace(nodes[0], nodes[-1], 200)
            values, log_totals = curve(fine).T
            at = values.argmax()
            nugget = np.exp(log_totals[at]) / len(self.neighbors)
            tried.append((values[at], Stationary(kernel, np.exp(fine[at]), nugget)))
            return -values[at]

        optimize.minimize_scalar(loss, bounds=(-1, 1), method="bounded", options={"xatol": 0.02})
        return max(tried, key=lambda pair: pair[0])


def take_sample(
    values: np.ndarray,
    coords: np.ndarray,
    neighbors: np.ndarray,
    length_scales: np.ndarray,
    n_jobs: int | None,
) -> Sample:
    """Choose the locations, and fit every gene to the grid."""
    terms = np.arange(0, len(coords), -(-len(coords) // _TERMS))
    near = neighbors[terms]
    rows = np.r_[terms, np.setdiff1d(near[near >= 0], terms)]
    local = np.full(len(coords) + 1, -1, np.int32)
    local[rows] = np.arange(len(rows))
    around = np.column_stack([near, terms])
    gathered = values[around] - values.mean()
    gathered[around < 0] = 0
    kernels = [replace(shape, length_scale=scale) for shape in _SHAPES for scale in length_scales]
    sample = Sample(coords[rows], local[near], gathered, kernels, np.empty(0), np.empty(0))

    def fit(kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        weights, determinants = sample.weights(kernel, _LOG_SIGNALS)
        parts = (weights[span].mT @ gathered[span] for span in spans(len(terms), _CHUNK))
        return np.sum([np.einsum("isg,isg->sg", part, part) for part in parts], 0), determinants

    squares, determinants = map(np.array, zip(*run_tasks(fit, kernels, n_jobs=n_jobs), strict=True))
    return replace(sample, squares=squares, log_determinants=determinants)
