"""The kernels against plain versions."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from spatialbayes._compute.blocks import as_block
from spatialbayes._stats.linalg import orthonormal_basis
from spatialbayes.models import cell_type_spatial_de as model
from spatialbayes.models.cell_type_spatial_de import residuals, spillover
from spatialbayes.models.spatial_de import Section, build_model
from spatialbayes.vecchia.geometry.coordinates import curve_order


def test_the_e_step_equals_dense_algebra():
    rng = np.random.default_rng(0)
    counts, types = rng.poisson(1, (30, 8)).astype("f4"), rng.integers(3, size=30)
    weights = (rng.random((30, 30)) * (rng.random((30, 30)) < 0.2)).astype("f4")
    sizes, profiles, gains = rng.gamma(5, 2, 30), rng.dirichlet(np.ones(8), 3), np.zeros((30, 3))
    stored = (spillover._arrays(sparse.csr_array(own)) for own in (counts, weights))
    kept, sums = spillover._e_step(
        *stored, types, sizes, profiles, np.ones((3, 8)), np.arange(30), gains
    )
    own = sizes[:, None] * profiles[types]
    ratios = counts / (own + weights @ own)
    assert_allclose(kept, (ratios * own).sum(axis=1))
    assert_allclose(sums, np.eye(3)[types].T @ (ratios * own))
    present = (np.eye(30) + weights) @ np.eye(3)[types] > 0
    assert_allclose(gains, ratios @ profiles.T * present)


def test_rates_maximise_the_penalised_likelihood():
    rng = np.random.default_rng(0)
    sizes, spill = rng.gamma(5, 0.2, 2000).astype("f4"), rng.gamma(0.3, 3, (2000, 1)).astype("f4")
    counts = rng.poisson(0.5 * sizes[:, None] + 1.3 * spill).astype("f4")

    def loss(point):
        means = point[0] * sizes + point[1] * spill[:, 0]
        return np.sum(means - counts[:, 0] * np.log(means)) + 10 * (point[1] - np.log(point[1]))

    expected = optimize.minimize(loss, [0.5, 1.0], method="Nelder-Mead").x
    rates, scaled = np.ones(1, "f4"), spill.copy()
    assert residuals._fit_rates(
        counts, sizes, scaled, 0 * spill, np.zeros(1, bool), rates
    ) == np.count_nonzero(counts)
    assert_allclose([rates[0], scaled.sum() / spill.sum()], expected, rtol=0.01)


def test_residuals_have_no_mean_and_the_stated_variance():
    rng, n = np.random.default_rng(0), 40_000
    sizes, spill = np.ones(n, "f4"), np.repeat(np.float32([[0], [2]]), n // 2, axis=0)
    counts = rng.poisson(rng.gamma(2, 0.5, (n, 1)) + spill * rng.gamma(5, 0.2, (n, 1))).astype("f4")
    cap = residuals.residual_cap(n)
    residuals._scores(counts, sizes, sizes, spill, np.ones(1, "f4"), 0 * spill, cap)
    halves = counts.reshape(2, -1)
    assert_allclose(halves.mean(axis=1), 0, atol=0.02)
    assert_allclose(halves.var(axis=1), spill[[0, -1], 0], rtol=0.12)


def test_clustering_of_noise_equals_a_sum_over_pairs():
    coords = np.random.default_rng(0).random((150, 2))
    coords, basis = coords[curve_order(coords)], orthonormal_basis(np.empty((150, 0)))
    prepared = build_model(
        [Section(slice(0, 150), coords, basis, basis)], score_test=True, method=None, n_jobs=1
    ).sections[0]
    variances = np.where(coords[:, 0] < 0.3, 1, 0.1)
    found = prepared.test.clustering_factors(
        as_block(variances[:, None], np.float32), prepared.pyramid
    )
    pairs = prepared.test.kernels[0].multiply(np.eye(150), 2) - np.eye(150)
    assert_allclose(
        found[1, 0, 0],
        variances @ pairs @ variances / pairs.sum() / variances.mean() ** 2,
        rtol=1e-4,
    )


def test_a_types_functions_are_blind_to_the_other_types():
    rng = np.random.default_rng(0)
    coords, amounts = rng.random((300, 2)), 100 * rng.dirichlet(np.ones(3), 300)
    section = model.build_spot_model(coords, amounts, np.empty((300, 0)))
    gradient = amounts[:, 0] * coords[:, 0] * section.weights
    own, other = (np.linalg.norm(section.functions[k].T @ gradient) for k in (0, 1))
    assert other < 0.02 * own
