"""The command bins molecules as it reads them, and cells after."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_equal

import spatialbayes as sb
from spatialbayes.cli import main


def run(path, *options):
    output = path.parent / "out"
    code = main(["run", str(path), "-o", str(output), "--steps", "genes", *options])
    return code or sb.read(output / "results.h5ad")


def test_a_table_of_molecules(tmp_path, capsys):
    rng, path = np.random.default_rng(0), tmp_path / "spots.csv.gz"
    x, y, qv = rng.uniform(0, 100, (3, 9000))
    pd.DataFrame({"gene": rng.choice(list("ABCDEFGH"), 9000), "x": x, "y": y, "qv": qv}).to_csv(
        path
    )
    assert run(path) == 1
    assert "--bin-size" in capsys.readouterr().err
    adata = run(path, "--bin-size", "12.5", "--min-qv", "30")
    assert (adata.n_obs, adata.X.sum()) == (64, np.sum(qv >= 30))
    assert "qv below 30 (see --min-qv)" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        run(path, "--bin-size", "0")


def test_cells_are_binned_with_the_named_layer_and_coordinates(tissue, tmp_path):
    size = float(np.ptp(tissue.obsm["spatial"]) / 8)
    expected = sb.pp.bin_counts(tissue, size)
    tissue.layers["umi"], tissue.X = tissue.X, None
    tissue.obs[["u", "v"]] = tissue.obsm.pop("spatial")
    tissue.write_h5ad(path := tmp_path / "cells.h5ad")
    adata = run(path, "--bin-size", str(size), "--layer", "umi", "--spatial-key", "u,v")
    assert_equal(adata.X, expected.X)
    assert len(sb.get.spatial_de(adata)) == 40
