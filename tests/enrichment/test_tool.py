import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import assert_equal, make
from numpy.testing import assert_allclose
from scipy import stats

import spatialbayes as sb

SETS = {
    "first": [f"g{i}" for i in range(12)],
    "é $mixed$": ["g1", "g20", "g21", "g38", "absent"],
    "outside": ["g45"],
}
GMT = "".join(f"{name}\tabout\t" + "\t".join(genes) + "\n" for name, genes in SETS.items())


@pytest.fixture
def grouped():
    adata = make(np.ones((8, 50)), np.arange(16.0).reshape(8, 2))
    adata.var["group"] = pd.Categorical(["a"] * 15 + ["b"] * 25 + [None] * 10)
    return adata


def enrich(adata, sets=SETS, groupby="group", **options):
    return sb.get.enrichment(sb.tl.enrichment(adata, sets, groupby, copy=True, **options))


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_equals_scipy(grouped, alternative):
    table, labels = enrich(grouped, alternative=alternative), grouped.var["group"].dropna()
    assert len(table) == 4
    for row in table.itertuples():
        cells = pd.crosstab(labels != row.group, ~labels.index.isin(SETS[row.gene_set]))
        expected = stats.fisher_exact(cells, alternative)
        assert_allclose([row.odds_ratio, row.pval], expected, rtol=1e-9)
    assert_allclose(table["qval"], stats.false_discovery_control(table["pval"]))


def test_random_sets_are_not_enriched(grouped):
    rng = np.random.default_rng(0)
    sets = {k: rng.choice(grouped.var_names, 12, replace=False) for k in range(1000)}
    assert np.mean(enrich(grouped, sets)["pval"] < 0.05) <= 0.05


@pytest.mark.parametrize(
    "content",
    [
        GMT.encode(),
        GMT.encode("utf-8-sig"),
        GMT.encode("utf-16"),
        GMT.encode("cp1252"),
        GMT.replace("\n", "\t\t\r\n\r\n").encode(),
        GMT.replace("\tabout", "\t").replace("\tg", "\tG").encode(),
        gzip.compress(GMT.encode()),
    ],
    ids=range(7),
)
@pytest.mark.filterwarnings("ignore:sets.gmt is not UTF-8")
def test_gmt_files_as_people_save_them(grouped, tmp_path, content):
    (tmp_path / "sets.gmt").write_bytes(content)
    assert_equal(enrich(grouped, tmp_path / "sets.gmt"), enrich(grouped))


@pytest.mark.parametrize("columns", [["source", "target"], ["x", "y"], ["Gene", "family"]])
def test_long_tables(grouped, columns):
    rows = [(name, gene) for name, genes in SETS.items() for gene in genes]
    rows = [row[::-1] for row in rows] if columns[0] == "Gene" else rows
    assert_equal(enrich(grouped, pd.DataFrame(rows, columns=columns)), enrich(grouped))


def test_background_and_unmatched_sets(grouped, tissue):
    sb.tl.enrichment(grouped, SETS, "group")
    assert list(grouped.uns["enrichment"]["unmatched_sets"]) == ["outside"]
    assert len(enrich(grouped, background="all")) == 6
    assert_equal(enrich(grouped, groupby=grouped.var["group"].dropna().to_dict()), enrich(grouped))
    assert sb.pl.enrichment(grouped).has_data()
    sb.tl.spatial_de(tissue, genes=tissue.var_names[:30])
    sb.tl.enrichment(tissue, {"all": tissue.var_names}, "spatially_variable")
    assert list(sb.get.enrichment(tissue)["set_size"]) == [30]


@pytest.mark.parametrize(
    ("sets", "groupby", "message"),
    [
        ({"ids": ["ENSG01"]}, "group", "same kind of names"),
        ({}, "group", "holds no gene"),
        ("absent.gmt", "group", "do not exist"),
        (SETS, "modules", "not in `adata.var`"),
        (SETS, {"g1": 0.3, "g2": 0.4}, "measurements"),
    ],
)
def test_bad_input(grouped, sets, groupby, message):
    with pytest.raises((ValueError, KeyError, OSError), match=message):
        enrich(grouped, sets, groupby)


@pytest.mark.long
def test_hallmarks_of_the_visium_crop(real, shared):
    adata = real("visium_breast_crop")
    sb.tl.expression_patterns(adata)
    sets = shared / "data/raw/gene_sets/h.all.v7.0.symbols.gmt"
    best = enrich(adata, sets, "expression_patterns").groupby("group", observed=True).first()
    stroma = best.loc[adata.var["expression_patterns"]["COL1A2"]]
    assert stroma["gene_set"] == "HALLMARK_EPITHELIAL_MESENCHYMAL_TRANSITION"
    assert stroma["qval"] < 1e-6
