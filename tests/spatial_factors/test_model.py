"""The factor sampler and EM against dense algebra and against its own model."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from scipy.spatial import distance

import spatialbayes as sb
from spatialbayes import vecchia
from spatialbayes._compute.blocks import as_block
from spatialbayes._compute.sparse_low_rank import SparsePlusLowRank
from spatialbayes._data.inputs.expression import Filters
from spatialbayes._data.inputs.read_expression import read_expression
from spatialbayes._data.inputs.sparse_values import latent_field_data
from spatialbayes._data.study.read import read_study
from spatialbayes._data.study.source import Source
from spatialbayes._runtime.jobs import Execution
from spatialbayes.models.spatial_factors import Kriging, MatrixNormal, Settings
from spatialbayes.models.spatial_factors.autocorrelation import _principal_components
from spatialbayes.models.spatial_factors.em import ExpectationMaximization
from spatialbayes.models.spatial_factors.fit import build_model, build_sampler, choose_start
from spatialbayes.models.spatial_factors.initialize import ScaledResiduals
from spatialbayes.vecchia.graph import localized
from spatialbayes.vecchia.latent.data import LatentFieldData
from spatialbayes.vecchia.latent.solver import NUGGET

N, LANES, RANGES = 24, 5, np.array([0.6, 0.2])


def responses(values):
    entries, n = sparse.csr_array(values.astype(np.float32)), len(values)
    squares = (entries.toarray().astype(float) ** 2).sum(axis=0)
    return SparsePlusLowRank(entries, np.zeros((n, 1), np.float32), np.zeros((1, LANES)), squares)


def small_model(rng, observed, **options):
    coords = rng.random((N, 2))
    graph = vecchia.neighbor_graph(coords, 4)
    coords, graph = coords[graph.order], vecchia.NeighborGraph(np.arange(N), graph.neighbors)
    values, covariates = (rng.normal(size=(N, k)) * observed[:, None] for k in (LANES, 1))
    problem = LatentFieldData(
        responses(values),
        covariates.astype(np.float32),
        observed,
        coords,
        graph.neighbors,
        [slice(0, N)],
    )
    defaults = dict.fromkeys(["coefficient_prior", "loading_prior", "noise_prior"])
    settings = Settings(2, ranges=RANGES, project=False, rotate=False, **(defaults | options))
    kernels = [vecchia.Kernel("exponential", length) for length in RANGES]
    roots = [vecchia.dense.factor(coords, kernel, graph, nugget=NUGGET) for kernel in kernels]
    model = build_model(problem, settings, choose_start(problem, settings), 0, 1)
    return build_sampler(model, settings, 1), values, roots


@pytest.mark.parametrize("n_nonspatial", [0, 1])
def test_factor_draws_match_the_dense_conditional(n_nonspatial):
    rng, observed = np.random.default_rng(0), (np.arange(N) != 5).astype(np.float32)
    sampler, values, roots = small_model(rng, observed, n_nonspatial=n_nonspatial)
    state = sampler.start(0, rng)
    state = state._replace(loadings=rng.normal(size=state.loadings.shape))
    weighted = state.loadings / state.noise_variance
    priors = [root.T @ root for root in roots] + [np.eye(N)] * n_nonspatial
    precision = np.kron(weighted @ state.loadings.T, np.diag(observed)) + linalg.block_diag(*priors)
    residuals = values - sampler.problem.design @ state.coefficients
    mean = np.linalg.solve(precision, (residuals @ weighted.T).T.ravel())
    draws = np.array([sampler.draw_factors(state, rng).factors.T.ravel() for _ in range(6000)])
    white = (draws - mean) @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(6000)
    assert np.abs(np.cov(white.T) - np.eye(len(mean))).max() < 5.5 / np.sqrt(6000)


@pytest.mark.parametrize("n_nonspatial", [0, 1])
def test_e_step_matches_the_dense_conditional(n_nonspatial, monkeypatch):
    monkeypatch.setattr("spatialbayes.models.spatial_factors.em._SOLVER_TOLERANCE", 1e-4)
    rng, k = np.random.default_rng(0), 2 + n_nonspatial
    model, values, roots = small_model(rng, np.ones(N, np.float32), n_nonspatial=n_nonspatial)
    em = ExpectationMaximization(model, 1)
    # Enough probes to judge the covariance, which on real tissue many locations do instead.
    white = rng.standard_normal((400, 2, N, 2), np.float32)
    em._probes = [(data, model.prior.root_times(prior)) for data, prior in white]
    start = em._start()
    parameters = start.parameters._replace(loadings=rng.normal(size=(k, LANES)))
    _, factors, covariance = em.e_step(start._replace(parameters=parameters))

    weighted = parameters.loadings / parameters.noise_variance
    data = weighted @ parameters.loadings.T + LANES / N * np.eye(k)
    priors = [root.T @ root for root in roots] + [np.eye(N)] * n_nonspatial
    dense = np.linalg.inv(np.kron(data, np.eye(N)) + linalg.block_diag(*priors))
    residuals = values - model.problem.design @ parameters.coefficients
    assert_allclose(factors.T.ravel(), dense @ (residuals @ weighted.T).T.ravel(), atol=1e-3)
    centred = np.einsum("aibj,ij->ab", dense.reshape(k, N, k, N), np.eye(N) - 1 / N) / N
    assert_allclose(covariance[:2, :2], centred[:2, :2], atol=0.04 * centred[:2, :2].max())
    assert_allclose(covariance, centred, atol=0.08 * centred.max())


def test_regression_matches_least_squares():
    rng = np.random.default_rng(4)
    model, values, _ = small_model(rng, np.ones(N, np.float32), n_nonspatial=1)
    factors = rng.normal(size=(N, 3)).astype(np.float32)
    actual = model.regression(factors)
    expected, squares, *_ = np.linalg.lstsq(
        np.c_[model.problem.design @ np.eye(2), factors], values
    )
    assert_allclose(actual.root.T @ actual.whitened, expected, atol=1e-4)
    assert_allclose(actual.noise_scale, model.priors.noise_scale + squares / 2, rtol=1e-4)


def test_kriging_matches_the_dense_conditional():
    rng = np.random.default_rng(5)
    coords, at, factors = rng.random((12, 2)), rng.random((7, 2)), rng.normal(size=(3, 12, 2))
    means, left = Kriging(coords, RANGES, factors, np.arange(12))(at)
    for index, length in enumerate(RANGES):
        across = np.exp(-distance.cdist(at, coords) / length)
        within = np.exp(-distance.cdist(coords, coords) / length) + NUGGET * np.eye(12)
        weights, center = across @ np.linalg.inv(within), factors[..., index].mean(1, keepdims=True)
        assert_allclose(
            means[..., index], center + (factors[..., index] - center) @ weights.T, 1e-3
        )
        assert_allclose(left[:, index], 1 + NUGGET - (weights * across).sum(axis=1), 1e-3)


@pytest.mark.long
def test_unprojected_sampler_leaves_its_prior_invariant():
    """Geweke's test: redraw the data after each sweep, and the parameters must follow the prior."""
    rng, prior = np.random.default_rng(1), MatrixNormal(np.array(0.2), np.array(0.1))
    options = {"coefficient_prior": prior, "loading_prior": prior, "noise_prior": (6.0, 5.0)}
    sampler, _, _ = small_model(rng, np.ones(N, np.float32), n_nonspatial=0, **options)
    state, seen = sampler.start(0, rng), []
    for _ in range(5000):
        mean = sampler.problem.design @ state.coefficients + state.factors @ state.loadings
        values = rng.normal(mean, np.sqrt(state.noise_variance))
        sampler = replace(sampler, problem=replace(sampler.problem, responses=responses(values)))
        state = sampler.step(state, rng, False)
        standard = (np.r_[state.coefficients, state.loadings] - 0.2) / np.sqrt(
            0.1 * state.noise_variance
        )
        noise = stats.invgamma.cdf(state.noise_variance, 6, scale=5)
        seen.append(
            [standard.mean(), (standard**2).mean(), noise.mean(), (state.factors**2).mean()]
        )
    batches = np.reshape(seen, (25, -1, 4)).mean(axis=1)
    assert np.abs(stats.ttest_1samp(batches, [0, 1, 0.5, 1], axis=0).statistic).max() < 3.5
    assert stats.sem(batches).max() < 0.04


def test_projection_is_centred_qr_with_a_positive_diagonal():
    rng = np.random.default_rng(2)
    sampler = small_model(rng, np.ones(N, np.float32), n_nonspatial=0)[0]
    factors = rng.normal(3, size=(N, 2)).astype(np.float32)
    q, r = np.linalg.qr(factors - factors.mean(axis=0))
    assert_allclose(
        sampler._projected(factors, rng), np.sqrt(N) * q * np.sign(np.diag(r)), atol=1e-5
    )


def test_localized_graph_is_the_same_model():
    coords, kernel = np.random.default_rng(3).random((300, 2)), vecchia.Kernel("exponential", 0.2)
    graph = vecchia.neighbor_graph(coords, 5)
    moved = localized(graph, np.argsort(coords[:, 0]))
    factors = [
        vecchia.factorize(coords, kernel, graph=g).to_sparse().toarray() for g in (graph, moved)
    ]
    assert (moved.order != graph.order).any()
    assert_allclose(*factors)


@pytest.mark.parametrize("transform", ["pearson", "anscombe", "none"])
def test_sparse_responses_equal_the_dense_normalised_values(tissue, transform):
    params = {"transform": transform}
    expression = read_expression(
        tissue, read_study(tissue, Source()), params, Filters(), execution=Execution(1)
    )
    genes = np.arange(40)
    problem, rows = latent_field_data(tissue, expression, genes, 10, 1)
    dense = expression.read(genes)[0][expression.targets[rows], :40]
    actual = problem.responses.times(np.eye(40))
    assert np.count_nonzero(problem.responses.entries) <= tissue.X.nnz
    assert_allclose(actual, dense, atol=0.01)
    assert_allclose(problem.responses.transposed_times(np.eye(300)), actual.T, atol=1e-4)
    assert_allclose(problem.responses.squares, (actual**2).sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("form", [sparse.csr_array, lambda values: as_block(values, np.float32)])
def test_sparse_and_dense_responses_equal_the_plain_matrix(form):
    rng = np.random.default_rng(0)
    entries, basis = (rng.poisson(0.3, (2500, k)).astype(np.float32) for k in (21, 2))
    background, left, right = (rng.normal(size=shape) for shape in [(2, 21), (2500, 19), (21, 19)])
    actual, plain = (
        SparsePlusLowRank(form(entries), basis, background, None),
        entries + basis @ background,
    )
    assert_allclose(actual.times(right), plain @ right, atol=1e-4)
    assert_allclose(actual.transposed_times(left), plain.T @ left, atol=1e-3)
    assert_allclose(actual.combined(sparse.csr_array(left.T)), left.T @ plain, atol=1e-9)


@pytest.mark.parametrize(("n", "q"), [(700, 100), (700, 600), (220, 600)])
def test_the_last_principal_components_are_those_of_the_dense_matrix(n, q):
    adata = sb.datasets.simulate_tissue(n, q, mean_count=2)
    expression = read_expression(adata, read_study(adata, Source()), {}, execution=Execution(1))
    problem = latent_field_data(adata, expression, np.arange(q), 5, 1)[0]
    standard = ScaledResiduals(problem, np.sqrt(problem.least_squares[1]), np.random.default_rng(0))
    spectrum, _, white = _principal_components(standard, 50)
    exact = np.linalg.svd(standard.times(np.eye(q)), compute_uv=False)[:50] ** 2 / n
    assert_allclose(spectrum, exact, rtol=0.02)
    assert_allclose(white.T @ white / n, np.eye(50), atol=1e-3)
