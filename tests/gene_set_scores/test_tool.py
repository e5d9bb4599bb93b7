"""The scores against their definition, and that they do not follow the total counts."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import make, words
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spatialbayes as sb
from spatialbayes._report.chapters import describe
from spatialbayes._tools import gene_set_scores as glue
from spatialbayes.cli import main

pytestmark = pytest.mark.filterwarnings("error::spatialbayes.SpatialBayesWarning")
WEIGHTS = {"up": {"gene01": 1, "gene02": 1, "gene30": 1}, "mixed": {"gene02": 2, "gene07": -0.5}}


def scored(adata, sets, **options):
    return sb.get.gene_set_scores(sb.tl.gene_set_scores(adata, sets, copy=True, **options))


def test_a_score_is_the_weighted_mean_of_relative_shares(tissue, monkeypatch):
    monkeypatch.setattr(glue, "_ENTRIES_PER_BLOCK", 400)
    counts, scores = tissue.to_df().astype(float), scored(tissue, WEIGHTS)
    ratios = counts.div(counts.sum(axis=1), axis=0) / (counts.sum() / counts.sum().sum()) - 1
    for name, given in WEIGHTS.items():
        weights = (pd.Series(given) * counts.mean() / (1 + counts.mean())).dropna()
        expected = ratios[weights.index] @ weights / weights.abs().sum()
        assert_allclose(scores[name], expected, atol=1e-5)


def test_every_form_of_the_sets_gives_the_same(tissue, tmp_path):
    expected = scored(tissue, WEIGHTS)
    rows = [(name, g.upper(), w) for name, genes in WEIGHTS.items() for g, w in genes.items()]
    table = pd.DataFrame(rows, columns=["source", "target", "weight"])
    assert scored(tissue, table).equals(expected)
    (tmp_path / "sets.gmt").write_text("\t".join(["up", "", *WEIGHTS["up"]]), "utf-8")
    assert scored(tissue, tmp_path / "sets.gmt").equals(expected[["up"]])
    tissue.var["symbol"], tissue.var_names = tissue.var_names, [f"id{k}" for k in range(40)]
    assert scored(tissue, WEIGHTS, gene_symbols="symbol").equals(expected)


@pytest.mark.long
def test_counts_on_disk_or_behind_a_normalisation_give_the_same(tissue, tmp_path):
    import scanpy

    expected = scored(tissue, WEIGHTS)
    tissue.write_h5ad(tmp_path / "in.h5ad")
    sb.tl.gene_set_scores(backed := anndata.read_h5ad(tmp_path / "in.h5ad", backed="r"), WEIGHTS)
    assert_allclose(sb.get.gene_set_scores(backed), expected, atol=1e-6)
    scanpy.pp.normalize_total(tissue)
    scanpy.pp.log1p(tissue)
    tissue.raw = tissue
    assert_allclose(scored(tissue[:, 20:].copy(), WEIGHTS), expected, atol=1e-5)


def test_a_shallow_section_has_the_scores_of_a_deep_one(rng):
    """Only the third section has twice the share of the set, and it is among the shallow."""
    section = np.repeat([0, 1, 2], 2000)
    shares = np.tile(np.geomspace(1, 30, 60), (6000, 1))
    shares[section == 2, ::6] *= 2
    shares /= shares.sum(axis=1, keepdims=True)
    totals = np.ceil(np.array([2000, 40, 40])[section] * rng.lognormal(0, 0.4, 6000)).astype(int)
    counts = sparse.csr_matrix(rng.multinomial(totals, shares))
    adata = make(counts, rng.random((6000, 2)), section=section)
    score = scored(adata, {"set": adata.var_names[::6]}, library_key="section")["set"].to_numpy()
    deep, shallow, doubled = 1 + score.reshape(3, -1).mean(axis=1)
    errors = score.reshape(3, -1).std(axis=1, dtype=float) / 2000**0.5
    assert shallow == pytest.approx(deep, abs=4 * errors[1])
    assert doubled == pytest.approx(deep * shares[-1, 0] / shares[0, 0], abs=4 * errors[2])
    assert abs(np.corrcoef(score[section == 1], np.log(totals[section == 1]))[0, 1]) < 0.07


def test_sets_that_the_data_hardly_cover_and_names_that_do_not_save(tissue):
    sets = {"a/b": ["gene01"], "thin": ["gene02", "x", "y"], "absent": ["z"]}
    tissue.X = sparse.csr_matrix(tissue.X.multiply(np.arange(300)[:, None] > 0))
    with pytest.warns(sb.SpatialBayesWarning) as caught:
        sb.tl.gene_set_scores(tissue, sets)
    told = " ".join(str(warning.message) for warning in caught)
    assert all(text in told for text in ("become 'a_b'", "no score ('absent')", "here ('thin')"))
    table = sb.get.gene_set_scores(tissue, "sets").set_index("gene_set")
    assert table["set_size"].to_dict() == {"a_b": 1, "thin": 3}
    assert_array_equal(tissue.obsm["gene_set_scores"]["thin"].isna(), np.arange(300) == 0)
    tissue.obsm["gene_set_scores"] += 1
    with pytest.raises(ValueError, match="was changed"):
        sb.pl.gene_set_scores(tissue)


@pytest.mark.parametrize(
    ("sets", "options", "message"),
    [
        ({"a": ["x"]}, {}, "gene_symbols="),
        ({"a": {"gene01": np.nan}}, {}, "finite number"),
        (pd.DataFrame({"set": "a", "gene": "gene01", "weight": [1, 2]}), {}, "several weights"),
        (WEIGHTS, {"key_added": "spatial"}, "would overwrite"),
        (WEIGHTS, {"layer": "noise"}, "needs raw counts"),
    ],
)
def test_bad_input(tissue, rng, sets, options, message):
    tissue.layers["noise"] = rng.normal(size=tissue.shape)
    with pytest.raises(ValueError, match=message):
        sb.tl.gene_set_scores(tissue, sets, **options)


@pytest.mark.long
def test_the_command_scores_the_sets_and_names_the_patterned_one(tissue, tmp_path):
    spatial = tissue.var["true_spatial"]
    sets = {"flat": tissue.var_names[~spatial][:3], "wavy": tissue.var_names[spatial][:3]}
    lines = ["\t".join([name, "", *genes]) for name, genes in sets.items()]
    (tmp_path / "sets.gmt").write_text("\n".join(lines), "utf-8")
    tissue.write_h5ad(tmp_path / "in.h5ad")
    options = "--steps", "scores", "--gene-sets", str(tmp_path / "sets.gmt")
    assert main(["run", str(tmp_path / "in.h5ad"), "-o", str(tmp_path), *options]) == 0
    written = pd.read_csv(tmp_path / "gene_set_scores.csv", index_col="location")
    assert_allclose(written, scored(tissue, sets), atol=1e-4)
    assert "The most patterned: wavy" in words((tmp_path / "report.html").read_text("utf-8"))


def test_small_sets_are_marked_or_left_out_and_evident_sections_are_kept_apart():
    adata = sb.datasets.simulate_tissue(200, 30, mean_count=3)
    adata = anndata.concat({"a": adata, "b": adata}, label="sample", index_unique="-")
    sets = {"whole": adata.var_names[:8], "thin": [adata.var_names[0], *"vwxyz"]}
    with pytest.warns(sb.SpatialBayesWarning, match="`min_genes=5`"):
        sb.tl.gene_set_scores(adata, sets)
    assert adata.uns["gene_set_scores"]["params"]["library_key"] == "sample"
    assert "[1 of 6 genes]" in describe(adata, "gene_set_scores").excerpts[0].rows.to_csv()
    sb.tl.gene_set_scores(adata, sets, min_genes=5)
    assert list(adata.obsm["gene_set_scores"]) == ["whole"]
    with pytest.raises(ValueError, match="the most is 8"):
        sb.tl.gene_set_scores(adata, sets, min_genes=9)
