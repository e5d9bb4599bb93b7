import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import assert_equal, make
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spatialbayes as sb
from spatialbayes._compute import binning
from spatialbayes._data.inputs import backed


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.lognormal(0, 0.5, (400, 1)) * np.linspace(0.3, 3, 30))
    return make(sparse.csr_matrix(values, dtype=np.float32), rng.uniform(-40, 60, (400, 2)))


def assert_bins(bins, cells, size):
    expected = cells.to_df().groupby(list(np.floor(cells.obsm["spatial"] / size).T))
    assert_array_equal(bins.X.toarray(), expected.sum())
    assert_array_equal(bins.obs["n_locations"], expected.size())
    assert_allclose(bins.obsm["spatial"], (expected.size().index.to_frame() + 0.5) * size)


@pytest.mark.parametrize("n_axes", [1, 2, 3])
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, lambda x: x.toarray()])
def test_bins_equal_a_plain_grouping(cells, n_axes, form):
    cells.obsm["spatial"] = np.random.default_rng(1).uniform(-40, 60, (400, n_axes))
    cells.X, cells.var["kind"] = form(cells.X), "gene"
    before, bins = cells.copy(), sb.pp.bin_counts(cells, 22.5)
    assert_bins(bins, cells, 22.5)
    assert_equal(bins.var, cells.var)
    assert_equal(cells, before)


@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, lambda x: x.toarray()])
def test_from_disk_in_pieces(cells, tmp_path, monkeypatch, form):
    monkeypatch.setattr(backed, "BAND_ENTRIES", 3000)
    monkeypatch.setattr(backed, "PIECE_ENTRIES", 1000)
    monkeypatch.setattr(binning, "PENDING_ENTRIES", 1000)
    cells.X = form(cells.X)
    cells.write_h5ad(path := tmp_path / "a.h5ad")
    cells.write_zarr(tmp_path / "a.zarr")
    for given in (path, str(tmp_path / "a.zarr"), anndata.read_h5ad(path, backed="r")):
        assert_bins(sb.pp.bin_counts(given, 20), cells, 20)


def test_a_lattice_gives_even_bins():
    coords = np.indices((12, 12)).reshape(2, -1).T * 0.1
    bins = sb.pp.bin_counts(make(np.ones((144, 3)), coords.round(1)), 0.2)
    assert set(bins.obs["n_locations"]) == {4}


@pytest.mark.parametrize("column", ["given", "sample", "mouse"])
def test_sections_are_never_pooled(cells, tmp_path, column):
    cells.obs[column] = np.where(np.arange(400) % 2, "b", "a")
    cells.obs["note"] = pd.Categorical(cells.obs[column] + "!")
    cells.obs["area"], cells.obs["n_counts"] = np.arange(400), 1e4
    bins = sb.pp.bin_counts(cells, 20, library_key=column if column == "given" else None)
    assert set(bins.obs) == {column, "note", "n_locations", "n_counts"}
    assert_array_equal(bins.obs["n_counts"], 1e4 * bins.obs["n_locations"])
    assert bins.uns["sections"] == {"library_key": column}
    for name in "ab":
        assert_bins(own := bins[bins.obs[column] == name], cells[cells.obs[column] == name], 20)
        assert set(own.obs["note"]) == {f"{name}!"}
    bins.write_h5ad(tmp_path / "saved.h5ad")


@pytest.mark.parametrize("kept", ["layer", "raw", "nowhere"])
def test_counts_are_found_as_the_tools_find_them(cells, tmp_path, kept):
    processed = cells.copy()
    if kept == "layer":
        processed.layers["counts"] = cells.X.copy()
    sc.pp.normalize_total(processed)
    sc.pp.log1p(processed)
    if kept == "raw":
        processed.raw = cells
        processed.var["highly_variable"], processed.var["kind"] = True, "gene"
        processed = processed[:, ::-2].copy()
    bins = sb.pp.bin_counts(processed, 20)
    assert list(bins.var_names[: processed.n_vars]) == list(processed.var_names)
    assert_bins(bins[:, cells.var_names], cells, 20)
    assert "counts" in bins.uns["bin_counts"]["params"]["guesses"]
    bins.write_h5ad(tmp_path / "saved.h5ad")


def test_the_tissue_images_and_unit(cells):
    library = {"images": {"hires": np.ones((2, 2))}, "scalefactors": {"spot_diameter_fullres": 2}}
    cells.uns = {"spatial": {"a": library}, "spatial_unit_um": 0.5}
    cells.obs["in_tissue"], cells.layers["twice"] = np.arange(400) % 4 > 0, 2 * cells.X
    bins = sb.pp.bin_counts(cells, 20)
    assert_bins(bins, cells[cells.obs["in_tissue"]], 20)
    assert bins.uns["spatial"]["a"]["scalefactors"] == {"spot_diameter_fullres": 20}
    assert (bins.uns["spatial_unit_um"], library["scalefactors"]["spot_diameter_fullres"]) == (
        0.5,
        2,
    )
    cells.obs[["u", "v"]] = 2 * cells.obsm["spatial"]
    other = sb.pp.bin_counts(cells, 40, layer="twice", spatial_key="u,v")
    assert_equal(other.X, 2 * bins.X)
    assert set(other.uns) == {"bin_counts"}


def test_a_spatial_data_table(cells):
    spatialdata = pytest.importorskip("spatialdata", reason="spatialdata is an extra")
    data = spatialdata.SpatialData(tables={"cells": cells, "other": cells[:9].copy()})
    assert_bins(sb.pp.bin_counts(data, 20, table_key="cells"), cells, 20)


def test_bad_input(cells, tmp_path):
    for size in (0, -1, np.nan, "50", None):
        with pytest.raises(ValueError, match="positive number"):
            sb.pp.bin_counts(cells, size)
    with pytest.warns(sb.SpatialBayesWarning, match="nothing is pooled"):
        sb.pp.bin_counts(cells, 1e-3)
    (tmp_path / "a.gem").touch()
    with pytest.raises(ValueError, match="bin_size="):
        sb.pp.bin_counts(tmp_path / "a.gem", 20)
    cells.X = np.random.default_rng(0).normal(size=cells.shape)
    with pytest.raises(ValueError, match="needs raw counts"):
        sb.pp.bin_counts(cells, 20)
