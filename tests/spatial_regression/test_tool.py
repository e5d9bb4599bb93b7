"""`tl.spatial_regression` as it is used: planted effects, every design, and bad input."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import assert_equal, make
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from studies import heard, n_called, type_profiles, typed_cells

import spatialbayes as sb

N_GENES = 32


def section(rng, n=400, dimensions=2, n_sections=1):
    """Return counts without effects, with a `distance` of about 0 to 1 and a `zone`."""
    coords, sections = (
        rng.uniform(0, 100, (n * n_sections, dimensions)),
        np.arange(n * n_sections) // n,
    )
    distance = cdist(coords, rng.uniform(0, 100, (12, dimensions))).min(axis=1)
    distance /= np.quantile(distance, 0.95)
    zone = pd.cut(distance, [-1, 0.3, 0.6, 9], labels=["near", "middle", "far"])
    adata = make(np.zeros((len(coords), N_GENES), "f4"), coords, distance=distance, zone=zone)
    if n_sections > 1:
        adata.obs["section"] = pd.Categorical(sections.astype(str))
    return planted(adata, rng)


def planted(adata, rng, *changes, means=5):
    """Draw counts in which the first genes have these log2 fold changes."""
    logs = np.zeros(adata.shape)
    for gene, change in enumerate(changes):
        logs[:, gene] = change
    sizes = rng.gamma(8, 1 / 8, (adata.n_obs, 1))
    adata.X = rng.poisson(means * sizes * 2**logs * rng.gamma(20, 0.05, logs.shape)).astype("f4")
    return adata


def regress(adata, term="distance", **options):
    """Return the effects, in the order of the genes."""
    sb.tl.spatial_regression(adata, term, **{"n_jobs": 1} | options)
    table = sb.get.spatial_regression(adata).sort_values(["cell_type", "level", "gene"])
    return table.set_index(table["gene"].astype(str).to_numpy())


def warnings_of(adata, term="distance", **options):
    return " ".join(heard(sb.tl.spatial_regression, adata, term, n_jobs=1, **options))


def assert_same_tests(actual, expected, tolerance=0.02):
    assert_allclose(actual["log10_pval"], expected["log10_pval"], rtol=tolerance, atol=tolerance)


@pytest.fixture(scope="module")
def _sloped():
    adata = section(rng := np.random.default_rng(0))
    regress(planted(adata, rng, adata.obs["distance"], -adata.obs["distance"]))
    return adata


@pytest.fixture
def sloped(_sloped):
    """The first gene doubles with each unit of distance, and the second halves."""
    return _sloped.copy()


@pytest.fixture
def slopes(sloped):
    table = sb.get.spatial_regression(sloped).sort_values("gene")
    return table.set_index(table["gene"].astype(str).to_numpy())


def test_slopes_are_log2_fold_changes_for_each_unit(sloped, slopes):
    assert_allclose(slopes["effect"][:2], [1, -1], atol=0.35)
    assert set(sb.get.spatial_regression(sloped, fdr=0.01)["gene"]) == {"g0", "g1"}
    assert ((slopes["lower"] < slopes["effect"]) & (slopes["effect"] < slopes["upper"])).all()
    assert list(slopes["pval"] < 0.05) == list(slopes["lower"] * slopes["upper"] > 0)
    line = sb.get.spatial_regression(sloped, "curves", genes="g0")
    assert_allclose(np.diff(line["effect"]) / np.diff(line["value"]), slopes["effect"]["g0"])


def test_a_curve_finds_a_peak_that_a_line_misses(rng):
    adata = section(rng, 800)

    def bump(distance):
        return 1.5 * np.exp(-(((distance - 0.5) / 0.25) ** 2))

    distance = adata.obs["distance"]
    table = regress(planted(adata, rng, bump(distance), distance), shape="smooth")
    assert set(table.index[table["qval"] < 0.001]) == {"g0", "g1"}
    assert table["peak"]["g0"] == pytest.approx(0.5, abs=0.1)
    assert table["amplitude"]["g0"] == pytest.approx(1.5, abs=0.5)
    assert table["effect"]["g1"] == pytest.approx(1, abs=0.3)
    curve = sb.get.spatial_regression(adata, "curves", genes="g0").query("0.1 < value < 1")
    assert_allclose(curve["effect"], bump(curve["value"]) - bump(distance).mean(), atol=0.3)
    assert ((curve["lower"] < curve["effect"]) & (curve["effect"] < curve["upper"])).all()


def around_a_disc(rng, n=1500):
    adata = section(rng, n)
    adata.obs["is_core"] = np.hypot(*(adata.obsm["spatial"] - 20).T) < 15
    sb.pp.distance_to(adata, "is_core", signed=True)
    return adata, adata.obs["distance"].to_numpy()


def test_a_curve_follows_a_narrow_rim_and_invents_no_dip_beyond_it(rng):
    adata, distance = around_a_disc(rng)
    table = regress(planted(adata, rng, 2 * np.exp(-(((distance - 3) / 4) ** 2))), shape="smooth")
    assert table["peak"]["g0"] == pytest.approx(3, abs=2)
    assert table["amplitude"]["g0"] == pytest.approx(2, abs=0.6)
    assert (
        np.ptp(sb.get.spatial_regression(adata, "curves", genes="g0").query("value > 15")["effect"])
        < 0.5
    )


@pytest.mark.parametrize("shape", ["linear", "smooth"])
def test_a_cell_types_curve_ends_where_its_cells_do(rng, shape):
    adata, distance = around_a_disc(rng)
    is_near = (distance < 23) & (rng.random(len(distance)) < 0.5)
    adata.obs["kind"] = np.where(is_near, "near", "everywhere")
    options = {"shape": shape, "cell_type_key": "kind", "spillover": False}
    table = regress(planted(adata, rng, distance / 30), **options)
    curves = sb.get.spatial_regression(adata, "curves", genes="g0").groupby(
        "cell_type", observed=True
    )
    assert curves["value"].max()["near"] < 25 < 60 < curves["value"].max()["everywhere"]
    near = curves.get_group("near")
    assert_allclose(near["effect"], (near["value"] - distance[is_near].mean()) / 30, atol=0.35)
    assert shape == "linear" or table.query("cell_type == 'near'")["amplitude"].max() < 1.6
    assert np.ma.is_masked(
        sb.pl.regression_heatmap(adata, "g0", cell_type="near").collections[0].get_array()
    )


def test_shares_of_labels_are_fitted_outside_a_target_of_the_same_labels(rng):
    adata, distance = around_a_disc(rng, 3000)
    shares = np.c_[0.5 - distance / 250, np.full(len(distance), 0.7)]
    codes = np.sum(rng.random((len(distance), 1)) > shares, axis=1)
    adata.obs["kind"] = np.where(distance < 0, "core", np.array(["falls", "rises", "flat"])[codes])
    sb.pp.distance_to(adata := adata[:, :0].copy(), "core", groupby="kind")
    table = regress(adata, scores="kind")
    assert_allclose(250 * table["effect"][["falls", "flat", "rises"]], [-1, 0, 1], atol=0.3)
    assert list(table["status"][["core", "flat"]]) == ["constant", "ok"]
    assert list(table["qval"][["falls", "flat", "rises"]] < 0.05) == [True, False, True]
    with pytest.raises(ValueError, match="`cell_type_key=`"):
        sb.tl.colocalization(adata, scores="kind")


def test_rare_labels_that_ignore_the_term_keep_their_level(rng):
    adata, pvalues = around_a_disc(rng)[0], []
    for shape in ["linear", "smooth"] * 5:
        adata.obs["kind"] = pd.Categorical(rng.choice(40, adata.n_obs))
        pvalues += list(regress(adata, scores="kind", shape=shape)["pval"])
    assert 0.015 < np.mean(np.array(pvalues) < 0.05) < 0.08


def test_proportions_are_not_adjusted_for_the_total_count_that_they_set(rng):
    adata, distance = around_a_disc(rng)
    share = np.clip(0.8 - distance / 150 + rng.normal(0, 0.08, len(distance)), 0.01, 0.99)
    adata.obsm["mix"] = pd.DataFrame({"large": share, "small": 1 - share}, adata.obs_names)
    adata.X = rng.poisson(50 * share[:, None], adata.shape).astype("f4")
    plain, adjusted = (
        150 * regress(adata, scores="mix", genes="large", **options)["effect"]["large"]
        for options in ({}, {"size_factors": "total"})
    )
    assert plain == pytest.approx(-1, abs=0.15)
    assert abs(adjusted) < 0.3


def test_the_target_can_be_left_out_of_a_distance(rng):
    adata, distance = around_a_disc(rng, 300)
    sb.pp.distance_to(adata, "is_core", omit_target=True)
    assert_allclose(adata.obs["distance"], np.where(distance < 0, np.nan, distance))
    with pytest.raises(ValueError, match="Drop one"):
        sb.pp.distance_to(adata, "is_core", signed=True, omit_target=True)


def test_each_label_is_set_against_the_reference(sloped, rng):
    zone = sloped.obs["zone"]
    table = regress(planted(sloped, rng, zone == "near", zone == "far"), "zone", reference="far")
    effects = table.pivot(index="gene", columns="level", values="effect")
    assert_allclose(effects.loc[["g0", "g1"], ["near", "middle"]], [[1, 0], [-1, -1]], atol=0.35)
    assert set(table["reference"]) == {"far"}
    means = sb.get.spatial_regression(sloped, "means", genes="g0").set_index("level")
    totals = sloped.X.sum(axis=1)
    expected = sloped.X[zone == "near", 0].sum() / totals[zone == "near"].sum() * totals.mean()
    assert means["mean"]["near"] == pytest.approx(expected, rel=1e-3)
    assert means["n_locations"].to_dict() == zone.value_counts().to_dict()


def test_the_default_reference_is_false_or_is_announced(sloped):
    sloped.obs["is_far"] = sloped.obs["zone"] == "far"
    assert regress(sloped, "is_far")["effect"]["g0"] > 0
    assert "`reference='near'`" in warnings_of(sloped, "zone")


@pytest.mark.long
@pytest.mark.parametrize("dtype", [bool, float])
def test_regions_with_a_soft_border_are_compared_by_their_means(dtype, rng):
    adata = section(rng, 1500)
    wave = np.sin(adata.obsm["spatial"][:, 0] * np.pi / 12.5)
    adata.obs["stripe"] = (wave > 0).astype(dtype)
    table = regress(planted(adata, rng, 1.5 * wave, 1.0 * (wave > 0)), "stripe")
    shares = pd.DataFrame(adata.X).groupby(wave > 0).sum()
    expected = np.log2(shares.div(shares.iloc[:, 2:].sum(axis=1), axis=0)).diff().iloc[1, :2]
    assert_allclose(table["mean_effect"][:2], expected, atol=0.1)
    assert_allclose(table["effect"][:2], expected, atol=0.2)
    # The weights of scores are not tempered, so there the step falls far short of the means.
    values = np.c_[1.5 * wave, wave > 0] + rng.normal(0, 0.5, (1500, 2))
    adata.obsm["activity"] = pd.DataFrame(values, adata.obs_names, ["a", "b"])
    table = regress(adata, "stripe", scores="activity")
    assert list(table["estimator"]) == ["means", "border"]
    assert_allclose(table["effect"], values[wave > 0].mean(0) - values[wave <= 0].mean(0), atol=0.1)


def test_a_covariate_takes_its_own_effect(sloped, rng):
    sloped.obs["stress"] = sloped.obs["distance"] + rng.normal(0, 0.3, sloped.n_obs)
    planted(sloped, rng, sloped.obs["stress"], sloped.obs["distance"])
    assert regress(sloped)["pval"]["g0"] < 1e-4
    assert_allclose(regress(sloped, covariates="stress")["effect"][:2], [0, 1], atol=0.4)


def test_abundant_genes_that_rise_do_not_make_the_others_fall(rng):
    adata, means = section(rng, 600), np.r_[100, 100, np.full(N_GENES - 2, 10)]
    planted(adata, rng, *[1.5 * adata.obs["distance"]] * 2, means=means)
    assert n_called(regress(adata, size_factors="total")[2:]) > 20
    table = regress(adata)
    assert n_called(table[2:]) <= 1
    assert abs(table["effect"][2:].mean()) < 0.05
    assert_allclose(table["effect"][:2], 1.5, atol=0.2)


def test_total_counts_that_follow_the_term_change_no_gene(sloped, rng):
    table = regress(planted(sloped, rng, *[-2 * sloped.obs["distance"]] * N_GENES))
    assert n_called(table) == 0


def test_scores_get_differences(sloped, rng):
    values = rng.normal(0, 0.5, (sloped.n_obs, 3)) + np.outer(sloped.obs["distance"], [2, 0, 0])
    sloped.obsm["activity"] = pd.DataFrame(values * [1, 1, 0] + 1, sloped.obs_names, list("abc"))
    table = regress(sloped, scores="activity")
    assert_allclose(table["effect"], [2, 0, np.nan], atol=0.3)
    assert list(table["status"]) == ["ok", "ok", "constant"]
    assert sloped.uns["spatial_regression"]["params"]["scale"] == "difference"


@pytest.mark.parametrize("dimensions", [1, 3])
def test_one_and_three_coordinates(dimensions, rng):
    adata = section(rng, dimensions=dimensions)
    table = regress(planted(adata, rng, adata.obs["distance"]))
    assert list(table.index[table["qval"] < 0.005]) == ["g0"]


def test_repeated_positions(sloped):
    sloped.obsm["spatial"] = np.round(sloped.obsm["spatial"] / 10)
    table = regress(sloped)
    assert list(table.index[table["qval"] < 0.005]) == ["g0", "g1"]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_any_unit_and_offset(sloped, slopes, unit):
    sloped.obsm["spatial"] = unit * (sloped.obsm["spatial"] + 1e4)
    sloped.obs["distance"] = unit * (sloped.obs["distance"] + 1e4)
    assert_same_tests(table := regress(sloped), slopes)
    assert_allclose(table["effect"] * unit, slopes["effect"], atol=0.01)


def test_the_order_of_the_rows_does_not_matter(sloped, slopes, rng):
    assert_same_tests(regress(sloped[rng.permutation(sloped.n_obs)].copy()), slopes)


def test_chosen_genes_threads_and_storage_change_nothing(sloped, slopes, tmp_path):
    chosen = regress(sloped, genes=["g1", "g7"]).drop(columns="qval")
    assert_equal(chosen, slopes.loc[["g1", "g7"], list(chosen)])
    assert_equal(regress(sloped, n_jobs=2), slopes)
    sloped.X = sparse.csr_matrix(sloped.X)
    sloped.write_h5ad(tmp_path / "counts.h5ad")
    backed = anndata.read_h5ad(tmp_path / "counts.h5ad", backed="r")
    assert_equal(regress(backed), regress(sloped))
    assert_same_tests(regress(sloped), slopes, 1e-4)
    backed.file.close()


@pytest.mark.long
def test_log_normalised_counts_give_the_same(sloped, slopes):
    sloped.X = np.log1p(1e4 * sloped.X / sloped.X.sum(axis=1, keepdims=True))
    assert_same_tests(regress(sloped), slopes)


def test_a_bad_gene_gets_a_status_and_stops_no_other(sloped):
    sloped.X[:, 2:4], sloped.X[:2, 3] = 0, 1
    sloped.X[:, 4] *= sloped.obs["zone"] == "far"
    table = regress(sloped, "zone", reference="near").query("level == 'far'")
    assert list(table["status"] == "ok") == [gene not in (2, 3) for gene in range(N_GENES)]
    assert table[["effect", "pval", "qval"]][2:4].isna().all(axis=None)
    assert 3 < table["lower"]["g4"] < table["upper"]["g4"] < np.inf
    assert table["qval"]["g4"] < 1e-4


def test_the_genes_that_rise_and_fall_feed_enrichment(sloped, rng):
    regress(planted(sloped, rng, *np.outer([1.5] * 4 + [-1.5] * 4, sloped.obs["distance"])))
    sets = {"first": sloped.var_names[:4], "second": sloped.var_names[4:8]}
    sb.tl.enrichment(sloped, sets, "spatial_regression")
    table = sb.get.enrichment(sloped, fdr=0.01)
    pairs = set(map(tuple, table.iloc[:, :2].to_numpy()))
    assert pairs == {("distance: up", "first"), ("distance: down", "second")}


@pytest.mark.long
def test_a_neighbours_marker_does_not_respond_to_it_but_a_true_response_does(rng):
    adata = typed_cells(rng, 3000, rates=type_profiles(rng, 30))
    coords, types = adata.obsm["spatial"], adata.obs["cell_type"]
    sb.pp.distance_to(adata, "tumour", groupby="cell_type")
    is_near = (types == "stroma") & (adata.obs["distance"] < 15)
    adata.X[is_near, 10] += rng.poisson(adata.X[is_near, 10].mean(), is_near.sum())
    for neighbor in KDTree(coords).query(coords, [2, 3, 4])[1].T:
        moved = rng.binomial(adata.X.astype(int), 0.04)
        adata.X -= moved
        np.add.at(adata.X, neighbor, moved)
    adata.obs["is_near"] = (adata.obs["distance"] < 15).where(types != "tumour").astype("boolean")

    def stroma(**options):
        table = regress(adata, "is_near", cell_type_key="cell_type", **options)
        return table[table["cell_type"] == "stroma"]

    assert n_called(stroma(spillover=False)[:10]) >= 8
    table = stroma()
    assert n_called(table[:10]) == 0
    assert set(table["donor"][:10]) == {"tumour"}
    assert table["qval"]["g10"] < 1e-4
    assert table["effect"]["g10"] == pytest.approx(1, abs=0.3)


@pytest.fixture(scope="module")
def _patients():
    """Gene 0 rises in all six, gene 1 in one alone, and gene 2 in the treated three."""
    adata = section(rng := np.random.default_rng(0), 150, n_sections=12)
    patient, distance = adata.obs["section"].astype(int) // 2, adata.obs["distance"]
    adata.obs["patient"] = pd.Categorical("p" + patient.astype(str))
    adata.obs["condition"] = pd.Categorical(np.where(patient < 3, "control", "treated"))
    changes = distance, 3 * distance * (patient == 0), 2 * distance * (patient >= 3)
    return planted(adata, rng, *changes)


@pytest.fixture
def patients(_patients):
    return _patients.copy()


KEYS = {"library_key": "section", "replicate_key": "patient"}
TABLES = "effects", "curves", "conditions", "replicates", "means"


def differences(adata):
    return sb.get.spatial_regression(adata, "conditions").set_index("gene")


def test_the_patient_is_the_unit_and_conditions_are_compared(patients):
    table = regress(patients, condition_key="condition", **KEYS)
    assert table["qval"]["g0"] < 0.01
    assert table["pval"]["g1"] > 0.05
    assert list(table.loc["g0", ["n_replicates", "n_same_sign", "n_compared"]]) == [6, 6, 6]
    each = sb.get.spatial_regression(patients, "replicates", genes="g1").set_index("replicate")
    assert_allclose(each["effect"].sort_index(), [3, 0, 0, 0, 0, 0], atol=0.5)
    table = differences(patients)
    assert list(table.index[table["qval"] < 0.05]) == ["g2"]
    columns = ["effect", "in_condition", "in_reference"]
    assert_allclose(table.loc["g2", columns].astype(float), [2, 2, 0], atol=0.35)


@pytest.mark.long
def test_a_paired_design_removes_each_patients_own_slope(patients, rng):
    section, distance = patients.obs["section"].astype(int), patients.obs["distance"]
    patients.obs["condition"] = np.where(section % 2, "treated", "control")
    planted(patients, rng, distance * (section // 2 - 2.5 + section % 2), means=10)
    table = regress(patients, condition_key="condition", **KEYS)
    assert table["n_compared"]["g0"] == 6
    assert differences(patients)["effect"]["g0"] == pytest.approx(1, abs=0.3)
    assert differences(patients)["pval"]["g0"] < 0.005


@pytest.mark.long
def test_every_table_of_a_cohorts_curves_is_read_back(patients, tmp_path):
    regress(patients, shape="smooth", condition_key="condition", **KEYS)
    assert differences(patients)["pval"].idxmin() == "g2"
    patients.write_h5ad(tmp_path / "fitted.h5ad")
    stored = anndata.read_h5ad(tmp_path / "fitted.h5ad")
    for table in TABLES:
        assert_equal(*(sb.get.spatial_regression(each, table) for each in (stored, patients)))


def test_a_section_without_a_target_is_named_and_left_out(patients):
    adata = patients[patients.obs["patient"].isin(["p0", "p1", "p2"])].copy()
    target = (adata.obs["zone"] == "near") & (adata.obs["patient"] != "p2")
    assert heard(sb.pp.distance_to, adata, target, library_key="section")
    assert "2 of 6 sections (of 'p2')" in warnings_of(adata, replicate_key="patient")
    assert set(sb.get.spatial_regression(adata)["n_compared"]) == {2}
    assert adata.uns["spatial_regression"]["n_left_out"] == 300


@pytest.mark.parametrize("term", ["age", "condition"])
def test_a_term_that_only_varies_between_sections_is_refused(patients, term):
    patients.obs["age"] = 40.1 + 0.7 * patients.obs["patient"].cat.codes
    with pytest.raises(ValueError, match=r"differs between sections.*compare_conditions"):
        regress(patients, term, **KEYS)
    assert "spatial_regression" not in patients.uns


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (1.5, "wherever it is given, so nothing can be concluded"),
        ("core", "wherever it is given, so nothing can be concluded"),
        (np.nan, "missing everywhere"),
        (np.r_[np.linspace(0, 1, 9), np.full(391, np.nan)], "9 of 400 locations"),
        (np.arange(400) < 2, "Fewer than 3 locations"),
    ],
)
def test_a_constant_or_missing_term_is_refused(sloped, values, message):
    sloped.obs["term"] = values
    with pytest.raises(ValueError, match=message):
        regress(sloped, "term")


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_locations_without_a_value_are_left_out_and_counted(sloped, missing):
    expected = regress(sloped[100:].copy())
    sloped.obs["distance"] = sloped.obs["distance"].where(np.arange(400) >= 100, missing)
    assert_same_tests(regress(sloped), expected)
    result = sloped.uns["spatial_regression"]
    assert (result["n_locations"], result["n_left_out"]) == (300, 100)
    sloped.obs["distance"] = sloped.obs["distance"].where(np.arange(400) >= 365)
    assert "365 of 400 locations have no 'distance'" in warnings_of(sloped)


def test_one_far_value_that_decides_the_slopes_gets_a_warning(sloped):
    sloped.obs.loc["cell0", "distance"] = 9999
    assert "One location holds 100% of the variance" in warnings_of(sloped)


def test_a_term_that_is_confounded_with_a_covariate(sloped, rng):
    sloped.obs["other"] = 3 - 2 * sloped.obs["distance"]
    for covariate in "other", "distance":
        with pytest.raises(ValueError, match="confounded"):
            regress(sloped, covariates=covariate)
    sloped.obs["other"] += rng.normal(0, 0.05, sloped.n_obs)
    assert "nearly confounded with 'other'" in warnings_of(sloped, covariates="other")


@pytest.mark.long
def test_a_term_that_comes_from_the_counts_gets_a_warning(sloped):
    sb.tl.spatial_factors(sloped, 2)
    sb.tl.spatial_domains(sloped, 2)
    domains = sloped.obs["spatial_domains"]
    sloped.obs["named"] = domains.cat.rename_categories(["control", "lesion"])
    sloped.obs["factor"] = sloped.obsm["X_spatial_factors"][:, 0]
    sb.pp.distance_to(sloped, "lesion", groupby="named", key_added="to_lesion")
    gene = sloped.var_names[0]
    sloped.obs[gene] = np.log1p(sloped[:, gene].to_df()[gene])
    sloped.obs["total_counts"] = np.ravel(sloped.X.sum(axis=1))
    for term in "spatial_domains", "named", "to_lesion", "factor", gene, "total_counts":
        assert "from the counts that are tested" in warnings_of(sloped, term), term
        assert "circular" in sloped.uns["spatial_regression"]["params"]["guesses"]
    assert not warnings_of(sloped, "zone", reference="near")


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("distance", {"reference": 0.5}, "have no `reference`"),
        ("distance", {"shape": "curved"}, "`shape`"),
        ("distance", {"n_knots": 7}, "is for a curve"),
        ("distance", {"shape": "smooth", "n_knots": 40}, "may be 12"),
        ("distance", {"condition_reference": "control"}, "`condition_key`"),
        ("zone", {"shape": "smooth"}, "have no curve"),
        ("zone", {"reference": "core"}, "'near'"),
        ("zone", {"cell_type_key": "zone"}, "confounded"),
        ("depth", {}, "'depth'"),
    ],
)
def test_arguments_that_cannot_be_honoured_are_refused(sloped, term, options, message):
    with pytest.raises((ValueError, KeyError), match=message):
        regress(sloped, term, **options)
