from pathlib import Path

import networkx
import pandas as pd

import spatialbayes as sb
from spatialbayes.cli import main

EXAMPLE = Path(__file__).parent.parent / "data" / "simulated_tissue.h5ad"


def test_built_in_example(tmp_path, capsys):
    assert main(["run", str(EXAMPLE), "-o", str(tmp_path)]) == 0
    assert str(tmp_path) in capsys.readouterr().out
    table, adata = pd.read_csv(tmp_path / "spatial_de.csv"), sb.read(tmp_path / "results.h5ad")
    assert list(table["gene"]) == list(sb.get.spatial_de(adata).index)
    assert adata.var.loc[table["gene"][:20], "true_spatial"].all()
    assert (tmp_path / "figures" / "spatial_genes.png").read_bytes()[1:4] == b"PNG"
    assert len(pd.read_csv(tmp_path / "spatial_domains.csv")) == adata.n_obs
    assert adata.uns["spatial_factors"]["converged"]
    assert len(networkx.read_graphml(tmp_path / "coexpression_network.graphml")) == 50


def test_finished_steps_outlast_a_failing_one(tissue, tmp_path, capsys):
    tissue.write_h5ad(tmp_path / "in.h5ad")
    assert main(["run", str(tmp_path / "in.h5ad"), "-o", str(tmp_path), "--n-factors", "99"]) == 1
    assert "n_factors" in capsys.readouterr().err
    assert "spatial_de" in sb.read(tmp_path / "results.h5ad").uns


def test_gene_names_stay_text_and_become_unique(tissue, tmp_path, capsys):
    tissue.var_names = ["=1+1", "@x", "twin", "twin", *tissue.var_names[4:]]
    tissue.write_h5ad(tmp_path / "in.h5ad")
    assert main(["run", str(tmp_path / "in.h5ad"), "-o", str(tmp_path), "--steps", "genes"]) == 0
    assert "warning: Repeated gene names" in capsys.readouterr().err
    assert {"'=1+1", "'@x", "twin", "twin-1"} < set(
        pd.read_csv(tmp_path / "spatial_de.csv")["gene"]
    )


def test_errors_are_one_line_and_leave_the_input(tissue, tmp_path, capsys):
    tissue.write_h5ad(tmp_path / "results.h5ad")
    (tmp_path / "cut.h5ad").write_bytes((tmp_path / "results.h5ad").read_bytes()[:3000])
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for name, extra, message in (
        ("results.h5ad", [], "would be overwritten"),
        ("results.h5ad", ["-o", str(tmp_path / "out"), "--layer", "raw"], "does not exist"),
        ("absent.h5ad", [], "does not exist"),
        ("cut.h5ad", [], "not a readable"),
        ("", [], "Space Ranger"),
    ):
        assert main(["run", str(tmp_path / name), "-o", str(tmp_path), *extra]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_space_ranger_run(shared, tmp_path):
    assert (
        main(
            [
                "run",
                str(shared / "data/raw/visium_v1_scanpy"),
                "-o",
                str(tmp_path),
                "--steps",
                "genes",
            ]
        )
        == 0
    )
    assert len(pd.read_csv(tmp_path / "spatial_de.csv")) == 100
