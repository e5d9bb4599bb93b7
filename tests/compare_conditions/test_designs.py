"""The designs that people have, and those from which nothing can be concluded."""

import numpy as np
import pytest

import spatialbayes as sb
from benchmarks import conditions as study


@pytest.fixture
def cohort():
    """Eight patients with two sections each, and no difference."""
    return sb.datasets.simulate_cohort(
        4, n_sections=2, n_locations=200, n_genes=120, changed_fraction=0
    )


def patients(adata):
    return adata.obs["patient"].cat.codes.to_numpy(int)


def with_change(adata, log2_changes):
    """Thin the first ten genes by a factor for each location."""
    shares = 2.0 ** (log2_changes - np.max(log2_changes))
    return study.thinned(
        adata, lambda i, g: np.where(g < 10, shares[i], 1), np.random.default_rng(0)
    )


def levels(adata, **options):
    sb.tl.compare_conditions(adata, "condition", **study.KEYS | {"tests": "expression"} | options)
    table = sb.get.compare_conditions(adata)
    is_changed = table["gene"].isin(adata.var_names[:10])
    return table[is_changed], table[~is_changed]


def test_pairs_remove_the_patient(cohort):
    after = cohort.obs["section"].str.endswith("1").to_numpy(bool)
    cohort.obs["condition"] = np.where(after, "after", "before")
    adata = with_change(cohort, 0.5 * after)
    unpaired = levels(adata, replicate_key="section")[0]
    changed, others = levels(adata)
    assert adata.uns["compare_conditions"]["params"]["paired"]
    assert changed["raw_effect"].mean() == pytest.approx(0.5, abs=0.06)
    assert changed["se"].median() < 0.9 * unpaired["se"].median()
    assert np.mean(others["pval"] < 0.05) < 0.09
    assert sb.pl.compare_conditions(adata, show=False)[1].lines


def test_three_conditions_and_their_reference(cohort):
    codes = np.minimum(patients(cohort) // 3, 2)
    cohort.obs["condition"] = np.array(["b", "WT", "c"])[codes]
    changed = levels(with_change(cohort, np.array([0, 0, -2])[codes]))[0]
    means = changed.groupby("condition", observed=True)["raw_effect"].mean()
    assert dict(means) == pytest.approx({"b": 0, "c": -2}, abs=0.25)
    assert set(levels(cohort, reference="c")[0]["condition"]) == {"WT", "b"}
    with pytest.raises(ValueError, match="`reference` must be"):
        levels(cohort, reference="d")


def test_a_numeric_condition_gives_slopes(cohort):
    cohort.obs["condition"] = 10.0 * patients(cohort)
    adata = with_change(cohort, patients(cohort) / 4)
    assert levels(adata)[0]["raw_effect"].mean() == pytest.approx(0.025, rel=0.15)
    assert sb.pl.condition_profile(adata, show=False).has_data()
    assert len(sb.pl.condition_maps(adata, show=False)) == 8
    with pytest.raises(ValueError, match="have no `reference`"):
        levels(adata, reference=0)


def test_a_covariate_takes_its_share(cohort):
    cohort.obs["sex"] = np.isin(patients(cohort), [0, 4, 5, 6])
    adata = with_change(cohort, 2.0 * cohort.obs["sex"].to_numpy())
    assert levels(adata)[0]["raw_effect"].mean() > 0.7
    assert abs(levels(adata, covariates="sex")[0]["raw_effect"].mean()) < 0.15


def test_a_group_that_some_samples_lack(cohort):
    lacking = (cohort.obs["region"] == "core") & np.isin(patients(cohort), [0, 5])
    assert levels(cohort[~lacking].copy())[1]["pval"].notna().mean() > 0.95
    adata = cohort[~((cohort.obs["region"] == "core") & (patients(cohort) > 4))].copy()
    others = levels(adata, tests=None)[1]
    assert set(others.query("group == 'core'")["status"]) <= {"too_few_replicates", "too_rare"}
    best = sb.get.compare_conditions(adata, "abundance").iloc[0]
    assert (best["group"], best["effect"] < 0) == ("core", True)
    assert sb.get.compare_conditions(adata, "pattern")["pval"].notna().mean() > 0.9


def test_patients_on_one_slide_are_cut_apart(cohort):
    expected = levels(
        cohort := cohort[cohort.obs["section"].str.endswith("0").to_numpy(bool)].copy()
    )[1]
    cohort.obsm["spatial"][:, 0] += 4096 * patients(cohort)
    cohort.obs["section"] = "microarray"
    np.testing.assert_allclose(levels(cohort)[1]["pval"], expected["pval"], atol=1e-3)


def test_sections_of_one_patient_are_no_replicates(cohort):
    expected = levels(cohort)[1]
    with pytest.warns(sb.SpatialBayesWarning, match="too small.*replicate_key='patient'"):
        np.testing.assert_array_equal(
            levels(cohort, replicate_key=None)[1]["pval"], expected["pval"]
        )
    cohort.obs = cohort.obs.drop(columns="section").rename(columns={"patient": "who"})
    with pytest.raises(ValueError, match=r"cells are no replicates.*replicate_key='who'"):
        levels(cohort, replicate_key=None, library_key=None)


def test_one_replicate_in_a_condition(cohort):
    with pytest.raises(ValueError, match=r"Only one replicate has the condition 'treated'.*cannot"):
        levels(cohort[patients(cohort) <= 4].copy())
    cohort.obs["condition"] = np.where(patients(cohort) == 0, "odd", cohort.obs["condition"])
    with pytest.warns(sb.SpatialBayesWarning, match="'odd'.*left out"):
        assert set(levels(cohort)[0]["condition"]) == {"treated"}
    assert len(sb.pl.condition_maps(cohort, show=False)) == 7


def test_confounding_with_batch(cohort):
    cohort.obs["batch"] = np.array(list("aabbccdd"))[patients(cohort)]
    with pytest.raises(ValueError, match="confounded with 'batch'"):
        levels(cohort, covariates="batch")
    with pytest.warns(sb.SpatialBayesWarning, match=r"confounded with `obs\['batch'\]`"):
        levels(cohort)


@pytest.mark.parametrize("column", ["condition", "patient", "region"])
def test_missing_labels_are_left_out(cohort, column):
    kept = patients(cohort) > 0
    expected = levels(cohort[kept].copy())[0]
    cohort.obs[column] = cohort.obs[column].where(kept)
    with pytest.warns(sb.SpatialBayesWarning, match=f"have no '{column}'"):
        found = levels(cohort)[0]
    np.testing.assert_allclose(found["pval"], expected["pval"], atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate_key": "cell"}, "names cells and not replicates"),
        ({"covariates": "region"}, "varies within sections"),
        ({"groupby": "cell"}, "domains or cell types"),
        ({"tests": "levels"}, "`tests` must be one of"),
        ({"n_domains": 3}, "leave out `n_domains`"),
        ({"n_edge_genes": 5000}, "may be 300"),
    ],
)
def test_refusals(cohort, options, message):
    cohort.obs["cell"] = cohort.obs_names
    with pytest.raises(ValueError, match=message):
        levels(cohort, **options)
    assert "compare_conditions" not in cohort.uns


def test_values_without_counts_are_refused(cohort):
    cohort.X = np.random.default_rng(0).normal(size=cohort.shape)
    with pytest.raises(ValueError, match="needs raw counts"):
        levels(cohort)


def test_a_sample_without_counts(cohort):
    emptied = study.thinned(
        cohort, lambda i, _: 1.0 * (patients(cohort)[i] > 0), np.random.default_rng(0)
    )
    with pytest.warns(sb.SpatialBayesWarning, match="'patient0' have no counts"):
        found = levels(emptied, tests=None)[0]
    expected = levels(cohort[patients(cohort) > 0].copy())[0]
    np.testing.assert_allclose(found["pval"], expected["pval"], atol=0.03)


def test_one_group_has_no_profile_and_no_share(cohort):
    cohort.obs["region"] = "all"
    with pytest.warns(sb.SpatialBayesWarning, match="Nothing can be concluded.*'one_group'"):
        assert levels(cohort, tests=None)[0]["pval"].notna().all()
    assert sb.get.compare_conditions(cohort, "abundance")["pval"].isna().all()
