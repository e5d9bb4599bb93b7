"""The papers' logarithmic transforms of counts, one section of one block at a time."""

from dataclasses import dataclass

import numpy as np

from .._runtime.blocks import gene_blocks
from .._runtime.tasks import run_tasks
from .design import orthonormal_basis
from .matrix import Matrix, row_targets

#: The least overdispersion that Anscombe's transform assumes.
_LEAST_DISPERSION = 1e-3


@dataclass(frozen=True)
class Anscombe:
    """log(y + 1/(2φ)), less its regression on log depth; the intercept stays in."""

    pseudocount: float
    log_depth: np.ndarray
    #: The weights that give the slope on log depth, adjusted for the covariates.
    contrast: np.ndarray

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Replace a section's counts, in place."""
        np.log(np.add(block, self.pseudocount, out=block), out=block)
        # Taken relative to the first row, a constant gene stays exactly constant.
        block -= np.outer(self.log_depth, self.contrast @ (block - block[0]))
        return block


def anscombe(depth: np.ndarray, covariates: np.ndarray, dispersion: float) -> Anscombe:
    """Prepare the transform for one section."""
    log_depth, basis = np.log(depth), orthonormal_basis(covariates)
    own = log_depth - basis @ (basis.T @ log_depth)
    contrast = own / (own @ own) if own @ own > 1e-12 * len(own) else np.zeros(len(own))
    return Anscombe(0.5 / dispersion, log_depth, contrast)


def log_normalize(block: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Replace a section's counts by log(1 + (y + 0.01)·median depth/depth), in place."""
    block += 0.01
    block *= (np.median(depth) / depth)[:, None]
    return np.log1p(block, out=block)


def shared_dispersion(
    matrix: Matrix, genes: np.ndarray, rows: np.ndarray, n_jobs: int | None
) -> float:
    """Fit φ in variance = mean + φ·mean² over genes, by least squares."""
    targets = row_targets(rows, matrix.n_obs)

    def sums(span: slice) -> tuple[float, float]:
        block = matrix.block(genes[span], targets, len(rows), np.float64)
        means, variances = block.mean(axis=0), block.var(axis=0, ddof=min(1, len(rows) - 1))
        return means**2 @ (variances - means), np.sum(means**4)

    excess, scale = np.sum(run_tasks(sums, gene_blocks(len(rows), len(genes)), n_jobs=n_jobs), 0)
    return max(excess / scale, _LEAST_DISPERSION) if scale > 0 else _LEAST_DISPERSION
