"""`tl.colocalization` as it is called: what it finds, what it leaves out and what it refuses."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import assert_equal, make
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import spatialbayes as sb
from spatialbayes._runtime import memory
from spatialbayes._tools.colocalization import scan
from spatialbayes._tools.colocalization.members import chosen_pairs

TYPES = {"cell_type_key": "kind"}
COHORT = TYPES | {"library_key": "image", "replicate_key": "patient", "radii": [1, 2]}


def run(adata, pairs=None, table="pairs", **options):
    sb.tl.colocalization(adata, pairs, **{"n_jobs": 1} | options)
    rows = sb.get.colocalization(adata, table)
    keys = [key for key in ("source", "target", "sender", "receiver") if key in rows]
    return rows.astype(dict.fromkeys(keys, str)).set_index(keys).sort_index()


def cells(rng, n=600, distance=0.3, dimensions=2):
    """Scatter one cell to a unit of area. Each B lies at a `distance` from an A, or anywhere."""
    side = n ** (1 / dimensions)
    coords, kinds = side * rng.random((n, dimensions)), np.repeat(list("ABCDDD"), n // 6)
    if distance is not None:
        steps = rng.normal(size=(n // 6, dimensions))
        steps *= distance / np.linalg.norm(steps, axis=1, keepdims=True)
        coords[kinds == "B"] = (coords[kinds == "A"] + steps) % side
    return make(np.zeros((n, 0)), coords, kind=kinds)


def cohort(rng, distances):
    """Give each patient two images. The second half of the patients are ill."""
    images = {f"{k}{side}": cells(rng, 240, d) for k, d in enumerate(distances) for side in "ab"}
    adata = anndata.concat(images, label="image", index_unique="-")
    adata.obs["patient"] = adata.obs["image"].str[0]
    is_ill = adata.obs["patient"].astype(int) >= len(distances) / 2
    adata.obs["state"] = np.where(is_ill, "ill", "control")
    return adata


def with_genes(adata, rng):
    """Let A make g0, and B make g1 and g2. All cells have the other genes."""
    rates = np.full((adata.n_obs, 30), 3.0)
    rates[:, :3] = 0.05 + 5 * (adata.obs[["kind"]].to_numpy(str) == ["A", "B", "B"])
    return make(
        rng.poisson(rates).astype("f4"), adata.obsm["spatial"], kind=list(adata.obs["kind"])
    )


def is_near(row):
    return row["lower"] > 0 and row["qval"] < 0.01


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_types_without_genes_pair_in_any_dimension(dimensions, rng):
    table = run(cells(rng, dimensions=dimensions), **TYPES)
    assert len(table) == 6
    assert is_near(table.loc["A", "B"])
    assert not is_near(table.loc["A", "C"])
    assert table.eval("lower <= effect <= upper").all()


def test_the_two_ends_of_the_pairs_can_be_compared(rng):
    sb.tl.colocalization(adata := cells(rng), [("A", "B"), ("A", "A")], **TYPES)
    assert list(sb.get.colocalization(adata).query("source != target")["target"]) == ["B"]


@pytest.mark.long
@pytest.mark.parametrize("distance", [0.9, 2.4])
def test_the_curve_peaks_at_the_planted_distance(distance, rng):
    adata = cells(rng, 3000, distance)
    curve = run(adata, [("A", "B")], "curves", **TYPES).set_index("radius")
    assert distance / 2 <= curve["effect"].idxmax() <= 2 * distance
    assert is_near(sb.get.colocalization(adata).iloc[0])


@pytest.mark.long
def test_the_unit_and_the_offset_do_not_matter(rng):
    adata = cells(rng)
    expected = run(adata, radii=[1, 2], **TYPES)
    adata.obsm["spatial"] = 1e-6 * adata.obsm["spatial"] + 5
    table = run(adata, radii=[1e-6, 2e-6], **TYPES)
    columns = ["effect", "lower", "upper", "log10_pval"]
    assert_allclose(table[columns], expected[columns], rtol=0.02, atol=0.01)


def test_cells_at_one_position_are_neighbours(rng):
    with pytest.warns(sb.SpatialBayesWarning, match="on top of each other"):
        table = run(cells(rng, distance=0), **TYPES)
    assert is_near(table.loc["A", "B"])
    assert table["pval"].notna().all()


def test_a_cohort_counts_patients_and_saves(rng, tmp_path):
    adata = cohort(rng, [None] * 4 + [0.3] * 4)
    is_scarce = (adata.obs["patient"] == "0") & (adata.obs["kind"] == "C")
    adata = adata[~is_scarce | (adata.obs.groupby(["image", "kind"], observed=True).cumcount() < 4)]
    adata = adata.copy()
    differences = run(adata, None, "conditions", condition_key="state", **COHORT)
    assert is_near(differences.loc["A", "B"])
    assert list(differences.loc["A", "B"][["condition", "reference"]]) == ["ill", "control"]
    assert list(differences.loc["A", "n_compared"]) == [8, 7, 8]
    patients = sb.get.colocalization(adata, "replicates").query("source == 'A'")
    assert set(patients.query("target == 'C'")["replicate"]) == set("1234567")
    clear = patients.query("target == 'B' and radius == 1 and lower > 0")
    assert set(clear["replicate"]) >= set("4567")

    adata.write_h5ad(tmp_path / "cohort.h5ad")
    saved = anndata.read_h5ad(tmp_path / "cohort.h5ad")
    for table in "pairs", "curves", "conditions", "replicates":
        assert_equal(sb.get.colocalization(saved, table), sb.get.colocalization(adata, table))


@pytest.mark.long
def test_one_patients_attraction_is_not_the_populations(rng):
    pair = run(cohort(rng, [0.1, None, None, None]), **COHORT).loc["A", "B"]
    assert pair["pval"] > 0.05
    assert pair["lower"] < 0 < pair["upper"]


def test_a_type_with_too_few_cells_is_missing(rng):
    adata = cells(rng)
    adata.obs["kind"] = np.where(np.arange(600) < 596, adata.obs["kind"], "rare")
    table = run(adata, [("A", "rare"), ("A", "B"), ("A", "A")], **TYPES).loc["A"]
    assert dict(table["status"]) == {"A": "same_member", "B": "ok", "rare": "too_few_cells"}
    assert table.loc[["A", "rare"], ["effect", "lower", "pval", "qval"]].isna().all(axis=None)


@pytest.mark.long
def test_a_covariate_removes_what_it_explains(rng):
    coords = 40 * rng.random((1600, 2))
    patch = KDTree(40 * rng.random((150, 2))).query(coords)[1] % 2
    kinds = np.where(rng.random(1600) < 0.7 * patch + 0.1, rng.choice(["A", "B"], 1600), "C")
    adata = make(np.zeros((1600, 0)), coords, kind=kinds, region=np.array(["in", "out"])[patch])
    assert is_near(run(adata, **TYPES).loc["A", "B"])
    assert abs(run(adata, covariates="region", **TYPES).loc["A", "B"]["effect"]) < 0.15


def test_complexes_need_every_subunit(rng):
    adata = with_genes(cells(rng), rng)
    adata.X[:, 3] = 0
    receptors = ["g1_g2", "g1_g3", "g0_g1", "g9"]
    table = run(adata, pd.DataFrame({"ligand": "g0", "receptor": receptors})).loc["g0"]
    assert is_near(table.loc["g1+g2"])
    assert list(table["status"]) == ["same_member", "ok", "all_zero", "ok"]


@pytest.mark.long
def test_threads_and_chunks_do_not_matter(rng, monkeypatch):
    adata = make(rng.poisson(2, (300, 70)).astype("f4"), rng.random((300, 2)))
    expected = run(adata, genes=adata.var_names)
    assert_equal(run(adata, genes=adata.var_names, n_jobs=2), expected)
    monkeypatch.setattr(scan, "_VALUES_AT_ONCE", 1)
    chunked = run(adata, genes=adata.var_names)
    pd.testing.assert_frame_equal(chunked, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.long
def test_a_bystander_with_its_neighbours_ligand_is_no_sender(rng):
    tissue = cells(rng, 3000)
    coords, kinds = tissue.obsm["spatial"], tissue.obs["kind"].to_numpy(str)
    coords[kinds == "C"] = coords[kinds == "A"] + 0.3 * rng.normal(size=(500, 2))
    kinds[np.arange(3000) % 500 >= 120] = "D"
    rates = np.ones((3000, 60))
    rates[:, :40] = 8 * (kinds[:, None] == np.tile(list("ABCD"), 10))
    rates *= rng.lognormal(0, 0.3, (3000, 1))
    neighbors = KDTree(coords).query(coords, [2, 3, 4])[1]
    counts = rng.poisson(0.7 * rates + 0.3 * rates[neighbors].mean(axis=1))
    adata, options = make(counts.astype("f4"), coords, kind=kinds), {"groupby": "kind"}
    naive = run(adata, [("g0", "g1")], spillover=False, **options).loc["g0", "g1"]
    table = run(adata, [("g0", "g1")], **options).loc["g0", "g1"]
    assert is_near(naive.loc["C", "B"])
    assert table.loc["C", "B"]["status"] == "spillover"
    assert table.loc["C", "B"]["spillover"] > 0.8
    assert list(table.query("qval < 0.05 and effect > 0").index) == [("A", "B")]


@pytest.mark.long
def test_a_proportion_that_a_section_lacks_is_missing_there(rng):
    adata = cohort(rng, [None] * 3)
    amounts = rng.gamma(2, size=(adata.n_obs, 5))
    amounts[adata.obs["patient"] == "0", 4] = 0
    shares = amounts / amounts.sum(axis=1, keepdims=True)
    adata.obsm["shares"] = pd.DataFrame(shares, adata.obs_names, list("abcde"))
    table = run(adata, **COHORT | {"cell_type_key": None, "scores": "shares"})
    assert list(table.loc["a", "n_compared"]) == [3, 3, 3, 2]


@pytest.mark.long
def test_scores_far_from_zero_are_no_proportions(rng):
    adata = cells(rng)
    adata.obsm["scores"] = pd.DataFrame(rng.normal(size=(600, 3)), adata.obs_names, list("abc"))
    expected = run(adata, scores="scores")
    adata.obsm["scores"] += 100
    assert_allclose(run(adata, scores="scores")["pval"], expected["pval"], atol=1e-3)


@pytest.mark.long
def test_another_letter_case_is_matched(rng):
    adata = with_genes(cells(rng), rng)
    table = run(adata, pd.DataFrame({"ligand": ["G0"], "receptor": ["G1"]}))
    assert is_near(table.loc["g0", "g1"])
    assert "letter case" in adata.uns["colocalization"]["params"]["guesses"]["letter_case"]


FOREIGN = pd.DataFrame({"ligand": ["ENSMUSG01"], "receptor": ["ENSMUSG02"]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": [("g0", "g111")]}, "g11"),
        ({"pairs": [("A", "BB")], **TYPES}, "'B'"),
        ({"cell_type_key": "kinds"}, "'kind'"),
        ({"pairs": FOREIGN}, "this species"),
        ({"pairs": [("A", "A")], **TYPES}, "same_member"),
        ({"radii": np.arange(1, 102), **TYPES}, "past the limit of 100"),
        ({"radii": [1, np.nan], **TYPES}, "positive numbers"),
        ({"radii": [0, 1], **TYPES}, "positive numbers"),
        ({"radii": "near", **TYPES}, "positive numbers"),
        ({"radii": 500, **TYPES}, "unit of the coordinates"),
        ({"radii": 0.001, **TYPES}, "unit of the coordinates"),
        ({"groupby": "kind", **TYPES}, "no effect"),
        ({"pairs": [("g0", "g1")], "genes": ["g0"]}, "no effect"),
        ({"condition_reference": "ill", **TYPES}, "condition_key"),
        ({"level": 95, **TYPES}, "level"),
        ({"scores": "shares"}, "proportions"),
    ],
)
def test_bad_input_is_explained_and_nothing_is_written(options, message, rng):
    adata = with_genes(cells(rng, 240), rng)
    adata.obsm["shares"] = rng.dirichlet(np.ones(3), 240)
    with pytest.raises((ValueError, KeyError), match=message):
        sb.tl.colocalization(adata, **options)
    assert not adata.uns


def test_too_many_pairs_are_refused_before_they_are_listed():
    with pytest.raises(ValueError, match="4,999,950,000 pairs is past the limit"):
        chosen_pairs(None, pd.RangeIndex(100_000), "genes", 10_000)


@pytest.mark.long
def test_too_many_pairs_of_senders_and_receivers_are_refused(rng):
    counts = rng.poisson(rng.lognormal(size=(10_000, 1)), (10_000, 40)).astype("f4")
    adata = make(counts, rng.random((10_000, 2)), kind=rng.integers(20, size=10_000).astype(str))
    options = {"groupby": "kind", "spillover": False, "size_factors": "total"}
    with pytest.raises(ValueError, match="312,000 pairs is past the limit"):
        sb.tl.colocalization(adata, genes=adata.var_names, **options)


def test_thin_rings_that_cannot_fit_in_memory_are_refused(rng, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 5e7)
    with pytest.raises(MemoryError, match="thin for their radius"):
        run(cells(rng, 6000), radii=[20, 20.5], **TYPES)


def test_what_is_absent_is_named(rng):
    adata = cells(rng)
    with pytest.raises(ValueError, match="cell_type_key"):
        sb.tl.colocalization(adata)
    with pytest.raises(KeyError, match="condition_key"):
        run(adata, None, "conditions", **TYPES)


def test_an_attraction_further_out_is_no_avoidance_close_by(rng):
    centers, angles = rng.uniform(0, 60, (1500, 2)), rng.uniform(0, 2 * np.pi, 1500)
    partners = centers + 1.5 * np.c_[np.cos(angles), np.sin(angles)]
    coords = np.vstack([centers, partners % 60, rng.uniform(0, 60, (3000, 2))])
    adata = make(np.zeros((6000, 0)), coords, kind=np.repeat(["a", "b", "c"], [1500, 1500, 3000]))
    sb.tl.colocalization(adata, [("a", "b")], cell_type_key="kind", radii=[1, 2, 3, 5])
    first, second = (row for _, row in sb.get.colocalization(adata, "curves")[:2].iterrows())
    assert first["lower"] < 0 < first["upper"]
    assert second["lower"] > 0
