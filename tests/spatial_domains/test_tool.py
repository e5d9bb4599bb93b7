import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import make
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import spatialbayes as sb


def striped(edges, n, seed, batch=0.0):
    """Return stripes of domains, each with ten marker genes of its own."""
    rng = np.random.default_rng(seed)
    coords = rng.random((n, 2))
    truth = np.digitize(coords[:, 0], edges)
    means = np.exp(0.9 * (truth[:, None] == np.arange(60) // 10) + batch * rng.normal(size=60))
    return rng.poisson(means), coords, truth


@pytest.fixture(scope="module")
def sections():
    """Two sections with a batch effect, of which the second lacks a domain."""
    parts = striped([0.25, 0.5, 0.75], 900, 0), striped([0.6, 0.8], 700, 1, batch=0.2)
    counts, coords, truth = map(np.concatenate, zip(*parts, strict=True))
    adata = make(counts, coords, truth=truth, section=np.repeat(["a", "b"], [900, 700]))
    sb.tl.spatial_factors(adata, library_key="section")
    sb.tl.spatial_domains(adata, 4)
    return adata


def test_a_label_means_the_same_in_every_section(sections):
    assert adjusted_rand_score(sections.obs["truth"], sections.obs["spatial_domains"]) > 0.9


def test_number_of_domains_is_found():
    counts, coords, truth = striped([0.2, 0.4, 0.7], 1200, 2)
    adata = sb.tl.spatial_domains(make(counts, coords), copy=True)
    assert adata.obs["spatial_domains"].nunique() == 4
    assert adjusted_rand_score(truth, adata.obs["spatial_domains"]) > 0.9
    table = adata.uns["spatial_domains"]["n_domains_probabilities"].set_index("n_domains")
    assert_allclose(table["probability"].sum(), 1)
    assert table.loc[4, "probability"] > 0.8


@pytest.mark.parametrize("kind", ["noise", "gradients"])
def test_a_tissue_without_domains_gets_one(kind):
    adata = (
        make(*striped([], 800, 3)[:2]) if kind == "noise" else sb.datasets.simulate_factors(1500)
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only .* genes")
        sb.tl.spatial_domains(adata)
    assert sb.pl.spatial_domains(adata, show=False)[0].get_title() == "No distinct domains"
    assert adata.obs["spatial_domains"].nunique() == 1
    assert sb.get.spatial_domains(adata, 4).nunique() == 4


def test_coarser_and_finer_partitions_are_nested(sections):
    levels = [sb.get.spatial_domains(sections, count) for count in range(1, 10)]
    assert [level.nunique() for level in levels] == list(range(1, 10))
    assert list(levels[3]) == list(sections.obs["spatial_domains"])
    for coarse, fine in pairwise(levels):
        assert (coarse.groupby(fine, observed=True).nunique() == 1).all()
    with pytest.raises(ValueError, match="holds up to 11 domains"):
        sb.get.spatial_domains(sections, 50)


def microarray(kinds, batch=0.0):
    """Cores of stroma (0), of tumour (1), or half of each (2)."""
    rng, core = np.random.default_rng(0), np.repeat(np.arange(len(kinds)), 200)
    coords, kind = rng.uniform(0, 140, (len(core), 2)), np.take(kinds, core)
    truth = np.where(kind == 2, coords[:, 0] > 70, kind)
    means = 2 * 3.0 ** (truth[:, None] == np.arange(100) // 15)
    means *= np.exp(batch * rng.normal(size=(len(kinds), 100)))[core]
    return make(rng.poisson(means), coords, core=core.astype(str), truth=truth)


@pytest.mark.parametrize("batch", [0, 0.4])
def test_pure_cores_of_a_microarray_keep_their_difference(batch):
    adata = microarray([0, 1, 2] * 3, batch)
    sb.tl.spatial_domains(adata, 2, library_key="core")
    assert adjusted_rand_score(adata.obs["truth"], adata.obs["spatial_domains"]) > 0.95


def test_cores_that_are_all_pure_are_taken_as_tissue_with_a_warning():
    adata = microarray([0, 1] * 3)
    with pytest.warns(sb.SpatialBayesWarning) as caught:
        sb.tl.spatial_domains(adata, 2, library_key="core")
    assert any("No section has a pattern of its own" in str(w.message) for w in caught)
    assert adjusted_rand_score(adata.obs["truth"], adata.obs["spatial_domains"]) > 0.95


def test_batch_effects_alone_make_no_domain():
    adata = microarray([2] * 4, batch=0.5)
    sb.tl.spatial_domains(adata, library_key="core")
    assert adjusted_rand_score(adata.obs["truth"], adata.obs["spatial_domains"]) > 0.9


def test_uncertain_cells_are_the_wrong_ones(sections):
    obs, probabilities = sections.obs, sections.obsm["spatial_domains_probabilities"]
    assert_allclose(probabilities.sum(axis=1), 1)
    assert (probabilities.argmax(axis=1) == obs["spatial_domains"].cat.codes).all()
    meaning = obs.groupby("spatial_domains", observed=True)["truth"].transform(
        lambda t: t.mode()[0]
    )
    wrong, unsure = meaning != obs["truth"], obs["spatial_domains_uncertainty"] > 0.1
    assert wrong[unsure].mean() > 10 * wrong[~unsure].mean()
    plug_in = sb.tl.spatial_domains(
        sections, 4, use_rep="X_spatial_factors", library_key="section", copy=True
    )
    assert (
        obs["spatial_domains_uncertainty"].mean()
        > plug_in.obs["spatial_domains_uncertainty"].mean()
    )


def test_markers(sections):
    adata = sb.tl.domain_markers(sections, groupby="truth", copy=True)
    top = sb.get.domain_markers(adata, n_genes=10)
    assert (top["gene"].str[1:].astype(int) // 10 == top["domain"].astype(int)).all()
    assert (
        (top["lower"] > 0) & (top["lower"] < top["effect"]) & (top["effect"] < top["upper"])
    ).all()
    first = top.iloc[0]
    denoised = sb.get.spatial_expression(adata, first["gene"])["mean"].to_numpy()
    assert_allclose(first["effect"], denoised[adata.obs["truth"] == 0].mean(), rtol=1e-4)


def test_results_work_in_scanpy(sections):
    adata = sections.copy()
    sc.pp.neighbors(adata, use_rep="X_spatial_factors", method="gauss")
    rows, columns = adata.obsp["distances"].nonzero()
    truth = adata.obs["truth"].to_numpy()
    assert np.mean(truth[rows] == truth[columns]) > 0.9


def test_results_plot_in_squidpy(sections):
    sq = pytest.importorskip("squidpy")
    adata = sections[sections.obs["section"] == "a"].copy()
    ax = sq.pl.spatial_scatter(adata, color="spatial_domains", shape=None, return_ax=True)
    assert len(ax.get_legend().get_texts()) == 4


def test_published_preset_is_a_plain_mixture():
    rng = np.random.default_rng(3)
    points = np.vstack([rng.normal(0, 1, (500, 2)), rng.normal(4, [0.5, 2], (300, 2))])
    adata = make(np.ones((800, 1)), rng.random((800, 2)))
    adata.obsm["points"] = points
    sb.tl.spatial_domains(adata, 2, use_rep="points", preset="published")
    peer = GaussianMixture(2, tol=1e-8, max_iter=500, random_state=0).fit(points)
    expected = peer.predict_proba(points)[:, np.argsort(-peer.weights_)]
    assert np.abs(adata.obsm["spatial_domains_probabilities"] - expected).mean() < 0.002


def test_large_tissue_is_started_on_a_sample():
    rng = np.random.default_rng(5)
    adata = make(np.ones((45_000, 1)), rng.random((45_000, 2)))
    truth = np.digitize(adata.obsm["spatial"][:, 0], [0.3, 0.9])
    adata.obsm["noisy"] = 2.5 * np.eye(3)[truth] + rng.normal(size=(45_000, 3))
    sb.tl.spatial_domains(adata, 3, use_rep="noisy")
    assert adjusted_rand_score(truth, adata.obs["spatial_domains"]) > 0.95


@pytest.mark.filterwarnings("ignore:A call with `n_domains")
def test_bad_input(sections):
    with pytest.raises(ValueError, match="only 1600 locations"):
        sb.tl.spatial_domains(sections, 1601)
    with pytest.raises(ValueError, match=r"Run `sb\.tl\.spatial_factors` again"):
        sb.tl.spatial_domains(sections[:500], 3)
    with pytest.raises(KeyError, match="spatial_domains"):
        sb.tl.domain_markers(sections, groupby="leiden")


@pytest.mark.long
def test_layers_of_the_visual_cortex_whatever_the_seed_or_the_cut(real):
    adata = real("starmap_v1_1020genes")
    adata.obs["piece"] = pd.qcut(adata.obsm["spatial"][:, 0], 3, labels=list("abc"))
    first, second, cut = (
        sb.tl.spatial_domains(adata, 7, copy=True, **options).obs["spatial_domains"]
        for options in ({}, {"rng": 1}, {"library_key": "piece"})
    )
    assert (whole := adjusted_rand_score(adata.obs["layer"], first)) >= 0.72
    assert adjusted_rand_score(first, second) >= 0.9
    assert adjusted_rand_score(adata.obs["layer"], cut) >= whole - 0.07


@pytest.mark.long
def test_batch_effects_do_not_turn_depth_into_domains(real):
    adata, rng = real("dlpfc_151510_500genes"), np.random.default_rng(0)
    adata = adata[adata.obs["layer"].notna()].copy()
    pieces = pd.qcut(adata.obsm["spatial"][:, 0], 3, labels=False)
    kept = np.exp(0.4 * (rng.normal(size=(3, adata.n_vars)) - 1)).clip(max=1)
    adata.X = rng.binomial(sparse.csr_array(adata.X).toarray().astype(int), kept[pieces])
    adata.obs["piece"] = pieces.astype(str)
    sb.tl.spatial_domains(adata, 7, library_key="piece")
    assert adjusted_rand_score(adata.obs["layer"], adata.obs["spatial_domains"]) > 0.42


@pytest.mark.long
def test_halves_of_the_counts_agree_where_both_are_sure(real):
    halves = first, second = real("visium_breast_crop"), real("visium_breast_crop")
    first.X = sparse.csr_matrix(first.X)
    first.X.data = np.random.default_rng(0).binomial(first.X.data.astype(int), 0.5)
    second.X = sparse.csr_matrix(second.X) - first.X
    for half in halves:
        sb.tl.spatial_domains(half, 6)
    labels = [half.obs["spatial_domains"].cat.codes.to_numpy() for half in halves]
    matched = linear_sum_assignment(pd.crosstab(*labels), maximize=True)[1]
    sure = np.all([half.obs["spatial_domains_uncertainty"] <= 0.05 for half in halves], axis=0)
    assert sure.mean() >= 0.4
    assert np.mean((matched[labels[0]] != labels[1])[sure]) <= 0.05
