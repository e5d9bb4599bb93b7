"""Stationary covariances with a nugget, fitted at a sample of locations.

They centre each module's prior. With a prior centred on zero, a module must learn every coefficient
from its own few genes, and under a nugget that noise drowns the difference between modules.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline

from ..._runtime.blocks import empty_block
from ..._runtime.tasks import run_tasks
from ...vecchia import Kernel
from ...vecchia._conditionals import whitening_weights
from ...vecchia._regressions import innovations

_TERMS = 800
_SHAPES = (Kernel("exponential"), Kernel("matern"), Kernel("squared_exponential"))
#: Logs of the ratio of spatial variance to nugget: a coarse grid, and a window for refining it.
_LOG_SIGNALS = np.array([-3.5, -2, -0.7, 0.5, 2, 4.5, 9, 15])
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
    block: np.ndarray
    kernels: list[Kernel]
    #: (kernels, signals, genes) and (kernels, signals).
    squares: np.ndarray
    log_determinants: np.ndarray

    def whitened(
        self, kernel: Kernel, log_signals: np.ndarray, block: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's sum of squared innovations, and the log determinant."""
        noise, signals = np.ones(len(self.coords)), np.exp(log_signals)
        weights = whitening_weights(self.coords, self.neighbors, kernel, noise, signals, n_jobs=1)
        out, squares = empty_block(len(weights), block.shape[1], np.float64), []
        for layer in np.ascontiguousarray(weights.transpose(2, 0, 1)):
            innovations(self.neighbors, layer, block, out)
            squares.append(np.einsum("ig,ig->g", out, out))
        return np.array(squares), -2 * np.log(weights[:, -1]).sum(axis=0)

    def profile(self, squares: np.ndarray, log_determinants: np.ndarray) -> np.ndarray:
        """Return the log likelihood at the best nugget, up to a constant."""
        return -(len(self.neighbors) * np.log(squares + 1e-300) + log_determinants) / 2

    def best_covariance(self, members: np.ndarray, *, thorough: bool) -> Stationary:
        """Maximise some genes' likelihood from the grid's best, or if `thorough` each shape's."""
        count = int(members.sum())
        block = empty_block(len(self.coords), count, np.float64)
        block[:, :count] = self.block[:, np.flatnonzero(members)]
        coarse = self.profile(self.squares @ members, self.log_determinants)
        starts: dict[str, tuple[Kernel, float]] = {}
        for k in np.argsort(-coarse.max(axis=1))[: None if thorough else 1]:
            kernel = self.kernels[k]
            starts.setdefault(kernel.name, (kernel, _LOG_SIGNALS[coarse[k].argmax()]))
        found = [self._refined(*start, block, count) for start in starts.values()]
        return max(found, key=lambda pair: pair[0])[1]

    def _refined(
        self, start: Kernel, log_signal: float, block: np.ndarray, count: int
    ) -> tuple[float, Stationary]:
        tried: list[tuple[float, Stationary]] = []

        def loss(log_length: float) -> float:
            kernel = replace(start, length_scale=start.length_scale * float(np.exp(log_length)))
            center = np.log(max(tried, key=lambda t: t[0])[1].signal) if tried else log_signal
            nodes = np.clip(center, -6, 17) + _WINDOW
            squares, determinants = self.whitened(kernel, nodes, block)
            totals = squares.sum(axis=1) / count + 1e-300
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
    block = empty_block(len(rows), values.shape[1], np.float64)
    block[:, : values.shape[1]] = values[rows] - values.mean()
    kernels = [replace(shape, length_scale=scale) for shape in _SHAPES for scale in length_scales]
    sample = Sample(coords[rows], local[near], block, kernels, np.empty(0), np.empty(0))
    found = run_tasks(lambda k: sample.whitened(k, _LOG_SIGNALS, block), kernels, n_jobs=n_jobs)
    squares, determinants = (np.array(part) for part in zip(*found, strict=True))
    return replace(sample, squares=squares[..., : values.shape[1]], log_determinants=determinants)
