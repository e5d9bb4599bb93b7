"""Where the chains start, and what the data say about the number of factors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...vecchia._nearby import nearby
from .problem import Problem
from .responses import cross

MOST_SPATIAL, MOST_NONSPATIAL = 10, 15
_OVERSAMPLING, _POWER_STEPS = 10, 4
_NEIGHBORS = 8
#: A factor must beat chance by this ratio; weaker ones are real, but trade places and mix badly.
_MARGIN = 2.0


class Start(NamedTuple):
    """Loadings in the genes' own units, spatial ones first."""

    loadings: np.ndarray
    n_spatial: int
    noise_variance: np.ndarray
    #: Each spatial factor as the data show it, noise included.
    scores: np.ndarray


def find_start(
    problem: Problem, n_spatial: int | None, n_nonspatial: int | None, rng: np.random.Generator
) -> Start:
    """Split the genes' covariance into what neighbours share and what they do not."""
    coefficients, variances = problem.least_squares
    q, n = len(variances), problem.n_observed
    scales = np.sqrt(variances)[:, None]
    averaging = nearby(problem.coords, problem.sections, _NEIGHBORS)
    room = min(q, n - len(coefficients) - 2)

    def scores(directions: np.ndarray) -> np.ndarray:
        return problem.residuals_times(coefficients, directions / scales)

    def gene_covariance(columns: np.ndarray) -> np.ndarray:
        columns = columns * problem.observed[:, None]
        product = problem.responses.transposed_times(columns)
        return (product - coefficients.T @ problem.design_times(columns)) / (n * scales)

    def leading(
        mixing: sparse.csr_array, count: int, without: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the top eigenpairs of Yᵀ·mixing·Y/n, by randomized subspace iteration."""
        without = np.empty((q, 0)) if without is None else without
        basis = rng.standard_normal((q, min(q - without.shape[1], 2 * count + _OVERSAMPLING)))
        for _ in range(_POWER_STEPS):
            basis = gene_covariance(mixing @ scores(basis))
            basis = np.linalg.qr(basis - without @ (without.T @ basis))[0]
        projected = scores(basis)
        spectrum, vectors = np.linalg.eigh(cross(projected, mixing @ projected) / n)
        return spectrum[::-1][:count], (basis @ vectors)[:, ::-1][:, :count]

    strengths, spatial = leading(averaging, n_spatial or min(MOST_SPATIAL, room))
    if n_spatial is None:
        # Parallel analysis: keep what beats the strongest pattern among shuffled locations.
        shuffle = np.concatenate(
            [s.start + rng.permutation(s.stop - s.start) for s in problem.sections]
        )
        shuffled, n_spatial = averaging[shuffle][:, shuffle], 0
        # Strong factors raise that bar, so it is set again without those already kept.
        while n_spatial < len(strengths):
            chance = leading(shuffled, 3, spatial[:, :n_spatial])[0][0]
            if (passed := int(np.sum(strengths > _MARGIN * abs(chance)))) <= n_spatial:
                break
            n_spatial = passed
        n_spatial = max(1, min(n_spatial, room // 2, room - (n_nonspatial or 0)))
        strengths, spatial = strengths[:n_spatial], spatial[:, :n_spatial]
    identity = sparse.eye_array(len(problem.observed), dtype=np.float32, format="csr")
    most = min(MOST_NONSPATIAL, (room - n_spatial) // 2) if n_nonspatial is None else n_nonspatial
    spread, other = leading(identity - averaging, most) if most else (np.empty(0), np.empty((q, 0)))
    level = max(0.05, 1 - (strengths.clip(0).sum() + spread.sum()) / q) * q / max(q - most, 1)
    if n_nonspatial is None:
        # Keep what stands above the Marchenko–Pastur edge of the noise.
        count = int(np.sum(spread > 1.05 * min(level, 1) * (1 + np.sqrt(q / n)) ** 2))
        spread, other = spread[:count], other[:, :count]
    sizes = np.sqrt(np.maximum(np.r_[strengths, spread - min(level, 1)], 0.01))
    loadings = np.column_stack([spatial, other]) * sizes
    noise = np.maximum(1 - (loadings**2).sum(axis=1), 0.05) * variances
    return Start((loadings * scales).T, n_spatial, noise, scores(spatial))
