import numpy as np
import pytest
from helpers import make
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import spatialbayes as sb
from spatialbayes.datasets._fields import smooth_field
from spatialbayes.models.expression_patterns import em, smoothers
from spatialbayes.vecchia import Kernel


def planted_patterns(n, count, each=12):
    rng = np.random.default_rng(count)
    coords, labels = rng.random((n, 2)), np.repeat(np.arange(count), each)
    fields = np.column_stack([smooth_field(coords, 0.1, rng) for _ in range(count)])
    rates = np.exp(1 + fields[:, labels] * rng.uniform(0.3, 0.8, len(labels)))
    return make(rng.poisson(rates), coords, depth=np.ones(n)), labels, fields


@pytest.mark.parametrize(("n", "count"), [(300, 1), (300, 4), (2500, 3)])
def test_patterns_and_their_number(n, count):
    adata, labels, fields = planted_patterns(n, count)
    adata.X[:3] = adata.obs.iloc[:3, 0] = 0
    sb.tl.expression_patterns(adata, size_factors="depth")
    codes = adata.var["expression_patterns"].cat.codes.to_numpy()
    assert adjusted_rand_score(labels, codes) == 1
    for k in range(count):
        mean = adata.obsm["X_expression_patterns"][:, codes[labels == k][0]]
        assert stats.spearmanr(mean, fields[:, k]).statistic > 0.93
    assert 0.05 < adata.uns["expression_patterns"]["length_scale"] < 0.5
    assert len(sb.pl.expression_patterns(adata, n_genes=2)) == 3 * count


def test_elbo_is_the_evidence_rises_and_is_kept_by_vecchia(monkeypatch):
    adata, labels, _ = planted_patterns(200, 2, each=3)
    seen, smooth = [], smoothers.Sparse.smooth
    monkeypatch.setattr(smoothers.Sparse, "smooth", lambda *a: seen.append(a[0]) or smooth(*a))
    sb.tl.expression_patterns(adata, 2, transform="none", length_scale=0.2, n_neighbors=30)
    problem = seen[-1].problem
    values = problem.residuals_times(problem.least_squares[0], np.eye(6)).astype(float)
    values /= values.std(axis=0)
    kernel = Kernel("matern", 0.2)(problem.coords)
    spectrum, vectors = np.linalg.eigh(kernel)
    dense = smoothers.Spectral(vectors.T @ values, spectrum)
    state = em.State(np.eye(2)[labels], np.full((6, 2), 0.7), 0.5)
    joint = stats.multivariate_normal(cov=np.kron(np.full((3, 3), 0.49), kernel) + np.eye(600) / 2)
    evidence = sum(joint.logpdf(values[:, labels == k].T.ravel()) for k in range(2))
    exact, fast = (em.step(space, state, amplitudes=True) for space in (dense, seen[-1]))
    assert exact.elbo == pytest.approx(evidence + 6 * np.log(0.5), abs=1e-6)
    assert fast.elbo == pytest.approx(exact.elbo, abs=1)
    assert_allclose(fast.patterns.means, vectors @ exact.patterns.means, atol=0.03)
    assert_allclose(fast.patterns.second_moments, exact.patterns.second_moments, rtol=0.01)
    for _ in range(8):
        before, exact = exact.elbo, em.step(dense, exact, amplitudes=True)
        assert exact.elbo >= before - 1e-8


@pytest.mark.long
def test_the_layers_of_the_bulb_appear(real):
    adata = real("mob_rep11")
    sb.tl.expression_patterns(adata)
    markers = adata.var["expression_patterns"][["Fabp7", "Penk", "Doc2g"]]
    assert markers.nunique() == 3
    means, layers = adata.obsm["X_expression_patterns"], adata.obs["layer"]
    for layer in layers.dropna().unique():
        assert np.corrcoef(layers == layer, means.T)[0, 1:].max() > 0.35
