"""Bars are as long as they say, and name a unit only if it is known."""

import numpy as np
import pytest
from helpers import make
from matplotlib.text import Text
from numpy.testing import assert_allclose

import spatialbayes as sb
from spatialbayes._plotting.maps import Map, color_scale, draw_maps
from spatialbayes._plotting.sections import read_tissue


def bars(adata, length=None, **params):
    """Return each panel's labels, with the drawn length of their bars in the data's unit."""
    values = np.arange(adata.n_obs, dtype=float)
    item = Map("Title", values, color_scale(values, "viridis"), "unit", "", length)
    axes = draw_maps(read_tissue(adata, params), [item], 4, None, False)
    figure, lengths = axes[0].figure, []
    figure.canvas.draw()
    assert figure.bbox_inches.count_contains(figure.get_tightbbox().corners()) == 4
    for ax in axes:
        drawn = [bar for bar in ax.artists if hasattr(bar, "size_bar")]
        boxes = [bar.get_window_extent() for bar in drawn]
        assert len(boxes) < 2 or not boxes[0].padded(-1).overlaps(boxes[1].padded(-1))
        per_pixel = np.ptp(ax.get_xlim()) / ax.bbox.width
        labels = [bar.findobj(Text)[0].get_text() for bar in drawn]
        widths = [bar.size_bar.get_children()[0].get_window_extent().width for bar in drawn]
        lengths.append(dict(zip(labels, per_pixel * np.array(widths), strict=True)))
    return lengths


def cells(width, height):
    return make(np.ones((400, 1)), np.random.default_rng(0).random((400, 2)) * (width, height))


def test_the_stated_unit_converts_both_bars():
    adata = cells(5000, 4000)
    assert bars(adata, 300) == [pytest.approx({"1000": 1000, "ℓ = 300": 300})]
    adata.uns["spatial_unit_um"] = 0.5
    assert bars(adata, 300) == [pytest.approx({"500 µm": 1000, "ℓ = 150 µm": 300})]
    adata.obsm["other"] = adata.obsm["spatial"] / 10
    assert bars(adata, spatial_key="other") == [pytest.approx({"100": 100})]


@pytest.mark.parametrize("unit", [0, -1, np.nan, "µm"])
def test_a_senseless_unit_is_not_used(unit):
    adata = cells(5000, 4000)
    adata.uns["spatial_unit_um"] = unit
    assert list(bars(adata)[0]) == ["1000"]


@pytest.mark.parametrize("sides", [(20, 5000), (900, 5000), (5000, 20)])
def test_a_narrow_section_keeps_both_bars(sides):
    adata = cells(*sides)
    adata.uns["spatial_unit_um"] = 1
    (label, length), other = bars(adata, 400)[0].items()
    assert_allclose(length, float(label.removesuffix(" µm")))
    assert length > 499
    assert other == ("ℓ = 400 µm", pytest.approx(400))


@pytest.mark.filterwarnings("ignore:Variable names")
@pytest.mark.parametrize("factor", [1, 0.17])
@pytest.mark.parametrize("lost", [None, "unit", "array"])
def test_visium_s_unit_comes_from_its_pitch(shared, factor, lost):
    adata = sb.read(shared / "data/raw/visium_v1_seurat")
    unit = adata.uns["spatial_unit_um"] / factor
    adata.obsm["spatial"] = adata.obsm["spatial"] * factor
    if lost:
        del adata.uns["spatial_unit_um"]
    if lost == "array":
        del adata.obs["array_row"]
    assert bars(adata) == [pytest.approx({"1000 µm": 1000 / unit}, rel=0.01)]


def test_each_section_of_bins_has_its_own_unit():
    grid = np.column_stack(np.divmod(np.arange(900), 30))
    adata = make(np.ones((1800, 1)), np.vstack([32 * grid, 16 * grid]), at=np.repeat([*"ab"], 900))
    adata.uns["spatial"] = {
        name: {
            "scalefactors": {
                "bin_size_um": 8,
                "microns_per_pixel": unit,
                "spot_diameter_fullres": 8 / unit,
            }
        }
        for name, unit in (("a", 0.25), ("b", 0.5))
    }
    expected = [pytest.approx({"50 µm": length}) for length in (200, 100)]
    assert bars(adata, library_key="at") == expected
    adata.obsm["spatial"] = adata.obsm["spatial"] * 3
    assert not any("µm" in label for panel in bars(adata, library_key="at") for label in panel)
