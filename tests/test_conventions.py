"""The rules that every function in `pp` and `tl` follows."""

import inspect
import subprocess
import sys

import anndata
import numpy as np
import pytest
from helpers import assert_equal

import spatialbayes as sb
from spatialbayes._data.slots import write_slots

FUNCTIONS = [getattr(module, name) for module in (sb.pp, sb.tl) for name in module.__all__]
SHARED_DEFAULTS = {
    "layer": None,
    "mask_var": None,
    "genes": None,
    "covariates": None,
    "spatial_key": "spatial",
    "library_key": None,
    "key_added": None,
    "rng": 0,
    "n_jobs": None,
    "copy": False,
}

#: What keeps a tool quick, and the tools that must run before it.
QUICK = {"n_draws": 20, "n_warmup": 10}
OPTIONS = {sb.tl.spatial_factors: QUICK}
NEEDS = {
    sb.tl.spatial_domains: [sb.tl.spatial_factors],
    sb.tl.domain_markers: [sb.tl.spatial_factors, sb.tl.spatial_domains],
}
#: The arguments that `get` and `pl` functions cannot do without.
REQUIRED = {"spatial_expression": lambda adata: [adata.uns["spatial_factors"]["genes"].index[:2]]}

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def call(function, adata, **options):
    return function(adata, **OPTIONS.get(function, {}), **options)


def prepared(function, adata):
    for earlier in NEEDS.get(function, []):
        call(earlier, adata)
    return adata


every_function = pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: f.__name__)


@every_function
def test_signature_and_docstring(function):
    first, *others = inspect.signature(function).parameters.values()
    assert first.name == "adata"
    assert "copy" in [parameter.name for parameter in others]
    for parameter in others:
        assert parameter.kind is parameter.KEYWORD_ONLY or parameter is others[0]
        assert parameter.default == SHARED_DEFAULTS.get(parameter.name, parameter.default)
        assert parameter.name in function.__doc__
    assert "Returns" in function.__doc__


@every_function
def test_copy_threads_and_global_state(tissue, function):
    before, state = prepared(function, tissue).copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    copied = call(function, tissue, copy=True, n_jobs=1)
    assert_equal(tissue, before)
    assert call(function, tissue, n_jobs=2) is None
    assert_equal(tissue, copied)
    assert_equal(tissue.X, before.X)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@every_function
def test_view_gets_the_result_and_its_parent_does_not(tissue, function):
    before, view = prepared(function, tissue).copy(), tissue[::-1]
    call(function, view)
    assert len(view.uns) > len(before.uns)
    assert_equal(tissue, before)


@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_everything_saves(tissue, tmp_path, form):
    tissue.obs["kind"] = np.arange(300) % 2 == 0
    for function in FUNCTIONS:
        call(function, prepared(function, tissue))
    sb.tl.spatial_de(tissue, preset="published", covariates="kind", key_added="other")
    getattr(tissue, f"write_{form}")(tmp_path / f"saved.{form}")
    saved = getattr(anndata, f"read_{form}")(tmp_path / f"saved.{form}")
    for key, result in saved.uns.items():
        assert key.endswith("_colors") or (result["format_version"] == 1 and result["params"])
    for name in sb.get.__all__:
        arguments = REQUIRED.get(name, lambda _: [])(tissue)
        found, expected = (getattr(sb.get, name)(adata, *arguments) for adata in (saved, tissue))
        assert_equal(found, expected)
    for name in sb.pl.__all__:
        assert np.ravel(getattr(sb.pl, name)(saved, show=False))[0].has_data()


def test_subsetting(tissue):
    with pytest.raises(KeyError, match=r"sb\.tl\.spatial_de"):
        sb.get.spatial_de(tissue)
    sb.tl.spatial_de(tissue)
    assert set(sb.get.spatial_de(tissue[:, :5]).index) == set(tissue.var_names[:5])
    with pytest.raises(ValueError, match=r"300 locations.*sb\.tl\.spatial_de"):
        sb.get.spatial_de(tissue[:100])


def test_failed_write_is_undone(tissue):
    before = tissue.copy()
    with pytest.raises(ValueError, match="shape"):
        write_slots(
            tissue, copy=False, obs={"true_depth": 0, "new": 1}, obsm={"bad": np.ones((2, 2))}
        )
    assert_equal(tissue, before)


def test_import_is_light():
    check = "import sys, spatialbayes.cli; assert not {'numba', 'scanpy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
