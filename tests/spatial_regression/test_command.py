"""The step of the command, and what renaming the domains does to a regression."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import cohort, heard

import spatialbayes as sb
from spatialbayes._pipeline.flags import spelled, with_flags
from spatialbayes._pipeline.steps import heeded_options
from spatialbayes._report.pictures import Figure
from spatialbayes.cli import _parser, main


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    adata, path = cohort(2, n_locations=150, n_genes=12), tmp_path_factory.mktemp("in") / "in.h5ad"
    adata.obs["y"] = adata.obsm["spatial"][:, 1]
    adata.obs["age"] = adata.obs["patient"].cat.codes.map({0: 31.5, 1: 60.5, 2: 52.5, 3: 40.5})
    adata.obsm["shares"] = np.full((adata.n_obs, 2), 0.5)
    adata.write_h5ad(path)
    return path


@pytest.fixture
def _no_pictures(monkeypatch):
    """Spare the drawing, which other tests check."""
    monkeypatch.setattr(Figure, "pages", lambda _: [])
    monkeypatch.setattr("spatialbayes._pipeline.runner.write_report", lambda *_: None)


def run(path, out, options):
    return main(["run", str(path), "-o", str(out), "--steps", "regression", *options.split()])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--regress or --distance-to"),
        ("--regress y --distance-to region=core", "one term"),
        ("--regress y --inside signed", "--inside is about"),
        ("--regress regoin", "--regress names 'regoin'"),
        ("--regress region --shape smooth", "Leave out --shape"),
        ("--regress region --regress-reference edge", "--regress-reference must be a label"),
        ("--regress y --covariates y", "also the condition"),
        ("--distance-to regoin=core", "--distance-to names 'regoin'"),
        ("--distance-to region=core,rmi", "'rmi'. Names look like 'core'"),
        ("--distance-to region=core --regress-reference rim", "no baseline"),
    ],
)
def test_bad_options_are_refused_before_any_work(path, tmp_path, capsys, options, cause):
    assert run(path, tmp_path / "out", options) == 1
    said = capsys.readouterr()
    assert cause in said.err
    assert "Regressing" not in said.out
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("options", ["--distance-to core", "--shape wavy", "--inside out"])
def test_malformed_options_are_refused_by_the_parser(options, capsys):
    with pytest.raises(SystemExit):
        _parser().parse_args(["run", "in", *options.split()])
    assert "expected" in capsys.readouterr().err


def test_the_two_references_keep_their_own_flags():
    message = "`reference='a'`, `condition_reference=`"
    assert with_flags(spelled(message, "regression")) == "--regress-reference a, --reference"
    assert with_flags(spelled("`reference='a'`", "conditions")) == "--reference a"


def test_the_step_follows_the_domains_only_if_it_reads_them():
    def heeded(option):
        return set(heeded_options("regression", _parser().parse_args(["run", "in", option])))

    for option in "--regress=", "--cell-types=":
        assert {"n_domains", "rename_domains"} <= heeded(f"{option}spatial_domains")
    assert "n_domains" in heeded("--distance-to=spatial_domains=0")
    assert "n_domains" not in heeded("--regress=region")


@pytest.mark.long
@pytest.mark.usefixtures("_no_pictures")
def test_the_step_gives_python_s_result_resumes_and_reruns(path, tmp_path, capsys):
    options = "--distance-to region=core --inside signed --replicate patient --covariates y"
    assert run(path, tmp_path, options) == 0
    adata = sb.read(path)
    sb.pp.distance_to(adata, "core", groupby="region", signed=True, library_key="section")
    sb.tl.spatial_regression(adata, "distance", replicate_key="patient", covariates="y")
    columns, table = ["effect", "lower", "qval"], pd.read_csv(tmp_path / "spatial_regression.csv")
    assert_allclose(table[columns], sb.get.spatial_regression(adata)[columns], rtol=1e-4)
    assert len(pd.read_csv(tmp_path / "spatial_regression_replicates.csv")) == 4 * 12
    curves = pd.read_csv(tmp_path / "spatial_regression_curves.csv")
    assert set(curves["gene"]) == set(table["gene"][table["qval"] < 0.05])
    capsys.readouterr()
    assert run(path, tmp_path, options) == 0
    assert "kept from the earlier run" in capsys.readouterr().out

    assert run(path, tmp_path, options.replace("signed", "omit")) == 0
    saved = sb.read(tmp_path / "results.h5ad")
    assert saved.uns["spatial_regression"]["n_left_out"] == np.sum(adata.obs["region"] == "core")
    assert run(path, tmp_path, "--regress region --replicate patient --covariates y") == 0
    assert "confirm it with --regress-reference core" in capsys.readouterr().err
    assert set(pd.read_csv(tmp_path / "spatial_regression.csv")["level"]) == {"middle", "rim"}
    assert not (tmp_path / "spatial_regression_curves.csv").exists()


@pytest.mark.long
@pytest.mark.usefixtures("_no_pictures")
def test_the_step_heeds_conditions_and_covariates_of_both_kinds(path, tmp_path):
    options = "--regress region --regress-reference rim --condition condition --reference treated"
    options += " --replicate patient --groupby region --set tests=abundance --covariates y age"
    assert run(path, tmp_path, options) == 0
    table = pd.read_csv(tmp_path / "spatial_regression_conditions.csv")
    assert (set(table["condition"]), set(table["level"])) == ({"control"}, {"core", "middle"})
    params = sb.read(tmp_path / "results.h5ad").uns["spatial_regression"]["params"]
    assert list(params["covariates"]) == ["y", "age"]


@pytest.mark.long
def test_renaming_carries_a_regression_and_merging_outdates_it(tissue):
    sb.tl.spatial_domains(tissue, 3)
    sb.pp.distance_to(tissue, "0", groupby="spatial_domains")
    tissue.obs["x"] = tissue.obsm["spatial"][:, 0]
    calls = {
        "term": {"term": "spatial_domains", "reference": "0"},
        "types": {"term": "x", "cell_type_key": "spatial_domains"},
        "near": {"term": "distance"},
    }
    for key, options in calls.items():
        heard(sb.tl.spatial_regression, tissue, key_added=key, **options)
    names = {"0": "1", "1": "0", "2": "fat"}
    renamed = sb.tl.rename_domains(tissue, names, copy=True)
    for key, column in ("term", "level"), ("types", "cell_type"):
        for table in "means", "effects":
            before, after = (
                sb.get.spatial_regression(a, table, key=key) for a in (tissue, renamed)
            )
            assert list(after[column]) == list(before[column].map(names))
    assert set(sb.get.spatial_regression(renamed, key="term")["reference"]) == {"1"}
    (ax,) = sb.pl.spatial_regression(renamed, key="near", n_genes=1)
    assert "distance to domain 1" in ax.get_xlabel()

    with pytest.warns(sb.SpatialBayesWarning, match="out of date"):
        sb.tl.rename_domains(tissue, {"1": "0"})
    for key in calls:
        with pytest.raises(ValueError, match="were merged"):
            sb.get.spatial_regression(tissue, key=key)


@pytest.mark.usefixtures("_no_pictures")
@pytest.mark.parametrize("has_genes", [True, False])
def test_shares_and_gene_sets_are_regressed_beside_the_genes(path, tmp_path, has_genes):
    adata, options = sb.read(path), "--regress y --cell-types shares"
    rising = adata.obs["y"].rank(pct=True) / 2 + np.random.default_rng(0).random(adata.n_obs) / 2
    adata.obsm["shares"] = pd.DataFrame({"rises": rising, "falls": 1 - rising})
    (adata if has_genes else adata[:, :0].copy()).write_h5ad(tmp_path / "in.h5ad")
    (tmp_path / "sets.gmt").write_text("\t".join(["first", "", *adata.var_names[:5]]), "utf-8")
    options = f"scores {options} --gene-sets {tmp_path / 'sets.gmt'}" if has_genes else options
    assert run(tmp_path / "in.h5ad", tmp_path / "out", f"{options} --replicate patient") == 0

    def effects(suffix):
        return pd.read_csv(tmp_path / f"out/spatial_regression{suffix}.csv", index_col="gene")

    shares = effects("_shares" * has_genes)
    assert shares["upper"]["falls"] < 0 < shares["lower"]["rises"]
    if has_genes:
        assert set(effects("").index) == set(adata.var_names)
        assert list(effects("_gene_sets").index) == ["first"]


def test_numbered_types_are_not_regressed_as_a_measurement(path, tmp_path, capsys):
    adata = sb.read(path)[:, :0].copy()
    adata.obs["kind"] = np.arange(adata.n_obs) % 3
    adata.write_h5ad(tmp_path / "in.h5ad")
    assert run(tmp_path / "in.h5ad", tmp_path / "out", "--regress y --cell-types kind") == 1
    assert "not stored as numbers" in capsys.readouterr().err
