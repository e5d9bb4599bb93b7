from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spatialbayes.models import gene_modules
from spatialbayes.models.gene_modules.m_step import fit_module, shifted_products
from spatialbayes.vecchia import Kernel, factorize, neighbor_graph
from spatialbayes.vecchia.conjugate.posterior import adaptive_neighbors
from spatialbayes.vecchia.conjugate.rank_one import MovingPosterior
from spatialbayes.vecchia.geometry.binning import equal_groups
from spatialbayes.vecchia.graph import ranked_graph


def some_genes(stationary, n=61, count=40):
    rng = np.random.default_rng(0)
    coords, sections = rng.uniform(0, 5, (n, 2)), [slice(0, n)]
    values = 0.3 + factorize(coords, Kernel("exponential"), nugget=0.3).sample(count)
    graph, ranks = ranked_graph(coords, sections, 9, 1)
    settings = gene_modules.Settings(stationary, True, np.inf)
    return gene_modules.prepare_genes(values, coords, graph, ranks, sections, settings, 1)


def recomputed(genes, module, members):
    regressions = genes.regressions.nearest(len(module.prior.decays))
    products = shifted_products(genes, members)(module.mean)
    return regressions.posterior(products, members.sum(), module.posterior.log_theta, module.prior)


def test_evidence_equals_the_reference(shared, reference):
    values, labels = reference("srgmm/Y").T, reference("srgmm/labels")
    coords = reference("vecchia/locs")
    graph = neighbor_graph(coords, 15, order=reference("vecchia/order").astype(int))
    settings = gene_modules.Settings(False, True, np.inf)
    genes = gene_modules.prepare_genes(
        values, coords, graph, np.arange(40), [slice(0, 40)], settings, 1
    )
    for row in pd.read_csv(shared / "reference/srgmm/components.csv").itertuples():
        theta, members = np.array([row.log_theta1, row.log_theta2, row.log_theta3]), labels == row.k
        actual = genes.regressions.nearest(adaptive_neighbors(theta)).posterior(
            shifted_products(genes, members)(row.mu), row.N_k, theta
        )
        assert actual.log_evidence == pytest.approx(row.loglik_full, abs=1e-8)
        assert fit_module(genes, members, None, final=True).log_density > row.loglik_full


def test_centred_prior_equals_dense_student_densities():
    genes = some_genes(True)
    module = fit_module(genes, np.ones(40, bool), None)
    prior = module.prior._replace(shape=7.0, decays=0.1 / np.arange(1, 10))
    actual = genes.regressions.posterior(shifted_products(genes, module.members)(0.1), 40, 0, prior)
    values, centers, total = genes.block[:, :40] - 0.1, prior.centers.mT.reshape(-1, 9), 0
    for i, near in enumerate(genes.regressions.graph.neighbors):
        x, rate = (values[near] * (near >= 0)[:, None]).T, 6 * prior.means[i]
        spread = np.eye(40) + x * (prior.decays / prior.means[i]) @ x.T
        total += stats.multivariate_t(x @ centers[i], spread * rate / 7, 14).logpdf(values[i])
    assert actual.log_evidence == pytest.approx(total, abs=1e-8)


@pytest.mark.parametrize("stationary", [False, True])
def test_thousands_of_moves_equal_recomputation(stationary):
    genes, members = some_genes(stationary), np.arange(40) < 20
    module = fit_module(genes, members.copy(), None)
    moving = MovingPosterior(module.posterior, module.prior, module.mean)
    for gene in np.random.default_rng(1).integers(40, size=5000):
        moving.move(genes.block[:, gene], -1.0 if members[gene] else 1.0)
        members[gene] ^= True
    expected = recomputed(genes, module, members)
    assert moving.shape == pytest.approx(expected.shape)
    assert_allclose(moving.rates[:61], expected.rates, rtol=1e-9)
    assert_allclose(moving.lower[:, :-1], expected._lower[:, :-1], rtol=1e-8, atol=1e-9)
    flipped = [recomputed(genes, module, members ^ (np.arange(40) == g)) for g in range(16)]
    changes = np.array([other.log_evidence - expected.log_evidence for other in flipped])
    actual = moving.log_predictive(genes.block[:, :16].copy(), members[:16])
    assert_allclose(actual, np.where(members[:16], -changes, changes), atol=1e-6)


def test_label_weights_are_the_conditional_posterior():
    genes = some_genes(False, n=7, count=4)
    first = fit_module(genes, np.arange(4) < 2, None)
    modules = [first, replace(first, mean=first.mean + 0.5)]
    states = [np.array([(s >> g) & 1 for g in range(4)]) for s in range(1, 15)]

    def conditioned(labels):
        parts = [(m, labels == k) for k, m in enumerate(modules) if k in labels]
        return [replace(m, members=mask, posterior=recomputed(genes, m, mask)) for m, mask in parts]

    for labels in states:
        fitted = conditioned(labels)
        log_weights = gene_modules.fit.log_weights(genes, fitted, 1)
        other = labels ^ (np.arange(4) == 0)
        evidence = [sum(m.posterior.log_evidence for m in conditioned(z)) for z in (labels, other)]
        odds = np.log(np.mean(labels == other[0]) / np.mean(labels == labels[0]))
        actual = log_weights[0, other[0]] - log_weights[0, labels[0]]
        assert actual == pytest.approx(evidence[1] - evidence[0] + odds, abs=1e-7)


def test_connectivity_is_exact_or_within_its_stated_error():
    rng, sections = np.random.default_rng(0), [slice(0, 150), slice(150, 2300)]
    coords = rng.random((2300, 2)) ** 2
    graph = ranked_graph(coords, sections, 10, 1)[0]
    factor = factorize(coords, Kernel("exponential", 0.4), nugget=rng.random(2300), graph=graph)
    actual, covariance = (
        gene_modules.connectivity(factor, sections, rng),
        factor.multiply(np.eye(2300)),
    )
    sd = np.sqrt(covariance.diagonal())
    correlation = np.abs(covariance / np.outer(sd, sd)) + np.diag(np.full(2300, np.nan))
    small, large = (np.nanmedian(correlation[rows, rows], axis=1) for rows in sections)
    assert_allclose(actual.values[:150], small, rtol=1e-5)
    error = np.sqrt(np.mean((actual.values[150:] - large) ** 2))
    assert actual.error / 3 < error < min(3 * actual.error, 0.05 * large.mean())


def test_groups_are_equal_compact_and_free_of_units():
    coords = np.indices((60, 50)).reshape(2, -1).T * 1.0
    sections = [slice(0, 2000), slice(2000, 3000)]
    groups = equal_groups(coords, sections, 300)
    assert set(np.bincount(groups.labels)) == {10}
    assert groups.sections == [slice(0, 200), slice(200, 300)]
    assert np.abs(coords - groups.centers[groups.labels]).max() < 4
    assert (equal_groups(coords * 0.37 + 1e3, sections, 300).labels == groups.labels).all()
