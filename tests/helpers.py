from collections.abc import Mapping

import networkx
import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.testing import assert_allclose
from scipy import sparse

import spatialbayes as sb


def make(values, coords, **obs):
    names = [f"cell{i}" for i in range(values.shape[0])]
    var = pd.DataFrame(index=[f"g{i}" for i in range(values.shape[1])])
    return AnnData(values, obs=pd.DataFrame(obs, index=names), var=var, obsm={"spatial": coords})


def de(adata, **options):
    return sb.tl.spatial_de(adata, copy=True, **options).uns["spatial_de"]["table"]


def assert_same_table(found, expected, tolerance=1e-4):
    assert list(found["status"]) == list(expected["status"])
    for column in ("log10_pval", "llr", "fsv", "length_scale"):
        assert_allclose(found[column], expected[column], rtol=tolerance, atol=tolerance)


def assert_calibrated(pvalues, low=0.04, high=0.06):
    pvalues = np.asarray(pvalues)[np.isfinite(pvalues)]
    assert len(pvalues) >= 4000
    assert low <= np.mean(pvalues < 0.05) <= high
    assert np.mean(pvalues < 0.001) <= 0.002


def assert_equal(found, expected):
    """Compare AnnData objects, or any of their parts, exactly."""
    if isinstance(expected, AnnData):
        for slot in ("X", "obs", "var", "uns", "obsm", "varm", "obsp", "varp", "layers"):
            assert_equal(getattr(found, slot), getattr(expected, slot))
    elif isinstance(expected, pd.DataFrame):
        assert (list(found.index), list(found)) == (list(expected.index), list(expected))
        for column in expected:
            np.testing.assert_equal(list(found[column]), list(expected[column]))
    elif isinstance(expected, Mapping):  # xarray's datasets too
        assert set(found) == set(expected)
        for key in expected:
            assert_equal(found[key], expected[key])
    elif isinstance(expected, networkx.Graph):
        assert networkx.utils.graphs_equal(found, expected)
    elif sparse.issparse(expected):
        assert (found != expected).nnz == 0
    else:
        np.testing.assert_array_equal(found, expected)


def simulated_tissue():
    """Return a small tissue, whose strips and bands stand in for patients and regions."""
    adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    ranks = adata.obsm["spatial"].argsort(axis=0).argsort(axis=0)
    adata.obs["true_strip"], adata.obs["true_band"] = ranks[:, 0] // 50, ranks[:, 1] // 150
    adata.obs["true_side"] = adata.obs["true_strip"] % 2
    return adata


#: What keeps a tool quick on the `tissue` fixture, and the arguments that it cannot do without.
QUICK_OPTIONS = {
    "bin_counts": {"size": 50},
    "spatial_domains": {"n_domains": 3},
    "gene_modules": {"n_modules": 2},
    "cell_type_spatial_de": {"cell_type_key": "true_band"},
    "compare_conditions": {
        "condition_key": "true_side",
        "replicate_key": "true_strip",
        "groupby": "true_band",
        "reference": 0,
    },
    "enrichment": {"gene_sets": {"few": ["gene01", "gene02"]}, "groupby": "true_spatial"},
}
#: The arguments that `get` and `pl` functions cannot do without.
REQUIRED_ARGUMENTS = {
    "cell_correlations": lambda adata: [[0, 5]],
    "denoised_expression": lambda adata: [adata.var_names[:2]],
    "spatial_expression": lambda adata: [adata.uns["spatial_factors"]["genes"].index[:2]],
}
