"""The count model's kernels against plain versions, and its sampler against its own model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from spatialbayes._compute import simd, simd_math
from spatialbayes._compute.jit import compiled
from spatialbayes._compute.simd import LANES
from spatialbayes._stats.convergence import convergence
from spatialbayes._stats.mcmc import Schedule
from spatialbayes.models import boost_gp
from spatialbayes.models.boost_gp import likelihood, zero_inflation
from spatialbayes.models.boost_gp.laplace.posterior import log_variance_density
from spatialbayes.models.boost_gp.laplace.weighted_solve import (
    neighbor_correlations,
    solve_weighted,
)
from spatialbayes.models.boost_gp.mcmc.basis import kernel_root
from spatialbayes.models.boost_gp.mcmc.sampler import BoostSampler, build_target
from spatialbayes.models.boost_gp.model import coefficient_variance
from spatialbayes.vecchia import Kernel, nearest_earlier


def small_model(n, null="both", variance=(1.0, 0.1), size=(0.001, 0.001), scales="auto"):
    rng = np.random.default_rng(0)
    coords, design = rng.uniform(0, n**0.5, (n, 2)), np.c_[np.ones(n), rng.normal(0, 0.3, n)]
    sites = boost_gp.Sites(rng.normal(0, 0.3, n), design, 1, rng.uniform(0.05, 0.3, n))
    tissue = boost_gp.describe_tissue(coords, [slice(0, n)], scales)
    return boost_gp.build_laplace(tissue, sites, boost_gp.gene_priors(variance, size, null), 1)


def draw_counts(rng, log_mean, size, inflation):
    counts = rng.poisson(np.exp(log_mean) * rng.gamma(size, 1 / size, log_mean.shape))
    return (counts * (rng.random(log_mean.shape) > inflation)).astype(float)


def prepared(model, values):
    counts = boost_gp.tally(values)
    return counts, boost_gp.fit_without_field(counts, model.sites, model.priors, model.white)


def plain_log_likelihood(counts, log_mean, size, inflation):
    logs = stats.nbinom.logpmf(counts, size, size / (size + np.exp(log_mean)))
    zero = np.log(inflation + (1 - inflation) * np.exp(logs))
    return np.where(counts == 0, zero, logs + special.gammaln(counts + 1))


def test_collapsed_density_equals_the_reference(shared):
    """Integrate σ² out of the sampler's own prior."""
    data = pd.read_csv(shared / "reference/boostgp/input.csv")
    priors, n = boost_gp.gene_priors((3.0, 1.0), (1.0, 1.0), "white"), len(data)
    log_variances = np.linspace(-12, 12, 2001)
    for case in pd.read_csv(shared / "reference/boostgp/collapsed.csv").itertuples():
        design = np.c_[np.ones(n), data["covariate"]][:, : case.R]
        root = np.eye(n)
        if case.l:
            root = kernel_root(Kernel("squared_exponential", case.l)(data[["x", "y"]]), 1e-7)
        h = coefficient_variance(priors, 1.0) * case.h / 10
        vectors, singular, _ = np.linalg.svd(np.c_[root, h**0.5 * design], full_matrices=False)
        scales = np.outer(np.exp(log_variances / 2), singular)
        given = stats.norm.logpdf(data["log_lambda"].to_numpy() @ vectors, 0, scales).sum(axis=1)
        prior = log_variance_density(log_variances, priors)
        found = special.logsumexp(given + prior) - special.logsumexp(prior)
        constant = special.gammaln(3 + n / 2) - special.gammaln(3) - n / 2 * np.log(2 * np.pi)
        assert found == pytest.approx(case.logdens + constant - case.R / 2 * np.log(h), abs=1e-8)


@compiled
def _exp_and_log(values, out):
    for at in range(0, len(values), LANES):
        simd.store(out, at, simd_math.exp(simd.load(values, at, LANES)))
        simd.store(out, len(values) + at, simd_math.log(simd.load(out, at, LANES)))


def test_vector_exp_and_log():
    values, out = np.r_[np.linspace(-299, 299, 800), np.linspace(-1, 1, 800)], np.empty((2, 1600))
    _exp_and_log(values, out)
    assert_allclose(out[0], np.exp(values), rtol=1e-10)
    assert_allclose(out[1], np.log(out[0]), rtol=1e-10)


@pytest.mark.parametrize(("n_neighbors", "tolerance"), [(39, 1e-4), (14, 0.1)])
def test_weighted_solve_equals_dense(n_neighbors, tolerance):
    rng, kernel = np.random.default_rng(0), Kernel("squared_exponential", 1.0)
    points, scales = rng.uniform(0, 7, (40, 2)), rng.uniform(0.2, 2, (40, LANES))
    near, columns = nearest_earlier(points, n_neighbors), rng.normal(size=(40, 2, LANES))
    solved, diagonal = np.zeros_like(columns), np.zeros_like(scales)
    correlations = neighbor_correlations(points, near, kernel)
    log_determinant = solve_weighted(near, correlations, 1 / scales, columns, solved, diagonal)
    for lane, scale in enumerate(scales.T):
        matrix = np.eye(40) + scale[:, None] * kernel(points) * scale
        assert_allclose(
            solved[..., lane], np.linalg.solve(matrix, columns[..., lane]), 0, tolerance
        )
        assert_allclose(diagonal[:, lane], np.diag(np.linalg.inv(matrix)), 0, tolerance)
        assert_allclose(log_determinant[lane], np.linalg.slogdet(matrix)[1], 0, tolerance)


def test_expansion_equals_the_density_and_its_differences():
    rng, model = np.random.default_rng(1), small_model(50)
    sites, log_size = model.sites, np.linspace(-3, 7, LANES)
    values = draw_counts(rng, rng.normal(1.5, 1.5, 50), 2.0, 0.3)
    field, coefficients = rng.normal(size=(50, LANES)), rng.normal(size=(2, LANES))
    fit = likelihood.Fit(coefficients, field, 0 * field, log_size)
    found = likelihood.expand(
        boost_gp.tally(values), sites, model.white.labels, fit, False, likelihood.workspace(sites)
    )

    def plain(shift=0.0, change=0.0):
        log_mean = sites.offset[:, None] + sites.design @ coefficients + field + shift
        size = np.exp(log_size + change)
        return plain_log_likelihood(values[:, None], log_mean, size, sites.zero_inflation[:, None])

    h = 1e-3
    assert_allclose(found.totals[0], plain().sum(axis=0), rtol=1e-8)
    by_size = (
        (plain(0, h) - plain(0, -h)) / (2 * h),
        (plain(0, h) + plain(0, -h) - 2 * plain()) / h**2,
    )
    assert_allclose(found.totals[1:], np.sum(by_size, axis=1), rtol=5e-3, atol=0.03)
    assert_allclose(found.pooled[:, -1], (plain(h) - plain(-h)) / (2 * h), rtol=1e-5, atol=1e-5)
    bend = (2 * plain() - plain(h) - plain(-h)) / h**2
    assert_allclose(found.weights[values > 0], bend[values > 0], rtol=1e-3, atol=1e-4)


def test_zero_inflation_equals_its_plain_posterior():
    rng, sites = np.random.default_rng(2), small_model(30).sites
    tallies, grid, logs = zero_inflation.empty_tallies(30), np.linspace(0, 1, 2001)[1::2], 0
    for _ in range(60):
        estimate = rng.normal([1, 0, 1], 0.7)
        log_mean, size = sites.offset + sites.design @ estimate[:2], np.exp(estimate[2])
        counts = draw_counts(rng, log_mean, size, sites.zero_inflation)
        zero_inflation.add_gene(tallies, counts, sites, estimate)
        logs += plain_log_likelihood(counts, log_mean, size, grid[:, None])
        logs += np.outer(np.log1p(-grid), counts > 0)
    expected = grid @ special.softmax(logs + stats.beta.logpdf(grid, 2, 3)[:, None], axis=0)
    assert_allclose(zero_inflation.posterior_moments(tallies, (2, 3))[0], expected, atol=1e-3)


def test_inclusion_probabilities_equal_enumeration():
    log_factors = np.array([-3, -0.5, 0, 1, 2.5, 80, 900.0])
    models = np.indices([2] * 7).reshape(7, -1).T
    size = models.sum(axis=1)
    posterior = special.softmax(models @ log_factors + special.betaln(0.1 + size, 1.9 + 7 - size))
    found = boost_gp.inclusion_probabilities(log_factors, (0.1, 1.9))[0]
    assert_allclose(found, posterior @ models, atol=1e-3)


@pytest.mark.parametrize("null", ["both", "white"])
@pytest.mark.long
def test_sampler_keeps_the_joint_distribution(null):
    """Geweke's test: redrawing the counts between steps must leave every parameter at its prior."""
    model = small_model(6, null, (6.0, 0.5), (8.0, 2.0), np.array([0.7, 2.0]))
    # Counts this faint leave the parameters free to cross their priors.
    design = model.sites.design * (0.05 if null == "both" else 0.5)
    model = replace(model, sites=model.sites._replace(design=design))
    rng, basis = np.random.default_rng(3), boost_gp.build_basis(model.tissue, model.priors, 1)
    target = build_target(model, basis, [prepared(model, rng.poisson(1.0, 6)) for _ in range(2)])
    target = target._replace(distinct=target.counts, repeats=np.ones(target.counts.shape))
    prior = np.full(6, 2.0), np.full(6, 5.0)
    sampler = BoostSampler(target, model.tissue.length_scales, np.array([0.0, -1.0]), prior)
    state, rows = sampler.start(0, rng), []
    for step in range(60_000):
        log_mean = state.fields[:, 1, :6] + model.sites.offset
        size = np.exp(state.log_size)[:, None]
        target.counts[:, :6] = draw_counts(rng, log_mean, size, state.zero_inflation[:6])
        state = sampler.step(state, rng, step < 500)
        scale, field = state.model - (null == "both") - 1, state.fields[0, 0]
        standard = field / np.exp(state.log_variance[0] / 2)
        rows.append(
            [
                *(scale >= 0),
                scale[0] == 1,
                np.exp(-state.log_variance[0]),
                np.exp(state.log_size[1]),
                state.zero_inflation[0],
                standard[0] ** 2,
                standard[0] * standard[1],
                (state.fields[0, 1, 2] - field[2]) ** 2,
            ]
        )
    draws = np.array(rows[500:], float)
    scales = model.tissue.length_scales
    kernel = np.mean([Kernel("squared_exponential", s)(model.tissue.coords)[0, 1] for s in scales])
    coefficients = (100 if null == "both" else 10 * 0.5 / 5) * np.sum(design[2] ** 2)
    has_field = 0.75 if null == "both" else 1
    expected = [0.5, special.expit(-1), 0.25, 12, 4, 2 / 7, has_field, kernel / 2, coefficients]
    errors = draws.std(axis=0) / np.sqrt(convergence(draws[None]).ess)
    assert (errors < 0.06 * np.abs(expected)).all()
    assert (np.abs(draws.mean(axis=0) - expected) < 4 * errors).all()


@pytest.mark.parametrize(("null", "variance"), [("both", (1.0, 0.1)), ("white", (3.0, 1.0))])
@pytest.mark.long
def test_approximation_agrees_with_the_sampler(null, variance):
    rng, model = np.random.default_rng(4), small_model(120, null, variance)
    root = kernel_root(Kernel("squared_exponential", 2.0)(model.tissue.coords), 1e-7)
    genes = []
    for level, sd in [(-1, 0), (0, 0.3), (1, 0), (2, 0.2), (-1, 1), (0, 0.8), (2, 0.6), (3, 0.8)]:
        log_mean = level + model.sites.offset + root @ rng.normal(0, sd, root.shape[1])
        genes.append(prepared(model, draw_counts(rng, log_mean, 4.0, model.sites.zero_inflation)))
    basis = boost_gp.build_basis(model.tissue, model.priors, 1)
    schedule = Schedule(900, 100, 2, 1, 0)
    sampled = boost_gp.sample_block(model, basis, genes, None, schedule, denoise=True, n_jobs=1)
    assert max(gene.log_bayes_factor for gene in sampled.genes) > 15
    for gene, slow in zip(genes, sampled.genes, strict=True):
        fast = model.summarize(*gene, denoise=True)
        assert fast.log_bayes_factor == pytest.approx(slow.log_bayes_factor, abs=0.6, rel=0.1)
        assert fast.length_scale == pytest.approx(slow.length_scale, rel=0.3)  # half a step
        assert_allclose(fast.dispersions[1], slow.dispersions[1], rtol=0.25, atol=0.03)
        assert fast.effect == pytest.approx(slow.effect, abs=0.03, rel=0.1)
        assert np.median(np.abs(np.log(fast.expression / slow.expression)[1])) < 0.08
