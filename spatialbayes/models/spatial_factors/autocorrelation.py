"""The default start: maximum autocorrelation factors of the principal components.

Ranking directions by their autocorrelation, and not by the variance that neighbours share, finds
faint layers behind strong cell types (Switzer and Green 1984).
"""

import numpy as np

from ..._compute.sparse_low_rank import cross
from ..._stats.eigenpairs import leading_eigenpairs
from ...vecchia.geometry.knn import knn_weights
from ...vecchia.latent.data import LatentFieldData
from .initialize import ScaledResiduals, Start, nonspatial_loadings

_MOST_SPATIAL, _MOST_NONSPATIAL = 16, 16
_COMPONENTS, _OVERSAMPLING, _KRYLOV_STEPS = 50, 14, 5
_NEIGHBORS = 8
#: A factor's autocorrelation must beat the largest among independent locations by this ratio.
_MARGIN = 1.2
#: Choosing genes by their pattern alone lifts the ratio to about 1.3.
_CLEAR_MARGIN = 1.6
#: The spatial share of a direction's variance exceeds its autocorrelation, by about this ratio.
_ROUGHNESS = 1.15


def find_autocorrelated_start(
    problem: LatentFieldData,
    n_spatial: int | None,
    n_nonspatial: int | None,
    rng: np.random.Generator,
) -> Start:
    """Take the most autocorrelated directions as spatial, and the strongest others as not."""
    variances, n = problem.least_squares[1], problem.n_observed
    q, room = len(variances), problem.most_factors
    wanted = (n_spatial or 1) + (n_nonspatial or 0)
    count = min(room, max(min(_COMPONENTS, n // 4), 2 * wanted))
    standard = ScaledResiduals(problem, np.sqrt(variances), rng)
    spectrum, directions, white = _principal_components(standard, count)

    averaging = knn_weights(problem.coords, problem.sections, _NEIGHBORS)
    autocorrelations, rotation = np.linalg.eigh(cross(white, averaging @ white) / n)
    autocorrelations, rotation = autocorrelations[::-1], rotation[:, ::-1]
    # The edge of Wigner's semicircle, which these eigenvalues follow among independent locations.
    chance = 2 * np.sqrt(count * np.sum(averaging.data**2, dtype=np.float64)) / n
    if n_spatial is None:
        most = min(_MOST_SPATIAL, room // 2, room - (n_nonspatial or 0))
        n_spatial = max(1, min(most, int(np.sum(autocorrelations > _MARGIN * chance))))
    rotation = rotation[:, :n_spatial]
    shares = np.clip(_ROUGHNESS * autocorrelations[:n_spatial], 0.02, 0.95)
    spatial = (rotation * np.sqrt(shares)).T * np.sqrt(spectrum)

    spread, others = np.linalg.eigh(np.diag(spectrum) - spatial.T @ spatial)
    most = min(_MOST_NONSPATIAL, (room - n_spatial) // 2)
    nonspatial = nonspatial_loadings(spread[::-1], others[:, ::-1], n_nonspatial, most, q / n)
    loadings = np.vstack([spatial, nonspatial]) @ directions.T
    noise = np.maximum(1 - (loadings**2).sum(axis=0), 0.1) * variances
    scores = white @ rotation.astype(np.float32)
    has_pattern = bool(autocorrelations[0] > _CLEAR_MARGIN * chance)
    return Start(loadings * standard.scales, n_spatial, noise, scores, has_pattern)


def _principal_components(
    standard: ScaledResiduals, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return variances, directions and scores of unit variance, by block Lanczos.

    The last components hardly stand out from the noise. Power iterations would leave them, and
    with them the number of factors, to the random start.
    """
    q = len(standard.scales)
    basis = np.eye(q)
    if q > count + _OVERSAMPLING:
        start = np.linalg.qr(standard.rng.standard_normal((q, count + _OVERSAMPLING)))[0]
        basis = leading_eigenpairs(
            lambda block: standard.transposed_times(standard.times(block)),
            start,
            _KRYLOV_STEPS,
            lanczos=True,
        )[1][:, count - 1 :: -1]
    scores = standard.times(basis)
    spectrum, vectors = np.linalg.eigh(cross(scores, scores) / standard.problem.n_observed)
    # Genes that repeat each other leave directions that hold only rounding error.
    spectrum, vectors = np.maximum(spectrum[::-1][:count], 1e-4), vectors[:, ::-1][:, :count]
    return spectrum, basis @ vectors, scores @ (vectors / np.sqrt(spectrum)).astype(np.float32)
