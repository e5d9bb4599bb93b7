"""Each recipe runs as it is written, and finds what its prose says."""

import re
import shlex

import pandas as pd
import pytest
from recipes import FILES, PAGES, blocks, page_text, run_page
from sklearn.metrics import adjusted_rand_score

import spatialbayes as sb
from spatialbayes.cli import main

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:FigureCanvasAgg")]


@pytest.fixture
def follow(shared, downloads, tmp_path, monkeypatch):
    """Run a page, the plots and tables that its prose suggests, and its commands as dry runs."""

    def follow(name, *explained):
        monkeypatch.chdir(tmp_path)
        variables, figures, warnings = run_page(name, shared / "data")
        assert all((PAGES / path).exists() for path in figures)
        assert len(warnings) == len(explained), warnings
        assert all(map(str.__contains__, warnings, explained)), warnings
        for call in re.findall(r"`((?:sb\.pl|sb\.get|pd)\.\w+\(.*?\))`", page_text(name)):
            eval(call, variables)
        for command in "".join(blocks(name, "sh")).splitlines():
            assert main([*shlex.split(command)[1:], "--dry-run"]) == 0
        return variables

    return follow


def by_pair(table):
    """Index the rows by both orders of their pair."""
    swapped = table.rename(columns={"source": "target", "target": "source"})
    return pd.concat([table, swapped]).set_index(["source", "target"])


def test_every_page_is_followed_and_every_figure_is_shown():
    assert {page.stem for page in PAGES.glob("*.md")} == set(FILES)
    for figure in PAGES.glob("figures/*"):
        assert f"(figures/{figure.name})" in page_text(figure.name.split("_")[0])


def test_visium(follow):
    page = follow("visium")
    adata, genes = page["adata"], page["genes"]
    assert 0.28 < len(genes) / adata.n_vars < 0.39
    assert {"CEACAM6", "CXCL12", "IL7R", "FABP4"} <= set(genes.index)
    assert list(page["names"].values()).count("tumour") > 1

    counts = adata[:, ["KRT8", "CD3E", "PLIN1"]].to_df()  # not those that gave the names
    shares = counts.div(adata.X.sum(axis=1).A1, axis=0)
    highest = shares.groupby(adata.obs["spatial_domains"], observed=True).mean().idxmax()
    assert list(highest) == ["tumour", "lymphoid", "fat"]

    patterns = sb.get.expression_patterns(adata)["pattern"].astype(str)
    enriched = page["enriched"].astype(str).groupby("group")["gene_set"].agg(" ".join)
    assert "ESTROGEN_RESPONSE" in enriched[patterns["CEACAM6"]]
    assert "INTERFERON_GAMMA" in enriched[patterns["IL7R"]]
    assert "ADIPOGENESIS" in enriched[patterns["FABP4"]]

    pairs = page["pairs"].set_index("source")
    assert (pairs["qval"] < 0.05).all()
    assert pairs.loc[["CCL19", "CD3E"], "effect"].between(0.6, 1.5).all()
    assert pairs.loc["ERBB2", "effect"] < 0


def test_cohort(follow):
    page = follow("cohort", "have no 'cell_type'")
    assert list(page["design"]["condition"]) == ["dark", "dark", "light", "light"]
    changed = page["changed"]
    in_neurons = changed[changed["group"].str.startswith("eL")]
    assert {"Fos", "Egr1", "Egr2"} <= set(in_neurons.query("effect > 0")["gene"])
    assert 7 < 2 ** changed.set_index(["gene", "group"]).loc[("Fos", "eL4"), "effect"] < 14
    assert {"Arc", "Gad1"} <= set(changed.query("effect < 0")["gene"])

    beta, cells = page["shares"].set_index("group").loc["beta"], page["islets"].obs
    assert -1.3 < beta["effect"] < -0.7
    assert beta["qval"] < 0.05
    shares = (cells["cellType"] == "beta").groupby([cells["stage"], cells["case"]], observed=True)
    assert shares.mean()["Onset"].max() < shares.mean()["Non-diabetic"].min()
    assert list(cells.groupby("case", observed=True)["imageID"].nunique()) == [10] * 8
    near = by_pair(page["pairs"]).loc["alpha", "beta"]
    assert near["lower"] > 0
    assert near["n_replicates"] == 8
    assert page["differences"]["qval"].min() > 0.05

    assert page["around"].set_index("gene")["peak"]["endothelial"] < 12
    acinar = sb.get.spatial_regression(page["islets"], "curves", genes="acinar")
    assert acinar["effect"].idxmin() == 0


def test_imaging(follow):
    page = follow("imaging")
    adata, effects = page["adata"], by_pair(page["pairs"])["effect"]
    assert set(adata.obs["spatial_domains"]) == {"stroma", "ducts", "lymphoid"}
    assert effects["B cell", "T cell"] > 0 > effects["T cell", "tumour"]
    assert effects["myoepithelial", "tumour"] > 0

    assert 0.2 < adata.uns["cell_type_spatial_de"]["foreign_share"] < 0.3
    within = page["within"].set_index(["gene", "cell_type"]).index
    assert {("ABCC11", "tumour"), ("ADIPOQ", "fibroblast")} <= set(within)

    trends = page["trends"].set_index("gene")
    assert list(trends.loc[["ACTA2", "PDGFRB", "PDGFRA", "CXCL12"], "effect"] > 0) == [0, 0, 1, 1]
    curves = sb.get.spatial_regression(adata, "curves", genes=["ACTA2", "PDGFRB", "CXCL12"])
    for _, curve in curves.query("cell_type == 'fibroblast'").groupby("gene", observed=True):
        near = curve.loc[curve["value"] <= 100, "effect"]
        assert near.max() - near.min() > (curve["effect"].max() - curve["effect"].min()) / 2
    assert trends.index[0] == "KRT8"
    assert trends.loc["KRT8", "spillover"] > 0.5
    assert trends.loc["KRT8", "donor"] == "tumour"

    signals = page["signals"].query("effect > 0").iloc[:, :4].to_numpy().tolist()
    assert signals[0] == ["MMRN2", "CD93", "endothelial", "endothelial"]
    assert ["CD86", "CTLA4", "B cell", "T cell"] in signals


def test_regions(follow):
    page = follow("regions", "count as outside")
    obs = page["adata"].obs
    assert list(page["adata"].to_df()["CHGA"].groupby(obs["patient"].values.codes).sum() > 0) == [
        name == "C" for name in "ABCD"
    ]
    everywhere = pd.crosstab(obs["region"], obs["patient"]).all(axis=1)
    assert set(everywhere.index[everywhere]) == {"invasive cancer", "connective tissue"}

    contrast = page["contrast"].query("qval < 0.05").set_index("gene")
    assert contrast.loc["VWF", "effect"] < 0 < contrast.loc["ERBB2", "effect"] < 1
    assert list(contrast.loc["ERBB2", ["n_same_sign", "n_replicates"]]) == [4, 3]

    def in_all_patients(table):
        return table.query("qval < 0.05 and n_same_sign == 4").set_index("gene")["effect"]

    slopes = in_all_patients(page["trends"])
    assert list(slopes[["EPCAM", "ERBB2", "VWF", "DCN"]] > 0) == [0, 0, 1, 1]
    sets = [f"HALLMARK_{name}" for name in ("E2F_TARGETS", "MYC_TARGETS_V1", "MTORC1_SIGNALING")]
    assert (in_all_patients(page["pathways"])[sets] < 0).all()
    assert page["agreement"]["invasive cancer"].max() > 0.9


def test_seurat(follow):
    page = follow("seurat")
    obs, cortex = page["adata"].obs, sb.datasets.starmap_cortex()
    assert (page["adata"].X != cortex.X).nnz == 0
    assert adjusted_rand_score(obs["layer"], obs["spatial_domains"]) > 0.65
    peaks = page["curves"].set_index("gene").loc[["Mbp", "Pcp4", "Nrsn1", "Cux2"], "peak"]
    assert peaks.is_monotonic_increasing
    assert list(pd.read_csv("cells.csv", dtype=str).iloc[:, 0]) == list(cortex.obs_names)
