import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spatialbayes as sb

COUNTS = "spot,Actb,Gfap,Mbp\na,1,0,2\nb,0,3,4\nc,5,6,0\n"
PLACES = "spot,x,y\nc,5.5,6\na,1.25,2\nb,3,4\n"


def read(folder, counts=COUNTS, places=PLACES, **options):
    (folder / "counts.csv").write_text(counts, encoding="utf-8")
    (folder / "coords.csv").write_text(places or "", encoding="utf-8")
    return sb.read(folder / "counts.csv", places and folder / "coords.csv", **options)


def save(rows, path, rng):
    """Write rows in one of the many ways that people do."""
    if rng.random() < 0.15:
        pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(path.with_suffix(".parquet"))
        return path.with_suffix(".parquet")
    rows = [list(row) for row in rows]
    rows[0] = rows[0][rng.integers(2) :]  # R's header
    for _ in range(rng.integers(3)):
        rows.insert(rng.integers(len(rows) + 1), [])
    rows = [["Section 2"]] * rng.integers(2) + rows
    if rng.random() < 0.15:
        pd.DataFrame(rows).to_excel(path.with_suffix(".xlsx"), header=False, index=False)
        return path.with_suffix(".xlsx")
    separator, quote = rng.choice(list(",;\t")), rng.choice(["", '"'])
    point = "," if separator != "," and rng.random() < 0.5 else "."
    cells = [
        [f"{quote}{c}{quote}" if isinstance(c, str) else str(c).replace(".", point) for c in row]
        for row in rows
    ]
    text = rng.choice(["\n", "\r\n", "\r"]).join(separator.join(row) for row in cells)
    data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    path = path.with_suffix(rng.choice([".csv", ".TSV", ".txt", ".csv.gz"]))
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


@pytest.mark.filterwarnings("ignore:.* is not UTF-8")
@pytest.mark.long
def test_generated_files_give_the_right_matrix(tmp_path):
    for seed, rng in enumerate(np.random.default_rng(0).spawn(250)):
        n, g = rng.integers(3, 9, 2)
        values, coords = rng.poisson(2, (n, g)), rng.integers(1, 9999, (n, 2)) / 100 + 0.0025
        genes = list(
            rng.permutation(["NA", "Sept9", "mt-Co1", "µ1", "HLA.A", "T", "nan", "C4 b"])[:g]
        )
        in_names = rng.random() < 0.3
        spots = (
            [f"{x}x{y}" for x, y in coords]
            if in_names
            else [rng.choice(["s", "0", "A-"]) + str(k) for k in range(n)]
        )
        rows = [["id", *genes], *([s, *row] for s, row in zip(spots, values.tolist(), strict=True))]
        counts = save(
            list(zip(*rows, strict=True)) if rng.random() < 0.5 else rows,
            tmp_path / f"a{seed}",
            rng,
        )
        header = ["id", *rng.choice([["x", "y"], ["X", "Y"], ["Center X", "Center Y"]])]
        rows = [header, *([spots[k], *coords[k].tolist()] for k in rng.permutation(n))]
        adata = sb.read(counts, None if in_names else save(rows, tmp_path / f"b{seed}", rng))
        assert (list(adata.obs_names), list(adata.var_names)) == (spots, genes), seed
        assert_array_equal(adata.X.toarray(), values)
        assert_allclose(adata.obsm["spatial"], coords)


@pytest.mark.parametrize(
    ("counts", "places"),
    [
        (",barcode,x,y,Actb,Gfap,Mbp\n7,a,1.25,2,1,0,2\n8,b,3,4,0,3,4\n9,c,5.5,6,5,6,0\n", None),
        ("Actb,Gfap,Mbp,where\n1,0,2,a\n0,3,4,b\n5,6,0,c\n", PLACES),
        (
            "cell,Actb,cell_area,x,y,Gfap,Mbp\na,1,9,1.25,2,0,2\nb,0,9,3,4,3,4\nc,5,9,5.5,6,6,0\n",
            None,
        ),
        ("symbol,note,a,b,c\nActb,u,1,0,5\nGfap,v,0,3,6\nMbp,w,2,4,0\n", PLACES),
        ("sep=;\n" + COUNTS.replace(",", ";"), PLACES.replace(",", " ")),
        (COUNTS.replace("\n", ",,\n") + "# the end\n", PLACES + "extra,0,0\n"),
        (COUNTS, "Y (µm),kind,X (µm),Name,z\n6,u,5.5,C,1\n2,u,1.25,A,1\n4,v,3,B,1\n"),
    ],
)
def test_layouts(tmp_path, counts, places):
    adata = read(tmp_path, counts, places)
    assert (list(adata.obs_names), list(adata.var_names)) == (list("abc"), ["Actb", "Gfap", "Mbp"])
    assert_array_equal(adata.X.toarray(), [[1, 0, 2], [0, 3, 4], [5, 6, 0]])
    assert_array_equal(adata.obsm["spatial"], [[1.25, 2], [3, 4], [5.5, 6]])


@pytest.mark.parametrize(
    ("counts", "places", "message"),
    [
        (COUNTS.replace(",3,", ",?,"), PLACES, r"line 3, column 'Gfap': '\?' is not a number"),
        (COUNTS.replace(",3,", ",,"), PLACES, "line 3.*empty"),
        (COUNTS[:-3], PLACES, "line 4: 3 cells"),
        (COUNTS.replace("\nb", "\na"), PLACES, "names repeat"),
        (COUNTS, PLACES + "a,9,9\n", "names repeat"),
        (COUNTS, "x,y\n1,2\n3,4\n5,6\n", "never matched by position"),
        (COUNTS, "n,x,y\nu,1,2\nv,3,4\n", "shares no location names"),
        (COUNTS, "x,y,area\n1,2,3\n3,4,5\n", "never matched by position"),
        (COUNTS, None, "coordinates="),
        (COUNTS, "n;x;y\na;1.250;2\nb;3;4\nc;5;6\n", "'1.250'.*decimal="),
        (COUNTS, "n;x;y\na;1.25;2,5\nb;3;4\nc;5;6\n", "mixes decimal"),
        (",a,b\na,1,2\nb,3,4\n", PLACES, "genes_in="),
        ("", PLACES, "no table"),
        (COUNTS, PLACES.replace(",3,", ",(3),"), "'.3.' is not a number"),
        (COUNTS.replace("Mbp\n", "Mbp\nunit,UMI,UMI,UMI\n"), PLACES, "two headers"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, counts, places, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, counts, places)


def test_options_settle_it(tmp_path):
    places = "n;x;y\na;1.250;2\nb;3;4\n"
    adata = read(tmp_path, ",a,b\na,1,2\nb,3,4\n", places, genes_in="rows", decimal=",")
    assert_array_equal(adata.X.toarray(), [[1, 3], [2, 4]])
    assert adata.obsm["spatial"][0, 0] == 1250


@pytest.mark.parametrize(
    ("counts", "message", "shape"),
    [
        (COUNTS.replace("Gfap", "2-Sep"), "into dates: '2-Sep'", (3, 3)),
        (COUNTS.replace("Gfap", "2024-03-01 00:00:00"), "into dates", (3, 3)),
        (COUNTS.replace("Gfap", "Total"), "a sum", (3, 2)),
        (COUNTS.replace("Gfap", "Mbp"), "Repeated gene", (3, 3)),
        (COUNTS + "d,1,1,1\n", "Left out 1 of 4 locations", (3, 3)),
    ],
)
def test_warnings(tmp_path, counts, message, shape):
    with pytest.warns(sb.SpatialBayesWarning, match=message):
        assert read(tmp_path, counts).shape == shape


def test_a_row_of_totals_is_no_location(tmp_path):
    rows = ["cell,x,y,Gad1,Sst", "a,1,2,3,0", "b,2,5,1,4", "Total,3,7,4,4"]
    (path := tmp_path / "cells.csv").write_text("\n".join(rows))
    with pytest.warns(sb.SpatialBayesWarning, match="'Total', which is a sum"):
        adata = sb.read(path)
    assert list(adata.obs_names) == ["a", "b"]
    assert adata.obsm["spatial"].tolist() == [[1, 2], [2, 5]]


@pytest.mark.parametrize("layout", ["own columns", "second table", "genes in rows", "names"])
def test_metadata_are_annotations_and_not_genes(tissue, tmp_path, layout):
    names = [
        "nCount_RNA", "nFeature_Spatial", "percent.mt", "seurat_clusters", "SCT_snn_res.0.8",
        "S.Score", "UMAP_1", "PC_2", "leiden", "total_counts", "n_genes_by_counts",
        "log1p_total_counts_mt", "pct_counts_in_top_50_genes", "doublet_score", "in_tissue",
        "batch",
    ]  # fmt: skip
    genes = tissue.to_df().rename(columns={"gene01": "PCA3", "gene02": "CAT", "gene03": "mt-Co1"})
    table, path, places = genes.assign(**dict.fromkeys(names, 1.5)), tmp_path / "counts.csv", None
    coords = pd.DataFrame(tissue.obsm["spatial"], tissue.obs_names, ["x", "y"])
    if layout == "own columns":
        table = table.join(coords)
    elif layout == "names":
        table.index = [f"{x}x{y}" for x, y in coords.to_numpy()]
    else:
        coords.to_csv(places := tmp_path / "places.csv")
    (table.T.assign(n_cells=3) if layout == "genes in rows" else table).to_csv(path)
    adata = sb.read(path, places)
    assert list(adata.var_names) == list(genes)
    assert (adata.obs[names] == 1.5).all(axis=None)
    assert (adata.X != tissue.X).nnz == 0


ODD_GENES = ["z", "row", "col-19", "y", "col", "max.2", "Id1", "w"]


@pytest.mark.filterwarnings("ignore:The column 'z' .* read as a gene")
def test_no_gene_is_lost_to_a_header(tmp_path):
    for seed, rng in enumerate(np.random.default_rng(1).spawn(60)):
        genes = list(rng.permutation(ODD_GENES))
        values, coords = rng.poisson(1.5, (60, 8)), rng.integers(9999, size=(60, 2))
        table = pd.DataFrame(values, [f"c{k}" for k in range(60)], genes)
        places = pd.DataFrame(coords, table.index, rng.choice([["x", "y"], ["X", "Y"]]))
        places.to_csv(second := tmp_path / "places.csv")
        if seed % 3:
            table, second = pd.concat([table, places][:: 1 if seed % 2 else -1], axis=1), None
        table.to_csv(tmp_path / "counts.csv")
        adata = sb.read(tmp_path / "counts.csv", second)
        assert list(adata.var_names) == genes, seed
        assert_array_equal(adata.X.toarray(), values)
        assert_array_equal(adata.obsm["spatial"], coords)


def test_a_third_coordinate_and_an_array_s_rows_are_no_genes(tmp_path):
    rng, path = np.random.default_rng(2), tmp_path / "a.csv"
    genes = pd.DataFrame(rng.poisson(3, (60, 2)), columns=["Actb", "Gfap"])
    places = pd.DataFrame({"x": rng.random(60), "y": rng.random(60), "z": 1 + np.arange(60) % 3})
    places.join(genes).assign(row=np.arange(60) // 8, col=np.arange(60) % 8).to_csv(path)
    adata = sb.read(path)
    assert (list(adata.var_names), adata.obsm["spatial"].shape) == (list(genes), (60, 3))
    genes.assign(z=rng.random(60)).join(places[["x", "y"]]).to_csv(path)
    assert sb.read(path).obsm["spatial"].shape == (60, 3)
    places.assign(z=places["z"] - 1).join(genes).to_csv(path)
    with pytest.warns(sb.SpatialBayesWarning, match="read as a coordinate.*z_coord"):
        assert sb.read(path).n_vars == 2


@pytest.mark.parametrize("notes", [("", "", ""), ("NA", "NA", "NA"), ("", "odd", "")])
@pytest.mark.parametrize("at", [1, 4])
def test_an_annotation_may_be_empty(tmp_path, notes, at):
    def noted(text):
        rows = zip((line.split(",") for line in text.split()), ["note", *notes], strict=True)
        return "".join(",".join([*row[:at], note, *row[at:]]) + "\n" for row, note in rows)

    adata = read(tmp_path, noted(COUNTS), noted(PLACES))
    assert (list(adata.var_names), list(adata.obs)) == (["Actb", "Gfap", "Mbp"], ["note"])
    assert_array_equal(adata.obsm["spatial"], [[1.25, 2], [3, 4], [5.5, 6]])
    adata.write_h5ad(tmp_path / "saved.h5ad")
