"""Which part of the differences between sections is tissue, and which is batch.

The fit centres the factors in each section, so a section's intercepts hold both. Tissue moves the
genes along the loadings, as it does within sections. A batch moves them in any direction, so its
size shows in the directions that no factor has.
"""

from typing import NamedTuple

import numpy as np

from ..._stats.mcmc import Posterior
from ...vecchia.latent.data import LatentFieldData

#: Real batches lean towards the loadings: they count as this many times their variance elsewhere.
_LEANING = 3.0
#: A section's batch variance is shrunk towards that of all, with the weight of this many genes.
_PRIOR_GENES = 4


class SectionMeans(NamedTuple):
    """The posterior of each section's mean of F. Sections without data have zeros.

    `means` are (n_sections, n_spatial), and `covariances` (n_sections, n_spatial, n_spatial).
    """

    means: np.ndarray
    covariances: np.ndarray
    #: The share of the variance between the sections' intercepts that these means explain.
    tissue_share: float

    @property
    def sds(self) -> np.ndarray:
        """The standard deviations, by section and factor."""
        return np.sqrt(np.einsum("skk->sk", self.covariances))


def split_intercepts(
    problem: LatentFieldData, posterior: Posterior, batch_scales: np.ndarray
) -> SectionMeans:
    """Regress each section's intercepts on the loadings, under F's prior of unit variance."""
    sizes = np.array([problem.observed[rows].sum(dtype=np.float64) for rows in problem.sections])
    present, means = np.flatnonzero(sizes), posterior.means
    loadings, intercepts = means["loadings"], means["coefficients"][: len(present)]
    (k, q), weights = loadings.shape, sizes[present] / sizes.sum()
    deviations = intercepts - weights @ intercepts
    basis, scaled = np.linalg.qr((loadings / batch_scales).T)[0], deviations / batch_scales
    outside = np.sum((scaled - scaled @ basis @ basis.T) ** 2, axis=1)
    batches = outside + 1e6
    if q > k:
        batches = (outside + _PRIOR_GENES * outside.mean() / (q - k)) / (q - k + _PRIOR_GENES)
    noise = means["noise_variance"] + means["nonspatial_variance"]
    offsets, covariances = np.zeros((len(sizes), k)), np.zeros((len(sizes), k, k))
    for index, deviation, batch in zip(present, deviations, batches, strict=True):
        weighted = loadings / (_LEANING * batch * batch_scales**2 + noise / sizes[index])
        covariances[index] = np.linalg.inv(weighted @ loadings.T + np.eye(k))
        offsets[index] = covariances[index] @ weighted @ deviation
    offsets[present] -= weights @ offsets[present]
    left = weights @ np.sum((deviations - offsets[present] @ loadings) ** 2, axis=1)
    total = max(weights @ np.sum(deviations**2, axis=1), 1e-30)
    return SectionMeans(offsets, covariances, float(np.clip(1 - left / total, 0, 1)))


def move_into_factors(
    problem: LatentFieldData,
    posterior: Posterior,
    sections: SectionMeans,
    traced: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Add the sections' means to F and take them from the intercepts, in place."""
    means, sds, traces = posterior.means, posterior.sds, posterior.traces
    locations, genes = traced
    snapshots, loadings = posterior.snapshots["factors"], posterior.means["loadings"]
    present = [index for index, rows in enumerate(problem.sections) if problem.observed[rows].any()]
    for term, index in enumerate(present):
        rows, mean = problem.sections[index], sections.means[index]
        covariance = sections.covariances[index]
        root = np.linalg.cholesky(covariance)
        exposure = problem.intercept_column[rows]
        means["factors"][rows] += exposure * mean
        sds["factors"][rows] = np.hypot(sds["factors"][rows], exposure * sections.sds[index])
        means["coefficients"][term] -= mean @ loadings
        variances = np.sum((root.T @ loadings) ** 2, axis=0)
        sds["coefficients"][term] = np.sqrt(sds["coefficients"][term] ** 2 + variances)
        white = rng.normal(size=(len(snapshots), len(mean)))
        for snapshot, shift in zip(snapshots, (white - white.mean(axis=0)) @ root.T, strict=True):
            snapshot[rows] += exposure * (mean + shift).astype(np.float32)
        drawn = mean + rng.normal(size=(*traces["factors"].shape[:2], 1, len(mean))) @ root.T
        inside = (rows.start <= locations) & (locations < rows.stop)
        traces["factors"][:, :, inside] += problem.intercept_column[locations[inside]] * drawn
        traces["coefficients"][:, :, [term]] -= drawn @ loadings[:, genes]
