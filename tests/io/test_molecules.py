"""Long tables: Stereo-seq's GEM, and files of transcripts."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import assert_equal
from numpy.testing import assert_allclose, assert_array_equal

import spatialbayes as sb
from spatialbayes._compute import binning
from spatialbayes.io.tables import stream

GENES = ["NA", "Sept9", "mt-Co1", "µ1", "z", "nan", "C4 b", "0610012G03Rik"]
GEM = "geneID\tx\ty\tMIDCount\nActb\t1\t2\t3\nGfap\t60\t2\t14\nActb\t3\t4\t25\n"


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(stream, "BLOCK_BYTES", 500)
    monkeypatch.setattr(stream, "BATCH_ROWS", 30)
    monkeypatch.setattr(binning, "PENDING_ENTRIES", 40)


def molecules(rng, n=80):
    x, y = rng.integers(-200, 2000, (2, n)) / 16
    return pd.DataFrame(
        {"gene": rng.choice(GENES, n), "x": x, "y": y, "count": rng.integers(1, 30, n)}
    )


def assert_bins(adata, lines, size, axes="xy"):
    keys = [lines[axis] // size for axis in axes]
    expected = lines.groupby([*keys, "gene"])["count"].sum().unstack(fill_value=0)
    assert list(adata.var_names) == list(expected)
    assert_array_equal(adata.X.toarray(), expected)
    assert_allclose(adata.obsm["spatial"], (expected.index.to_frame() + 0.5) * size)


def save(lines, path, rng):
    """Write a long table in one of the many ways that programs and people do."""
    names = {
        "gene": rng.choice(["geneID", "gene", "Gene", "feature_name"]),
        "count": rng.choice(["MIDCount", "MIDCounts", "UMICount", "UMICounts", "count"]),
    }
    table = lines.iloc[rng.permutation(len(lines)), rng.permutation(4)].rename(columns=names)
    kind = rng.choice([".parquet", ".xlsx", "text"], p=[0.15, 0.05, 0.8])
    if kind != "text":
        path = path.with_suffix(kind)
        (table.to_excel if kind == ".xlsx" else table.to_parquet)(path, index=rng.random() < 0.5)
        return path
    separator = rng.choice(list(",;\t"))
    decimal = "," if separator != "," and rng.random() < 0.3 else "."
    options = {"quoting": int(rng.integers(3)), "index": rng.random() < 0.3}
    rows = table.to_csv(sep=separator, decimal=decimal, float_format="%.4f", **options).splitlines()
    for _ in range(rng.integers(4)):
        rows.insert(rng.integers(len(rows)), rng.choice(["", "# a note, with a comma"]))
    rows = ["#OffsetX=0"] * rng.choice([0, 1, 55]) + rows + [""]
    text = rng.choice(["\n", "\r\n", "\r"]).join(rows)
    data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    path = path.with_suffix(rng.choice([".csv", ".TSV", ".gem", ".gem.gz", ".csv.gz"]))
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


@pytest.mark.filterwarnings("ignore:.* is not UTF-8")
@pytest.mark.long
def test_reordered_and_reencoded_files_give_the_right_bins(tmp_path):
    for seed, rng in enumerate(np.random.default_rng(0).spawn(80)):
        lines, size = molecules(rng), rng.choice([2.5, 16, 50])
        assert_bins(sb.read(save(lines, tmp_path / f"a{seed}", rng), bin_size=size), lines, size)


@pytest.mark.parametrize("ending", [".gem", ".gem.gz", ".csv.gz", ".parquet"])
def test_a_cut_file_is_refused_unless_it_ends_with_a_whole_line(tmp_path, ending):
    rng, path = np.random.default_rng(1), tmp_path / f"chip{ending}"
    lines = molecules(rng)
    lines.to_parquet(path) if ending == ".parquet" else lines.to_csv(path, sep="\t", index=False)
    data = path.read_bytes()
    for length in [0, len(data) - 1, len(data) - 2, *rng.integers(len(data), size=30)]:
        path.write_bytes(kept := data[:length])
        if ending == ".gem" and kept.endswith(b"\n") and kept.count(b"\n") > 1:
            assert_bins(sb.read(path), lines[: kept.count(b"\n") - 1], 50)
        else:
            with pytest.raises((ValueError, sb.SpatialBayesWarning), match=path.name):
                sb.read(path, **{"bin_size": 50} if ending == ".gem" else {})


def test_a_gem_file_with_cells_and_symbols(tmp_path):
    rng, path = np.random.default_rng(2), tmp_path / "a.cellbin.gem"
    lines = molecules(rng).assign(CellID=rng.integers(12, size=80))
    table = lines.rename(columns={"gene": "geneID", "count": "MIDCount"})
    table.insert(1, "geneName", table["geneID"].replace({"z": "Sept9"}) + "s")
    path.write_text("#FileFormat=GEMv0.2\n" + table.to_csv(sep="\t", index=False), "utf-8")
    adata, inside = sb.read(path), lines[lines["CellID"] > 0]
    expected = inside.pivot_table("count", "CellID", "gene", "sum", fill_value=0)
    assert list(adata.obs_names) == list(map(str, expected.index))
    assert list(adata.var["gene_ids"]) == list(expected)
    assert {"Sept9s", "Sept9s-1"} < set(adata.var_names)
    assert_array_equal(adata.X.toarray(), expected)
    centers = [
        np.average(part[["x", "y"]], 0, part["count"]) for _, part in inside.groupby("CellID")
    ]
    assert_allclose(adata.obsm["spatial"], centers)
    assert adata.uns["molecules"]["outside_cells"] == lines["count"].sum() - adata.X.sum() > 0
    assert "`bin_size=` gives square bins" in adata.uns["molecules"]["note"]
    assert sb.read(path, bin_size=20).X.sum() == lines["count"].sum()
    adata.write_h5ad(tmp_path / "saved.h5ad")


def gem_files(folder, genes_of, **columns):
    """Write a GEM file for each list of genes, and return the lines of each."""
    rng, tables = np.random.default_rng(3), {}
    for name, genes in genes_of.items():
        lines = molecules(rng, 300).assign(gene=np.resize(genes, 300))
        tables[name] = lines.rename(columns={"gene": "geneID", "count": "MIDCount"})
        tables[name].assign(**columns).to_csv(folder / f"{name}.gem", sep="\t", index=False)
    return tables


@pytest.mark.parametrize("as_folder", [False, True])
def test_several_gem_files_keep_the_genes_that_one_did_not_detect(tmp_path, as_folder):
    genes_of = {"control": [*"abcdef", "Xist"], "lesion": ["Gfap", "Gfap", *"abcdef"]}
    tables = gem_files(tmp_path, genes_of)
    adata = sb.read(tmp_path if as_folder else sorted(tmp_path.iterdir()), bin_size=20)
    expected = pd.concat(tables, names=["section"]).pivot_table(
        "MIDCount", "section", "geneID", "sum", fill_value=0
    )
    totals = adata.to_df().groupby(adata.obs["section"], observed=True).sum()
    assert list(totals) == list(expected)
    assert_array_equal(totals, expected)
    assert "2 genes have no molecule" in adata.uns["molecules"]["note"]
    assert adata.uns["molecules"]["note"].endswith("'Gfap', 'Xist'.")


def test_genes_of_one_symbol_are_matched_by_their_ids(tmp_path):
    def symbols(table):
        return table["geneID"].replace({"id1": "Twin", "id2": "Twin"})

    genes_of = {"control": [*"abcdef", "id2"], "lesion": [*"abcdef", "id1", "id2"]}
    tables = gem_files(tmp_path, genes_of, geneName=symbols)
    adata = sb.read(sorted(tmp_path.iterdir()), bin_size=20)
    expected = pd.concat(tables).groupby("geneID")["MIDCount"].sum()
    assert list(adata.var["gene_ids"]) == list(expected.index)
    assert_array_equal(adata.to_df().sum(), expected)
    assert {"Twin", "Twin-1"} < set(adata.var_names)


def test_gem_files_with_other_kinds_of_names_are_not_padded(tmp_path):
    gem_files(tmp_path, {"human": ["GFAP", "MBP", "C3"], "mouse": ["Gfap", "Mbp", "C3"]})
    with pytest.warns(sb.SpatialBayesWarning, match="Kept the 1 genes"):
        sb.read(sorted(tmp_path.iterdir()), bin_size=20)


@pytest.mark.parametrize("fewest", [1, 3])
def test_tables_of_detected_genes_are_padded_unless_they_were_filtered(tmp_path, fewest):
    rng, tables = np.random.default_rng(0), {}
    for name in "AB":
        counts = pd.DataFrame(rng.poisson(0.7, (9, 8000)), [f"{k // 3}x{k % 3}" for k in range(9)])
        counts = counts.add_prefix("gene").assign(**{f"only{name}": 50})
        tables[name] = counts.loc[:, counts.sum() >= fewest]
        tables[name].to_csv(tmp_path / f"{name}.tsv", sep="\t")
    if fewest > 1:
        with pytest.warns(sb.SpatialBayesWarning, match="genes that all inputs have"):
            assert "onlyA" not in sb.read(sorted(tmp_path.iterdir())).var_names
        return
    adata, expected = sb.read(sorted(tmp_path.iterdir())), pd.concat(tables).fillna(0)
    assert_array_equal(adata.to_df()[expected.columns], expected)
    assert "'onlyA'" in adata.uns["molecules"]["note"]


def test_panels_keep_only_the_genes_that_all_measured(tmp_path):
    for name, genes in {"old": [*"abcde"], "new": [*"abcdef"]}.items():
        lines = molecules(np.random.default_rng(4)).assign(gene=np.resize(genes, 80))
        lines.to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.warns(sb.SpatialBayesWarning, match="Kept the 5 genes"):
        sb.read(sorted(tmp_path.iterdir()), bin_size=20)


@pytest.mark.parametrize("ending", [".csv", ".csv.gz", ".parquet"])
@pytest.mark.parametrize("platform", ["xenium", "merscope", "cosmx"])
def test_files_of_transcripts(tmp_path, platform, ending):
    rng = np.random.default_rng(3)
    control = {"xenium": "NegControlProbe_00042", "merscope": "Blank-7", "cosmx": "NegPrb3"}[
        platform
    ]
    lines = molecules(rng, 200).assign(count=1).replace({"gene": {"z": control}})
    cell, fov, z = rng.integers(6, size=200), rng.integers(1, 3, 200), rng.uniform(0, 99, 200)
    good, inside, cells = np.ones(200, bool), cell > 0, [cell]
    if platform == "xenium":
        name, good = "transcripts", (qv := rng.integers(15, 41, 200)) >= 20
        columns = {
            "transcript_id": range(200),
            "feature_name": lines.gene,
            "qv": qv,
            "fov_name": "A",
        }
        columns |= {"x_location": lines.x, "y_location": lines.y, "z_location": z}
        columns["cell_id"] = np.where(inside, [f"aaab-{k}" for k in cell], "UNASSIGNED")
    elif platform == "merscope":
        name = "detected_transcripts"
        columns = {"barcode_id": 7, "global_x": lines.x, "global_y": lines.y, "global_z": z}
        columns |= {"x": z, "y": z, "fov": fov, "gene": lines.gene, "transcript_id": "ENST1"}
        columns["cell_id"] = np.where(inside, 224295401131100630 + cell, -1)
    else:
        name, cells = "run_tx_file", [cell, fov]
        columns = {"fov": fov, "cell_ID": cell, "x_local_px": z, "y_local_px": z, "z": fov}
        columns |= {"x_global_px": lines.x, "y_global_px": lines.y, "target": lines.gene}
    table, path = pd.DataFrame(columns), tmp_path / f"{name}{ending}"
    if ending == ".parquet" and platform == "xenium":  # as its first version wrote names
        table["feature_name"] = table["feature_name"].str.encode("utf-8")
    (table.to_parquet if ending == ".parquet" else table.to_csv)(path, index=platform == "merscope")
    bins = sb.read(tmp_path, bin_size=30)
    assert_bins(bins, lines[good], 30)
    assert list(bins.var_names[bins.var["control_probe"]]) == [control]
    assert bins.uns.get("spatial_unit_um") == (None if platform == "cosmx" else 1)
    kept = good & inside
    expected = pd.crosstab([key[kept] for key in cells], lines["gene"][kept].to_numpy())
    assert_array_equal(sb.read(path).X.toarray(), expected)
    if platform == "xenium":
        assert f"Left out {np.sum(~good)} of 200 counts with a qv" in bins.uns["molecules"]["note"]
        assert_bins(sb.read(path, bin_size=30, min_qv=0), lines, 30)
    else:
        with pytest.raises(ValueError, match="min_qv"):
            sb.read(path, min_qv=20)


def test_sections_and_depth_are_never_pooled(tmp_path):
    rng, path = np.random.default_rng(4), tmp_path / "a.csv"
    lines = molecules(rng, 200).assign(
        z=rng.uniform(0, 99, 200), sample=rng.choice(["a", "b"], 200)
    )
    lines.to_csv(path)
    adata = sb.read(path, bin_size=50)
    assert adata.uns["sections"] == {"library_key": "section"}
    for name, part in lines.groupby("sample"):
        assert_bins(adata[adata.obs["section"] == name], part, 50, "xyz")
    lines.assign(slice=np.arange(200) % 2).to_csv(path)
    assert set(sb.read(path, bin_size=50).obs["section"]) == {"a_0", "a_1", "b_0", "b_1"}
    lines.rename(columns={"sample": "fov"}).to_csv(path)
    with pytest.raises(ValueError, match="lie on top of each other"):
        sb.read(path, bin_size=50)
    lines["x"] += 200 * (lines["sample"] == "b")
    lines.rename(columns={"sample": "fov"}).to_csv(path)
    assert_bins(sb.read(path, bin_size=50), lines, 50, "xyz")


def test_binning_again_equals_binning_at_once(tmp_path):
    molecules(np.random.default_rng(5)).to_csv(path := tmp_path / "a.gem")
    twice, once = sb.pp.bin_counts(sb.read(path, bin_size=10), 50), sb.read(path)
    assert_equal(twice.to_df(), once.to_df())
    assert_array_equal(twice.obsm["spatial"], once.obsm["spatial"])
    assert twice.uns["spatial_unit_um"] == 0.5


@pytest.mark.parametrize("count", [2**24 + 1, 2**31 + 1, 0.1])
def test_sums_are_exact(tmp_path, count):
    (path := tmp_path / "a.tsv").write_text(GEM.replace("25", str(count)).replace("MID", ""))
    assert sb.read(path, bin_size=50).X[0, 0] == 3 + count


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GEM.replace("60", "?"), {}, r"line 3, column 'x': '\?' is not a number"),
        (GEM.replace("\t14", "\t"), {}, "line 3, column 'MIDCount': the cell is empty"),
        (GEM + "Mbp\t1\t2\t3\n" * 99 + "Mbp\t1\n", {}, "line 104: 2 cells"),
        (GEM + GEM, {}, "line 5, column 'x'"),
        (GEM.replace("Gfap", '"Gfap'), {}, "line 3: 1 cells"),
        (GEM.replace("14", "-1"), {}, "negative count"),
        (GEM.replace("14", "1.400"), {}, "molecules are whole"),
        (GEM + "Total\t64\t8\t42\n", {}, "'Total', which is no gene"),
        (GEM.replace("Gfap", ""), {}, "without a gene"),
        (GEM.replace("\t", ";").replace("60", "1.060"), {}, "decimal="),
        (GEM.partition("\n")[2], {}, "needs a header with geneID"),
        (GEM.partition("\n")[0] + "\n", {}, "no counts"),
        ("#BinSize=20\n" + GEM, {}, "bin_size="),
        ("#BinSize=20\ngeneID\tx\ty\tMIDCount\nA\t20\t40\t1\n", {"bin_size": 50}, "multiple"),
        (GEM, {"bin_size": 0}, "positive number"),
        (GEM, {"bin_size": 1e-20}, "too small"),
    ],
)
def test_faults_are_named(tmp_path, text, options, message):
    (path := tmp_path / "a.gem").write_text(text)
    with pytest.raises(ValueError, match=message):
        sb.read(path, **options)


def test_what_a_plain_table_leaves_open(tmp_path):
    (path := tmp_path / "a.tsv").write_text(GEM.replace("MIDCount", "reads"))
    with pytest.raises(ValueError, match="bin_size="):
        sb.read(path)
    with pytest.warns(sb.SpatialBayesWarning, match="If 'reads' holds their number"):
        assert sb.read(path, bin_size=10).X.sum() == 3


@pytest.mark.parametrize("name", ["target", "gene"])
def test_an_annotation_of_cells_makes_no_long_table(tmp_path, name):
    text = f"cell,x,y,{name},Actb,Gfap\na,1,2,Myc,3.5,4\nb,5,6,Jun,7,8\n"
    (path := tmp_path / "a.csv").write_text(text)
    assert sb.read(path).X.toarray().tolist() == [[3.5, 4], [7, 8]]
    with pytest.raises(ValueError, match=r"sb\.pp\.bin_counts"):
        sb.read(path, bin_size=10)
