from io import BytesIO

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import make
from numpy.testing import assert_allclose

import spatialbayes as sb
from spatialbayes._plotting.layout import render_png
from spatialbayes._plotting.maps import Map, color_scale, draw_maps
from spatialbayes._plotting.sections import read_tissue


def test_overview_names_the_top_genes_as_text(tissue):
    tissue.var_names = [rf"$\broken{number}$" for number in range(40)]
    sb.tl.spatial_de(tissue)
    ax = plt.subplots()[1]
    assert sb.pl.spatial_de(tissue, n_genes=3, ax=ax) is ax
    names = [text.get_text().replace(r"\$", "$") for text in ax.texts]
    assert names == list(sb.get.spatial_de(tissue).index[:3])
    sb.pl.spatial_genes(tissue, n_genes=2)[0].figure.canvas.draw()


def test_qq_plot_shows_the_shuffled_control(tissue):
    sb.tl.spatial_de(tissue)
    observed, shuffled = (
        c.get_offsets()[:, 1] for c in sb.pl.spatial_de_qq(tissue).collections[:2]
    )
    assert shuffled.max() < 4 < observed.max()


def test_gene_map_has_the_length_scale_bar_and_squidpy_orientation(tissue):
    sb.tl.spatial_de(tissue)
    (ax,) = sb.pl.spatial_genes(tissue, n_genes=1)
    bar = ax.artists[1].size_bar.get_children()[0]
    assert_allclose(bar.get_width(), sb.get.spatial_de(tissue)["length_scale"].iloc[0])
    assert ax.yaxis_inverted()
    assert ax.get_aspect() == 1
    with pytest.raises(ValueError, match="2 panels"):
        sb.pl.spatial_genes(tissue, n_genes=2, ax=ax)


@pytest.mark.parametrize(("n", "dimensions"), [(100, 1), (100, 3), (70_000, 2)])
def test_any_geometry_and_a_panel_for_each_section(n, dimensions):
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.normal(size=n), np.zeros(n)])
    adata = make(values, rng.random((n, dimensions)), section=np.arange(n) % 2)
    sb.tl.spatial_de(adata, library_key="section")
    axes = sb.pl.spatial_genes(adata)
    axes[0].figure.canvas.draw()
    assert [ax.get_title().split("\n")[:2] for ax in axes] == [
        [section, gene] for gene in ("g0", "g1") for section in "01"
    ]


def test_plots_survive_when_no_gene_has_a_result():
    adata = make(np.full((20, 2), 0.5), np.arange(20.0)[:, None])
    sb.tl.spatial_de(adata)
    assert not sb.pl.spatial_de(adata).texts
    assert not len(sb.pl.spatial_de_qq(adata).collections[0].get_offsets())


@pytest.mark.parametrize("zoom", [1, 1.5])
def test_titles_of_wide_sections_stay_inside_the_figure(shared, zoom):
    adata = sb.read(shared / "data/starmap_mpfc_3slices.h5ad")
    sections, values = read_tissue(adata, {"library_key": "sample"}), np.arange(adata.n_obs) / 9
    item = Map("Title", values, color_scale(values, "viridis"), caption="caption" * (zoom > 1))
    figure = draw_maps(sections, [item], 4, None, False, zoom)[0].figure
    figure.canvas.draw()
    assert figure.bbox_inches.count_contains(figure.get_tightbbox().corners()) == 4


@pytest.mark.parametrize("titled", [False, True])
def test_panels_neither_overlap_nor_leave_the_figure(tissue, titled):
    tissue.var_names = [f"a long gene name {number}" for number in range(40)]
    sb.tl.spatial_domains(tissue, n_domains=3)
    for plot in (sb.pl.spatial_factors, sb.pl.factor_loadings, sb.pl.spatial_domains):
        figure = plot(tissue)[0].figure
        extra = [figure.suptitle("The user's title")] if titled else []
        figure.canvas.draw()
        boxes = [artist.get_tightbbox() for artist in (*figure.axes, *extra)]
        assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_drawing_once_gives_what_savefig_does(tissue):
    sb.tl.spatial_de(tissue)
    first, second = (sb.pl.spatial_genes(tissue, n_genes=3)[0].figure for _ in range(2))
    first.savefig(file := BytesIO(), dpi=140)
    drawn = plt.imread(BytesIO(render_png(second, 140)))
    assert_allclose(drawn, plt.imread(BytesIO(file.getvalue()))[:, :, :3])


def test_titles_of_narrow_maps_do_not_touch():
    adata = make(np.ones((200, 1)), np.random.default_rng(0).random((200, 2)) * (1, 30))
    values = np.arange(200.0)
    item = Map("Gene", values, color_scale(values, "viridis"), caption="FSV 0.55, q = 1.2e-100")
    axes = draw_maps(read_tissue(adata, {}), [item] * 3, 4, None, False)
    axes[0].figure.canvas.draw()
    boxes = [ax.title.get_window_extent() for ax in axes]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
