"""The score test of whether neighbours' residuals are alike, at any of several scales."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._compute.blocks import pack_weights, weighted_squares
from ..._runtime.threads import run_tasks
from ..._stats.linalg import orthonormal_basis
from ..._stats.pvalues import cauchy_combination, log_skewed_tail
from . import permutation
from .centering import Centered, center
from .multiresolution import Pyramid
from .pairs import PairKernel, gaussian_pairs
from .permutation import Invariants

#: A quadratic form has a heavier tail than the gamma curve of its skewness. For a Gaussian kernel
#: in up to three dimensions, raising the skewness by this factor covers its kurtosis.
_TAIL_WEIGHT = 1.1
#: What depth leaves in the residuals' variance shows below this share of its mean, and levels off.
_SHALLOW = 0.3
#: The shortest tested scale in spacings, and the longest as a share of the diameter.
_SHORTEST, _LONGEST = 0.7, 0.25


@dataclass(frozen=True)
class ScoreTest:
    """One section's kernels, and all about their null distributions that no gene changes."""

    depths: list[int]
    kernels: list[PairKernel]
    #: Arrays of shape (n_scales, 1).
    invariants: Invariants
    #: Packed columns: the centring diagonal of each scale, then the basis of the noise profile.
    weights: np.ndarray
    #: For each scale, the quadratic form that turns a noise profile into a factor on the variance.
    clustering: np.ndarray
    n_design_columns: int

    def cumulants(self, block: np.ndarray, sums: list[np.ndarray]) -> np.ndarray:
        """Return the statistic, its null variance and third moment: (3, n_scales, n_genes).

        `block` holds residuals of unit variance, (n_locations, n_genes), and `sums` their sums over
        each level of the pyramid, (n_bins, n_genes).
        """
        weighted = weighted_squares(self.weights, block)
        forms = [k.quadratic_form(sums[d]) for k, d in zip(self.kernels, self.depths, strict=True)]
        return self.moments(len(block), np.array(forms), weighted, permutation.power_sums(block))

    def moments(
        self, n: int, forms: np.ndarray, weighted: np.ndarray, power_sums: np.ndarray
    ) -> np.ndarray:
        """Return the same from zᵀKz, the sums of z² under `weights`, and the sums of z's powers."""
        n_scales, n_profiles, _ = self.clustering.shape
        # Fitting covariates shrinks the residuals, but not the statistic.
        statistic = (forms - weighted[:n_scales]) * (n - self.n_design_columns) / (n - 1)

        # Permutation spreads the noise evenly. Where it is really concentrated, as in the one
        # cell type that expresses a marker, noisy locations meet more often.
        profile = weighted[n_scales : n_scales + n_profiles] / n
        inflation = np.maximum(1, np.einsum("ag,sab,bg->sg", profile, self.clustering, profile))

        gene = permutation.gene_invariants(n, power_sums)
        # One outlying value alone says nothing about space, and leaves only rounding error.
        informative = gene.squares > 1e-7 * n**2
        kernel = Invariants(
            self.invariants.squares * inflation,
            self.invariants.cubes * inflation,
            self.invariants.triangles * inflation**2,
        )
        moments = permutation.variance(n, kernel, gene), permutation.third_moment(n, kernel, gene)
        return np.array([statistic, *moments]) * (informative & (kernel.squares > 0))

    def clustering_factors(self, variances: np.ndarray, pyramid: Pyramid) -> np.ndarray:
        """Return the factors on the cumulants where each gene has its own profile of noise."""
        n, sums = len(variances), pyramid.sums(variances)
        means = variances.mean(axis=0, dtype=float)
        selves = np.einsum("ig,ig->g", variances, variances, dtype=float)
        inflation = np.ones((len(self.kernels), variances.shape[1]))
        for scale, (kernel, depth) in enumerate(zip(self.kernels, self.depths, strict=True)):
            squared = PairKernel(kernel.neighbors, kernel.weights**2)
            counts = pyramid.levels[depth].bins.counts
            pairs = counts @ squared.multiply(counts) - n
            if pairs > 1e-3 * n:
                inflation[scale] = (squared.quadratic_form(sums[depth]) - selves) / (
                    pairs * means**2 + 1e-30
                )
        return np.maximum(inflation, 1) ** np.array([0, 1, 1.5])[:, None, None]


def log_pvalues(cumulants: np.ndarray) -> np.ndarray:
    """Turn cumulants, summed over sections, into one log p-value for each gene."""
    statistic, variance, third = cumulants
    usable = variance > 0
    sd = np.sqrt(np.where(usable, variance, 1.0))
    tails = log_skewed_tail(statistic / sd, _TAIL_WEIGHT * third / sd**3)
    return np.where(usable.any(axis=0), cauchy_combination(tails), 0.0)


def noise_profiles(covariates: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis, (n_locations, n_profiles), of how the noise variance varies.

    `depth` is relative to its mean.
    """
    return orthonormal_basis(np.column_stack([covariates, depth / (depth + _SHALLOW)]))


def tested_scales(spacing: float, diameter: float) -> np.ndarray:
    """Return length scales about a factor two apart.

    The shortest sees only next neighbours. Beyond a quarter of the diameter every centred kernel
    is much the same linear trend, and testing it again would only dilute the others.
    """
    shortest, longest = min(_SHORTEST * spacing, _LONGEST * diameter), _LONGEST * diameter
    return np.geomspace(shortest, longest, 1 + round(np.log2(longest / shortest)))


def build_score_test(
    pyramid: Pyramid,
    length_scales: np.ndarray,
    basis: np.ndarray,
    noise_basis: np.ndarray,
    n_jobs: int | None,
) -> ScoreTest:
    """Prepare the test for one section.

    The mean may vary within the orthonormal `basis`, and the noise variance within `noise_basis`.
    """
    scales = length_scales / pyramid.step
    prepare = partial(_prepare_scale, pyramid, basis, noise_basis)
    depths, kernels, centered, clustering = zip(
        *run_tasks(prepare, list(scales), n_jobs=n_jobs), strict=True
    )
    invariants = np.array([part.invariants for part in centered]).T[:, :, None]
    columns = np.array([*(part.diagonal for part in centered), *noise_basis.T], dtype=np.float32)
    return ScoreTest(
        list(depths),
        list(kernels),
        Invariants(*invariants),
        pack_weights(columns.T),
        np.array(clustering),
        basis.shape[1],
    )


def _prepare_scale(
    pyramid: Pyramid, basis: np.ndarray, noise_basis: np.ndarray, length_scale: float
) -> tuple[int, PairKernel, Centered, np.ndarray]:
    # The finest level whose neighbours cover the kernel; the last one holds every pair.
    covering = (level.reaches[-1] > 1.9 * length_scale for level in pyramid.levels)
    depth = next((d for d, covers in enumerate(covering) if covers), len(pyramid.levels) - 1)
    level, labels = pyramid.levels[depth], pyramid.labels(depth)
    kernel, counts, n = gaussian_pairs(level, length_scale), level.bins.counts, len(labels)
    centered = center(kernel, counts, labels, basis)
    pair_squares = counts @ kernel.multiply(counts, 2) - n
    if centered.invariants.squares <= 1e-11 * (pair_squares + n):  # the design explains it all
        centered = Centered(centered.diagonal, Invariants(*np.zeros(3)))
    pooled = np.column_stack([np.bincount(labels, column) for column in noise_basis.T])
    pairs = pooled.T @ kernel.multiply(pooled, 2) - np.eye(pooled.shape[1])
    return depth, kernel, centered, pairs * n**2 / max(pair_squares, 1e-6)
