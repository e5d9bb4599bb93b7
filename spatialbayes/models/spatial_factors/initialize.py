"""The published preset's start: the directions that neighbours share the most.

The paper starts from plain principal components, and is given the number of factors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._stats.eigenpairs import leading_eigenpairs
from ...vecchia.geometry.knn import knn_weights
from ...vecchia.latent.data import LatentFieldData

_MOST_SPATIAL, _MOST_NONSPATIAL = 10, 15
_OVERSAMPLING, _POWER_STEPS = 10, 4
_NEIGHBORS = 8
#: A factor must beat chance by this ratio; weaker ones are real, but trade places and mix badly.
_MARGIN = 2.0
#: A spatial factor's variance exceeds its covariance between neighbours, by about this ratio.
_ROUGHNESS = 1.3
#: A non-spatial factor's variance must beat the Marchenko–Pastur edge by this ratio.
_NOISE_MARGIN = 1.05


class Start(NamedTuple):
    """Loadings in the genes' own units, spatial ones first.

    `loadings` are (n_factors, n_genes), `noise_variance` (n_genes,), and `scores`
    (n_locations, n_spatial).
    """

    loadings: np.ndarray
    n_spatial: int
    noise_variance: np.ndarray
    #: Each spatial factor as the data show it, noise included.
    scores: np.ndarray
    #: Whether any factor is clearly more autocorrelated than chance would make it.
    has_pattern: bool = True


@dataclass(frozen=True)
class ScaledResiduals:
    """The residuals of Y on X, with each gene divided by its scale (Z)."""

    problem: LatentFieldData
    scales: np.ndarray
    rng: np.random.Generator

    def times(self, directions: np.ndarray) -> np.ndarray:
        """Return Z·directions."""
        coefficients = self.problem.least_squares[0]
        return self.problem.residuals_times(coefficients, directions / self.scales[:, None])

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """Return Zᵀ·columns, for columns that are zero where there are no data."""
        product = self.problem.responses.transposed_times(columns)
        product -= self.problem.least_squares[0].T @ self.problem.design_times(columns)
        return product / self.scales[:, None]

    def leading(
        self, mixing: sparse.csr_array, count: int, without: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the top eigenpairs of Zᵀ·mixing·Z/n, by randomized subspace iteration."""
        problem, q = self.problem, len(self.scales)
        if count == 0:
            return np.empty(0), np.empty((q, 0))
        without = np.empty((q, 0)) if without is None else without
        basis = self.rng.standard_normal((q, min(q - without.shape[1], 2 * count + _OVERSAMPLING)))

        def times(block: np.ndarray) -> np.ndarray:
            image = self.transposed_times(problem.masked(mixing @ self.times(block)))
            return image - without @ (without.T @ image)

        spectrum, vectors = leading_eigenpairs(times, basis, _POWER_STEPS)
        return spectrum[:count] / problem.n_observed, vectors[:, :count]


def nonspatial_loadings(
    spectrum: np.ndarray, directions: np.ndarray, count: int | None, most: int, aspect: float
) -> np.ndarray:
    """Return `count` rows of loadings, or up to `most` that stand out of noise of unit variance.

    `directions` has a column for each eigenvalue, and `aspect` is n_genes / n_locations.
    """
    if count is None:
        count = min(most, int(np.sum(spectrum > _NOISE_MARGIN * (1 + np.sqrt(aspect)) ** 2)))
    return (directions * np.sqrt(np.maximum(spectrum - 1, 0.01))).T[:count]


def find_start(
    problem: LatentFieldData,
    n_spatial: int | None,
    n_nonspatial: int | None,
    rng: np.random.Generator,
) -> Start:
    """Split the genes' covariance into what neighbours share and what they do not."""
    variances, n = problem.least_squares[1], problem.n_observed
    q, room = len(variances), problem.most_factors
    averaging = knn_weights(problem.coords, problem.sections, _NEIGHBORS)
    standard = ScaledResiduals(problem, np.sqrt(variances), rng)
    # With few genes for each, a factor settles on one gene and takes all its noise.
    most = max(1, min(_MOST_SPATIAL, max(3, q // 4), room // 2, room - (n_nonspatial or 0)))
    strengths, directions = standard.leading(averaging, n_spatial or most)
    n_spatial = n_spatial or _count_spatial(standard, averaging, strengths, directions)
    directions = directions[:, :n_spatial]
    spatial = directions.T * np.sqrt(np.maximum(strengths[:n_spatial], 0.01))[:, None]

    # On the scale of what the spatial factors leave, noise has the same variance in every gene.
    left = np.maximum(1 - (spatial**2).sum(axis=0), 0.05) * variances
    unshared = sparse.eye_array(averaging.shape[0], dtype=np.float32) - _ROUGHNESS * averaging
    most = min(_MOST_NONSPATIAL, (room - n_spatial) // 2) if n_nonspatial is None else n_nonspatial
    spread, others = ScaledResiduals(problem, np.sqrt(left), rng).leading(unshared.tocsr(), most)
    nonspatial = nonspatial_loadings(spread, others, n_nonspatial, most, q / n)
    noise = np.maximum(1 - (nonspatial**2).sum(axis=0), 0.1) * left
    loadings = np.vstack([spatial * standard.scales, nonspatial * np.sqrt(left)])
    return Start(loadings, n_spatial, noise, standard.times(directions))


def _count_spatial(
    standard: ScaledResiduals,
    averaging: sparse.csr_array,
    strengths: np.ndarray,
    directions: np.ndarray,
) -> int:
    """Count the directions that beat the strongest pattern among shuffled locations."""
    sections = standard.problem.sections
    shuffle = np.concatenate([standard.rng.permutation(np.r_[section]) for section in sections])
    shuffled, count = averaging[shuffle][:, shuffle], 0
    # Strong factors raise that bar, so it is set again without those already kept.
    while count < len(strengths):
        chance = standard.leading(shuffled, 3, directions[:, :count])[0][0]
        if (passed := int(np.sum(strengths > _MARGIN * abs(chance)))) <= count:
            break
        count = passed
    return max(count, 1)
