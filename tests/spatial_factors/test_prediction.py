"""Expression at new positions, judged on locations that the fit never saw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import spatialbayes as sb
from spatialbayes._data.inputs.read_expression import read_expression
from spatialbayes._data.study.read import read_study
from spatialbayes._data.study.source import Source
from spatialbayes._runtime.jobs import Execution


def split(adata, share):
    left_out = np.random.default_rng(0).random(adata.n_obs) < share
    return adata[~left_out].copy(), adata[left_out]


def by_gene(table, genes):
    return table[["mean", "lower", "upper"]].to_numpy().T.reshape(3, len(genes), -1)


def test_intervals_cover_the_true_field_at_new_positions():
    known, new = split(sb.datasets.simulate_factors(2000, 30, 3), 0.25)
    sb.tl.spatial_factors(known, covariates="x")
    table = sb.get.spatial_expression(known, known.var_names, at=new.obsm["spatial"])
    _, lower, upper = by_gene(table, known.var_names)
    factors = new.obsm["true_factors"] - known.obsm["true_factors"].mean(axis=0)
    truth = new.varm["true_loadings"] @ factors.T
    assert 0.86 < np.mean((lower < truth) & (truth < upper)) < 0.94


@pytest.mark.parametrize("name", ["starmap_v1_1020genes", "visium_breast_crop"])
def test_held_out_locations_of_real_tissue(real, name):
    adata = real(name)
    adata = adata[:, np.argsort(-np.ravel(adata.X.sum(axis=0)))[:1000]].copy()
    expression = read_expression(adata, read_study(adata, Source()), {}, execution=Execution(1))
    adata.layers["values"] = expression.read(np.arange(1000))[0][expression.targets, :1000]
    known, new = split(adata, 0.1)
    sb.tl.spatial_factors(known)
    genes, at = known.uns["spatial_factors"]["genes"].index[::4], new.obsm["spatial"]
    table = sb.get.spatial_expression(known, genes, at=at, predictive=True)
    mean, lower, upper = by_gene(table, genes)
    seen, truth = (np.asarray(part[:, genes].layers["values"]) for part in (known, new))
    assert 0.88 <= np.mean((lower < truth.T) & (upper > truth.T)) <= 0.92
    near = seen[KDTree(known.obsm["spatial"]).query(at, 100)[1]]
    errors = [np.mean((near[:, :k].mean(axis=1) - truth) ** 2) for k in (3, 6, 10, 20, 40, 100)]
    assert np.mean((mean - truth.T) ** 2) < min(errors)


@pytest.fixture(scope="module")
def two_sections():
    adata = sb.datasets.simulate_factors(600, 20, 2)
    adata.obs["section"] = np.where(adata.obsm["spatial"][:, 0] < 0.5, "left", "right")
    sb.tl.spatial_factors(adata, library_key="section", covariates="x")
    return adata


def test_at_known_positions_it_is_the_fit_and_far_away_it_is_wider(two_sections):
    adata, gene = two_sections, two_sections.uns["spatial_factors"]["genes"].index[0]
    here = sb.get.spatial_expression(adata, gene)
    there, far = (
        sb.get.spatial_expression(adata, gene, at=at, section=adata.obs["section"])
        for at in (adata.obsm["spatial"], adata.obsm["spatial"] + 100)
    )
    assert_allclose(there["mean"], here["mean"], atol=0.02 * here["mean"].std())
    assert far["mean"].round(4).nunique() == 2
    assert (far["upper"] - far["lower"]).min() > (there["upper"] - there["lower"]).max()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"at": [[0.5, 0.5]]}, ValueError, "section="),
        ({"at": [[0.5, 0.5]], "section": "middle"}, KeyError, "no section 'middle'"),
        ({"at": [[0.5, 0.5, 0.5]], "section": "left"}, ValueError, "2 columns"),
        ({"at": [[0.5, np.nan]], "section": "left"}, ValueError, "NaN"),
        ({"at": np.ones((3, 2)), "section": ["left"] * 2}, ValueError, "one name, or 3"),
    ],
)
def test_bad_positions(two_sections, options, error, message):
    gene = two_sections.uns["spatial_factors"]["genes"].index[0]
    with pytest.raises(error, match=message):
        sb.get.spatial_expression(two_sections, gene, **options)
