import numpy as np
import pytest
from arviz_stats.base import array_stats
from helpers import make
from numpy.testing import assert_allclose

import spatialbayes as sb
from spatialbayes import SpatialBayesWarning
from spatialbayes._runtime import checkpoints
from spatialbayes.models.spatial_factors import em
from spatialbayes.vecchia.latent import solver

QUICK = {"n_draws": 30, "n_warmup": 30}
ignore_short_chains = pytest.mark.filterwarnings("ignore:The chains have not converged")


@pytest.fixture(scope="module", params=["variational", "mcmc"])
def fitted(request):
    adata = sb.datasets.simulate_factors(1500, 30, 3)
    sb.tl.spatial_factors(adata, covariates="x", method=request.param)
    return adata


def test_default_finds_the_factors_and_converges(fitted):
    result = fitted.uns["spatial_factors"]
    assert result["params"]["n_factors"] == 3
    assert result["params"]["n_nonspatial"] <= 1  # the roughest factor's finest detail
    assert result["convergence"] in ("converged", "usable")
    assert ((result["ranges"] > 0.04) & (result["ranges"] < 0.35)).all()
    truth = fitted.obsm["true_factors"] @ fitted.varm["true_loadings"].T
    noise = fitted.var["true_noise_variance"].sum()
    share = truth.var(axis=0).sum() / (truth.var(axis=0).sum() + noise)
    assert_allclose(result["variance_explained"].sum(), share, atol=0.02)
    norms = np.linalg.norm(fitted.varm["spatial_factors_loadings"], axis=0)
    total = fitted.obsm["X_spatial_factors"] ** 2 + fitted.obsm["spatial_factors_sd"] ** 2
    assert_allclose(total.mean(axis=0), norms**2, rtol=0.01)


def test_intervals_cover_the_truth(fitted):
    truth = fitted.obsm["true_factors"] @ fitted.varm["true_loadings"].T
    table = sb.get.spatial_expression(fitted, fitted.var_names)
    covered = (truth - truth.mean(axis=0)).T.ravel()
    assert 0.86 < np.mean((table["lower"] < covered) & (covered < table["upper"])) < 0.94
    result = fitted.uns["spatial_factors"]
    slopes = (result["coefficients"][:, 1] - fitted.var["true_slope"]) / result["coefficients_sd"][
        :, 1
    ]
    genes = result["genes"]
    noises = (genes["noise_variance"] - fitted.var["true_noise_variance"]) / genes[
        "noise_variance_sd"
    ]
    assert 0.7 < np.sqrt(np.mean(np.r_[slopes, noises] ** 2)) < 1.3


def test_draws_suit_arviz(fitted):
    draws = sb.get.draws(fitted)
    assert draws["loadings"].dims == ("chain", "draw", "factor", "gene")
    assert list(draws["term"]) == ["intercept", "x"]
    ess = array_stats.ess(draws["loadings"].to_numpy(), chain_axis=0, draw_axis=1)
    result = fitted.uns["spatial_factors"]
    if result["params"]["method"] == "mcmc":
        assert_allclose(ess, result["ess"]["loadings"], 0.01)
    else:  # independent draws count in full
        assert_allclose(np.median(ess), result["ess"]["loadings"], 0.05)


@pytest.mark.parametrize("name", ["starmap_v1_1020genes", "mob_rep11"])
@pytest.mark.long
def test_variational_fit_agrees_with_chains_on_real_tissue(real, name):
    fast, slow = real(name), real(name)
    sb.tl.spatial_factors(fast)
    sb.tl.spatial_factors(slow, method="mcmc")
    genes = fast.uns["spatial_factors"]["genes"].index[:50]
    ours, theirs = (sb.get.spatial_expression(adata, genes) for adata in (fast, slow))
    assert np.corrcoef(ours["mean"], theirs["mean"])[0, 1] > 0.99
    widths = (ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])
    assert 0.8 < widths.median() < 1.2
    assert 0.8 < np.median(fast.obsm["spatial_factors_sd"] / slow.obsm["spatial_factors_sd"]) < 1.2


@ignore_short_chains
@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "variational"),
        ({"method": "variational", "n_draws": 30}, "variational"),
        (QUICK, "mcmc"),
        ({"preset": "published", **QUICK}, "mcmc"),
    ],
)
def test_a_setting_of_the_sampler_selects_it(tissue, options, method):
    sb.tl.spatial_factors(tissue, **options)
    assert tissue.uns["spatial_factors"]["params"]["method"] == method
    assert sb.get.draws(tissue).sizes["draw"] == options.get("n_draws", 500)
    sb.pl.traces(tissue, show=False)


def test_the_variational_fit_does_not_depend_on_the_seed(tissue):
    first, second = (sb.tl.spatial_factors(tissue, rng=seed, copy=True) for seed in (1, 2))
    assert_allclose(first.obsm["X_spatial_factors"], second.obsm["X_spatial_factors"])


def test_unfinished_em_warns(tissue, monkeypatch):
    monkeypatch.setattr(em, "MOST_ITERATIONS", 8)
    monkeypatch.setattr(em, "_TOLERANCE", 1e-9)
    with pytest.warns(SpatialBayesWarning, match="not converged in 8 steps"):
        sb.tl.spatial_factors(tissue)
    assert not tissue.uns["spatial_factors"]["converged"]


def test_interrupted_em_resumes_to_the_same_result(tissue, tmp_path, monkeypatch):
    monkeypatch.setattr(em, "_TOLERANCE", 1e-3)
    expected, step, steps = (
        sb.tl.spatial_factors(tissue, copy=True),
        em.ExpectationMaximization._step,
        [],
    )

    def counted(self, before):
        steps.append(before.iterations)
        if steps.count(9) == 1 and before.iterations == 9:
            raise KeyboardInterrupt
        return step(self, before)

    monkeypatch.setattr(em.ExpectationMaximization, "_step", counted)
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    monkeypatch.setattr(checkpoints, "_WORK_PER_SAVE", 0)
    with pytest.raises(KeyboardInterrupt):
        sb.tl.spatial_factors(tissue, checkpoint=tmp_path / "fit.npz")
    sb.tl.spatial_factors(tissue, checkpoint=tmp_path / "fit.npz")
    assert steps.count(8) == 1
    assert_allclose(tissue.obsm["X_spatial_factors"], expected.obsm["X_spatial_factors"], atol=1e-4)


@ignore_short_chains
@pytest.mark.long
def test_projection_mixes_better_than_plain_gibbs():
    adata = sb.datasets.simulate_factors(500)
    options = {"preset": "published", "ranges": [1 / 4, 1 / 6], "covariates": "x", "copy": True}
    projected, plain = (
        sb.get.diagnostics(sb.tl.spatial_factors(adata, project=project, **options))["ess_median"]
        for project in (True, False)
    )
    assert (projected > 4 * plain)[["factors"]].all()


@ignore_short_chains
def test_nonspatial_factors_absorb_cell_types():
    rng, adata = np.random.default_rng(0), sb.datasets.simulate_factors(800, 40, 1)
    adata.X += 3 * np.eye(3)[rng.integers(3, size=800)] @ rng.normal(size=(3, 40))
    scores = {}
    for preset in ("default", "published"):
        sb.tl.spatial_factors(adata, 1, preset=preset, covariates="x", **QUICK)
        both = adata.obsm["X_spatial_factors"][:, 0], adata.obsm["true_factors"][:, 0]
        scores[preset] = abs(np.corrcoef(*both)[0, 1])
    assert scores["published"] < 0.5 < 0.9 < scores["default"]


@ignore_short_chains
def test_units_do_not_matter(tissue):
    first = sb.tl.spatial_factors(tissue, copy=True, **QUICK)
    tissue.obsm["spatial"] = tissue.obsm["spatial"] * 1e-3 + 7
    sb.tl.spatial_factors(tissue, **QUICK)
    assert_allclose(
        tissue.uns["spatial_factors"]["ranges"], first.uns["spatial_factors"]["ranges"] / 1e3
    )
    assert_allclose(tissue.obsm["X_spatial_factors"], first.obsm["X_spatial_factors"], atol=0.01)


@ignore_short_chains
def test_awkward_input_gives_finite_results(tissue):
    counts = tissue.X.toarray()
    counts[:, 0], counts[:, 1], counts[10] = 2, counts[:, 2], 0
    counts[10, 0] = 0
    counts[:, 3] = 0
    tissue.X, tissue.obsm["spatial"] = counts, tissue.obsm["spatial"].round(-1)
    tissue.obs["section"] = np.where(np.arange(300) < 5, "five", "rest")
    tissue.obs["a"] = tissue.obs["b"] = np.arange(300) % 3
    with pytest.warns(SpatialBayesWarning) as caught:
        sb.tl.spatial_factors(
            tissue, genes=tissue.var_names, library_key="section", covariates=["a", "b"], **QUICK
        )
    messages = " ".join(str(warning.message) for warning in caught)
    assert "covariates 'b'" in messages
    assert "'gene00', 'gene03', as 'constant', 'all_zero'" in messages
    assert list(tissue.uns["spatial_factors"]["terms"]) == [
        "intercept[five]",
        "intercept[rest]",
        "a",
    ]
    for slot in (tissue.obsm, tissue.varm):
        assert all(np.isfinite(values).all() for values in slot.values())
    sds = tissue.obsm["spatial_factors_sd"][:, 0]
    assert sds[10] > 0  # the empty spot is filled in from its neighbours


@pytest.mark.parametrize("shape", [(12, 3, 1), (60, 1, 2), (40, 200, 3)])
def test_tiny_and_wide_data(shape):
    rng, (n, n_genes, dimensions) = np.random.default_rng(1), shape
    adata = make(rng.normal(1e4, 0.1, (n, n_genes)), rng.random((n, dimensions)))
    sb.tl.spatial_domains(adata)
    assert adata.obsm["X_spatial_factors"].shape == (n, 1)
    assert np.isfinite(adata.obsm["spatial_domains_probabilities"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_factors": 41}, "at most 40 factors"),
        ({"n_factors": 0}, "n_factors"),
        ({"n_factors": 3, "ranges": [1, 2]}, "ranges"),
        ({"loading_prior": -1.0}, "loading_prior"),
        ({"noise_prior": (0, 1)}, "noise_prior"),
        ({"n_draws": 1}, "n_draws"),
        ({"method": "laplace"}, "method"),
        ({"method": "variational", "n_warmup": 9}, "setting of `method=.mcmc"),
        ({"section_means": "both"}, "section_means"),
    ],
)
def test_bad_arguments(tissue, options, message):
    with pytest.raises(ValueError, match=message):
        sb.tl.spatial_factors(tissue, **options)


def test_solver_failure_is_an_error_and_writes_nothing(tissue, monkeypatch):
    monkeypatch.setattr(solver, "_MOST_ITERATIONS", 1)
    with pytest.raises(RuntimeError, match=r"did not converge.*n_factors"):
        sb.tl.spatial_domains(tissue)
    assert not tissue.uns
    assert list(tissue.obsm) == ["spatial"]


@ignore_short_chains
def test_gene_outside_the_model(tissue):
    sb.tl.spatial_factors(tissue, mask_var="true_spatial", **QUICK)
    with pytest.raises(KeyError, match="fitted without"):
        sb.get.spatial_expression(tissue, tissue.var_names[~tissue.var["true_spatial"]][0])
