from pathlib import Path

import anndata
import numpy as np
import pytest
from helpers import assert_equal
from numpy.testing import assert_allclose

import spatialbayes as sb

DATA = Path(__file__).parents[2] / "data"


def test_the_built_in_file_is_the_simulator_s_default():
    stored, fresh = (
        anndata.read_h5ad(DATA / "layered_tissue.h5ad"),
        sb.datasets.simulate_layered_tissue(),
    )
    for own, other, column in (
        (stored.obs, fresh.obs, "true_depth"),
        (stored.var, fresh.var, "true_log2_fold_change"),
    ):
        assert_allclose(own.pop(column), other.pop(column))
    assert_equal(stored, fresh)


def test_the_sizes_are_those_asked_for():
    adata = sb.datasets.simulate_layered_tissue(2, n_locations=300, n_genes=62, rng=1)
    sizes = adata.obs["section"].value_counts()
    assert (len(sizes), adata.n_vars) == (4, 62)
    assert sizes.between(220, 380).all()
    assert adata.obs_names.is_unique
    with pytest.raises(ValueError, match="n_genes"):
        sb.datasets.simulate_layered_tissue(n_genes=61)


def test_the_counts_follow_the_stated_truth():
    adata = sb.datasets.simulate_layered_tissue(12, n_locations=300, rng=1)
    obs, var = adata.obs, adata.var
    rates = adata.to_df().div(obs["true_depth"], axis=0)
    in_lesion = obs["true_domain"] == "lesion"
    assert_allclose(
        in_lesion.groupby(obs["condition"], observed=True).mean(),
        list(adata.uns["true_lesion_share"].values()),
        rtol=0.15,
    )
    means = rates[~in_lesion].groupby(obs["condition"], observed=True).mean()
    even = ~var["true_spatial"]
    changes = np.log2(means.loc["treated"] / means.loc["control"])
    assert_allclose(changes[even], var["true_log2_fold_change"][even], atol=0.35)
    by_domain = rates.groupby(obs["true_domain"], observed=True).mean()
    assert list(by_domain.idxmax()[["Outer1", "Inner1", "Lesion1"]]) == ["outer", "inner", "lesion"]
    flat = by_domain.loc[:, var["true_family"] == "flat"]
    assert (flat.max() / flat.min()).max() < 1.5
