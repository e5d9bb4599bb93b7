"""Each fast piece of the model against its plain definition."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from helpers import de, make
from numpy.testing import assert_allclose
from scipy import ndimage, optimize, sparse, stats
from scipy.spatial.distance import cdist

from spatialbayes._compute.blocks import as_block, empty_block
from spatialbayes._stats.linalg import orthonormal_basis
from spatialbayes._stats.normalization.nb_residuals import pearson_residuals
from spatialbayes._stats.normalization.poisson_glm import fitted_rates
from spatialbayes.datasets._fields import smooth_field
from spatialbayes.models.spatial_de import permutation
from spatialbayes.models.spatial_de.centering import center
from spatialbayes.models.spatial_de.multiresolution import build_pyramid
from spatialbayes.models.spatial_de.pairs import gaussian_pairs
from spatialbayes.models.spatial_de.spectral import exact_fit
from spatialbayes.vecchia import Kernel
from spatialbayes.vecchia.geometry.coordinates import curve_order


def centered(matrix, basis):
    projection = np.eye(len(matrix)) - basis @ basis.T
    diagonal = np.linalg.solve(projection**2, np.diag(projection @ matrix @ projection))
    return projection @ (matrix - np.diag(diagonal)) @ projection


def invariants(matrix):
    return permutation.Invariants(
        (matrix**2).sum(), (matrix**3).sum(), np.trace(matrix @ matrix @ matrix)
    )


def test_moments_equal_those_over_all_permutations():
    rng, n = np.random.default_rng(0), 7
    kernel = centered(Kernel("exponential")(rng.normal(size=(n, 2))), np.full((n, 1), n**-0.5))
    block = empty_block(n, 1, np.float64)
    block[:, 0] = stats.zscore(rng.exponential(size=n) ** 2)
    shuffled = block[:, 0][np.array(list(permutations(range(n))))]
    forms = np.einsum("pi,ij,pj->p", shuffled, kernel, shuffled)
    both = invariants(kernel), permutation.gene_invariants(n, permutation.power_sums(block))
    assert abs(forms.mean()) < 1e-12
    assert_allclose(permutation.variance(n, *both)[0], np.mean(forms**2))
    assert_allclose(permutation.third_moment(n, *both)[0], np.mean(forms**3))


@pytest.mark.parametrize("depth", [0, 1])
@pytest.mark.parametrize("n_covariates", [0, 3])
def test_sparse_centering_matches_dense(depth, n_covariates):
    rng = np.random.default_rng(1)
    coords = rng.integers(0, 60, (500, 2)).astype(float)
    coords = coords[curve_order(coords)]
    pyramid = build_pyramid(coords, 1)
    level, labels = pyramid.levels[depth], pyramid.labels(depth)
    pairs = gaussian_pairs(level, 4 / pyramid.step)
    matrix = pairs.multiply(np.eye(level.size))[np.ix_(labels, labels)]
    covariates = np.column_stack([coords[:, 0], coords[:, 1] > 50, rng.normal(size=500)])
    basis = orthonormal_basis(covariates[:, :n_covariates])
    found, expected = center(pairs, level.bins.counts, labels, basis), centered(matrix, basis)
    assert_allclose(found.invariants[::2], invariants(expected)[::2], rtol=1e-6)
    assert_allclose(
        found.invariants.cubes, invariants(expected).cubes, 0.15 if n_covariates else 1e-6
    )

    noise = rng.normal(size=(500, 16))
    block = (noise - basis @ (basis.T @ noise)).astype(np.float32)
    forms = pairs.quadratic_form(pyramid.sums(block)[depth]) - found.diagonal @ block**2
    assert_allclose(forms, np.einsum("ig,ij,jg->g", noise, expected, noise), atol=1e-2)


def profile(values, matrix, log_delta):
    covariance = matrix + np.exp(log_delta) * np.eye(len(values))
    weights = np.linalg.solve(covariance, np.ones(len(values)))
    residual = values - weights @ values / weights.sum()
    scale = residual @ np.linalg.solve(covariance, residual) / len(values)
    return stats.multivariate_normal(cov=scale * covariance).logpdf(residual)


def test_fit_matches_a_dense_optimiser():
    rng = np.random.default_rng(2)
    coords = rng.random((80, 2))
    values = smooth_field(coords, 0.2, rng)[:, None] * [0.7, 1, 3] + rng.normal(size=(80, 3)) + 5
    table = de(make(values, coords), length_scales=[0.2])
    matrix = Kernel("squared_exponential", 0.2)(coords)
    gower = (80 - matrix.sum() / 80) / 79
    for column, row in zip(values.T, table.itertuples(), strict=True):
        best = optimize.minimize_scalar(lambda x, y=column: -profile(y, matrix, x), (-3, 3))
        null = stats.norm(column.mean(), column.std()).logpdf(column).sum()
        fsv = gower / (gower + np.exp(best.x))
        curvature = -np.diff([profile(column, matrix, best.x + h) for h in (-0.01, 0, 0.01)], 2)
        assert_allclose([row.llr, row.fsv], [-best.fun - null, fsv], atol=1e-4)
        assert_allclose(row.fsv_se, fsv * (1 - fsv) / np.sqrt(curvature[0] / 1e-4), rtol=1e-3)


@pytest.mark.parametrize(("dimensions", "n"), [(1, 1000), (2, 2500), (3, 1500)])
@pytest.mark.long
def test_large_data_path_matches_exact(dimensions, n):
    rng = np.random.default_rng(3)
    coords = rng.random((n, dimensions))
    shares = np.r_[np.zeros(40), np.geomspace(0.003, 0.9, 160)]
    scales = np.exp(rng.uniform(np.log(n ** (-1 / dimensions)), np.log(0.5), len(shares)))
    fields = np.column_stack([smooth_field(coords, scale, rng) for scale in scales])
    adata = make(np.sqrt(shares) * fields + np.sqrt(1 - shares) * rng.normal(size=(n, 200)), coords)
    fast, exact = de(adata, method="vecchia"), de(adata, method="exact")
    assert stats.spearmanr(fast["llr"], exact["llr"])[0] >= 0.99
    clear = exact["llr"] > 20
    assert np.quantile((fast["llr"] / exact["llr"])[clear], 0.05) > 0.9
    assert np.median(np.abs(fast["fsv"] - exact["fsv"])[clear]) < 0.02


def test_large_data_recovers_length_scale_and_fsv():
    rng = np.random.default_rng(4)
    coords, scales = np.indices((200, 200)).reshape(2, -1).T, np.array([1.5, 3, 7, 15, 30])
    # White noise under a Gaussian filter has exactly the squared-exponential covariance.
    fields = [ndimage.gaussian_filter(rng.normal(size=(400, 400)), s / 2**0.5) for s in scales]
    fields = stats.zscore(np.column_stack([f[100:300, 100:300].ravel() for f in fields]))
    table = de(make(0.3**0.5 * fields + 0.7**0.5 * rng.normal(size=fields.shape), coords))
    assert_allclose(np.log2(table["length_scale"] / scales), 0, atol=0.6)
    # A tissue holds few long waves, so their variance is uncertain, and the error must say so.
    assert (np.abs(table["fsv"] - 0.3) < 0.02 + 2 * table["fsv_se"]).all()
    assert table["fsv_se"].iloc[:3].max() < 0.03 < table["fsv_se"].iloc[3:].min()


def test_poisson_fit_solves_the_score_equations():
    rng = np.random.default_rng(5)
    design = np.column_stack([np.ones(400), rng.normal(size=400), rng.random(400) < 0.1])
    depth, block = rng.lognormal(size=400).astype(np.float32), empty_block(400, 4)
    effects = np.array([[0, 1, 0.5], [-2, 0, 6], [1, -2, -50], [-50, 0, 0]]).T
    block[:, :4] = rng.poisson(depth[:, None] * np.exp(design @ effects))
    means = depth[:, None] * fitted_rates(block, depth, sparse.csr_array(design))
    scores = design.T @ (block - means) / np.sqrt(1 + design.T**2 @ means)
    assert np.abs(scores).max() < 0.05


def test_reference_profile_likelihood(shared, reference):
    coords, values = reference("spatialde/locs"), reference("spatialde/residual")
    distances = np.sqrt(np.maximum(cdist(coords, coords, "sqeuclidean"), 1e-12))
    for row in pd.read_csv(shared / "reference/spatialde/profile_loglik.csv").itertuples():
        if row.kernel == "SE":
            matrix = Kernel("squared_exponential", row.l)(coords)
        elif row.kernel == "PER":
            matrix = np.cos(2 * np.pi * distances / row.l)
        else:
            matrix = Kernel("linear", np.linalg.norm(coords, axis=1).max())(coords)
        column = values[:, [int(row.gene[1:])]]
        column = column - column.mean()
        fit = exact_fit(matrix, np.exp([-row.log_delta]))
        ratio = fit.log_ratios(column, (column**2).sum(axis=0), 60).item()
        null = stats.norm(0, column.std()).logpdf(column).sum()
        assert_allclose([null + ratio, fit.gower], [row.loglik, row.gower], atol=1e-8, rtol=0)


def test_reference_run(shared, reference):
    theirs = pd.read_csv(shared / "reference/spatialde/run.csv", index_col="g")
    adata = make(reference("spatialde/counts"), reference("spatialde/locs"))
    ours = de(adata, preset="published").loc[theirs.index]
    # Their null divides by n − 1, and their optimiser stops early.
    gain = ours["llr"] - (theirs["LLR"] - (30 * np.log(60 / 59) - 0.5))
    assert gain.min() > -1e-7
    assert gain.median() < 1e-6
    clear = theirs["LLR"] > 2
    assert_allclose(ours["length_scale"][clear], theirs["l"][clear], rtol=1e-8)
    early_stop = 1.1 * ours["fsv_se"] * np.sqrt(2 * gain.clip(1e-7))
    assert (np.abs(ours["fsv"] - theirs["FSV"]) <= early_stop)[clear].all()
    assert_allclose(ours["pval"], stats.chi2.sf(ours["llr"], 1), rtol=1e-8)


def test_compression_equals_its_formula():
    rng = np.random.default_rng(0)
    depth = rng.lognormal(0, 1.2, (400, 1))
    depth /= depth.mean()
    counts = rng.poisson(
        depth * np.geomspace(0.05, 300, 20) * rng.lognormal(0, np.linspace(1.5, 0, 20), (400, 20))
    )
    counts[:, 10:] *= rng.random((400, 10)) > np.linspace(0, 0.4, 10)
    means, weights = depth * counts.mean(axis=0), 1 / np.maximum(depth, 0.1)
    excess = (((counts - means) ** 2 - counts) * weights).sum(0) / (means**2 * weights).sum(0)
    strength = np.minimum(0.3 * excess.clip(1e-3, 1), 0.15 * counts.mean(axis=0))
    dispersion = excess.clip(1e-3)
    extra = np.mean((counts == 0) - (1 + dispersion * means) ** (-1 / dispersion), axis=0)
    strength *= (1 - extra / 0.1).clip(1e-3, 1)
    assert extra.min() < 0 < 0.1 < extra.max()
    deep = means > strength
    tamed = deep * means * (1 - (1 - strength / means).clip(0) ** counts)
    expected = np.where(deep, tamed * (deep * counts).sum(axis=0) / tamed.sum(axis=0), counts)
    plain, compressing = (
        pearson_residuals(depth[:, 0], depth[:, :0], compress=c) for c in (False, True)
    )
    assert not deep.all()
    assert_allclose(
        compressing(as_block(counts, np.float32)), plain(as_block(expected, np.float32)), atol=1e-3
    )


def test_counts_with_extra_zeros_are_not_compressed():
    rng, depth = np.random.default_rng(0), np.ones(5000)
    counts = rng.poisson(rng.gamma(8, 1, (5000, 16))) * (rng.random((5000, 16)) > 0.3)
    plain, compressed = (
        pearson_residuals(depth, np.empty((5000, 0)), compress=c)(as_block(counts, np.float32))
        for c in (False, True)
    )
    assert_allclose(compressed, plain, atol=0.01)
