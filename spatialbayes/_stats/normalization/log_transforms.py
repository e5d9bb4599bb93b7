"""The papers' logarithmic transforms of counts, one section of one block at a time."""

from dataclasses import dataclass

import numpy as np

from ..linalg import orthonormal_basis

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
    adjusted = log_depth - basis @ (basis.T @ log_depth)
    squares = adjusted @ adjusted
    contrast = adjusted / squares if squares > 1e-12 * len(depth) else np.zeros(len(depth))
    return Anscombe(0.5 / dispersion, log_depth, contrast)


def log_normalize(block: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Replace a section's counts by log(1 + (y + 0.01)·median depth/depth), in place."""
    block += 0.01
    block *= (np.median(depth) / depth)[:, None]
    return np.log1p(block, out=block)
