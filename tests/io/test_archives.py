"""GEO, CELLxGENE, Loom, Matrix Market files and Visium HD's cells, on mocks."""

import gzip
import json
import shutil
from io import BytesIO

import h5py
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import assert_equal
from matplotlib.image import imsave
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

import spatialbayes as sb

BARCODES = [f"ACGTACG{a}{b}-1" for a in "ACG" for b in "ACGT"]
GENES = ["Actb", "NA", "z", "col-19", "Gfap"]


def section(seed):
    """Return counts and positions. All sections have the same barcodes, as Visium's do."""
    rng = np.random.default_rng(seed)
    counts = pd.DataFrame(rng.poisson(9, (12, 5)), BARCODES, GENES)
    return counts, pd.DataFrame(rng.integers(10, 9999, (12, 2)), BARCODES, ["x", "y"])


def assert_section(adata, counts, places):
    assert list(adata.var_names) == list(counts)
    assert_array_equal(adata.X.toarray(), counts)
    assert_allclose(adata.obsm["spatial"], places.loc[counts.index])


def as_bytes(write):
    write(file := BytesIO())
    return file.getvalue()


def hdf5(entries):
    def write(buffer):
        with h5py.File(buffer, "w") as file:
            for name, values in entries.items():
                values = np.asarray(values)
                file[name] = values.astype("S") if values.dtype.kind in "UO" else values

    return as_bytes(write)


def tenx(counts):
    matrix = sparse.csr_array(counts.to_numpy())
    entries = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    entries |= {"shape": matrix.shape[::-1], "barcodes": counts.index, "features/id": GENES}
    entries |= {"features/name": GENES, "features/feature_type": ["Gene Expression"] * 5}
    return hdf5({f"matrix/{name}": values for name, values in entries.items()})


def market(counts):
    return as_bytes(lambda file: io.mmwrite(file, sparse.coo_array(counts.T)))


def lines(items):
    return "".join(f"{item}\n" for item in items)


def visium(counts, places, *, as_hdf5=False, scale=0.5):
    rows = [f"{name},1,0,0,{y},{x}" for name, (x, y) in places.iterrows()]
    files = {
        "tissue_positions_list.csv": lines(rows),
        "scalefactors_json.json": json.dumps({"tissue_lowres_scalef": scale}),
        "tissue_lowres_image.png": as_bytes(
            lambda file: imsave(file, np.zeros((int(8 * scale), 3)))
        ),
    }
    if as_hdf5:
        return files | {"filtered_feature_bc_matrix.h5": tenx(counts)}
    features = lines(f"ID{gene}\t{gene}\tGene Expression" for gene in counts)
    lists = {"barcodes.tsv": lines(counts.index), "features.tsv": features}
    return files | lists | {"matrix.mtx": market(counts)}


def curio(counts, places):
    return {
        "MoleculesPerMatchedBead.mtx": market(counts),
        "barcodes.tsv": lines(counts.index),
        "genes.tsv": lines(counts),
        "MatchedBeadLocation.csv": places.to_csv(header=["SPATIAL_1", "SPATIAL_2"]),
        "Metrics.csv": "reads,beads\n1,2\n",
    }


def slide_seq(counts, places):
    return {
        "digital_expression_matrix.mtx": market(counts.T),
        "digital_expression_barcodes.tsv": lines(["barcode", *counts.index]),
        "digital_expression_features.tsv": lines(f"{gene}\t{gene}" for gene in counts),
        "barcode_xy.txt": places.to_csv(sep="\t", header=False),
    }


def portal(counts, places):
    rows = [f"{name},{x},{y},{x % 2}" for name, (x, y) in places.iterrows()]
    return {
        "expression.csv": counts.T.to_csv(index_label="GENE"),
        "spatial.csv": lines(["NAME,X,Y,cluster", "TYPE,numeric,numeric,group", *rows]),
    }


def loom(counts, places):
    x, y = places.loc[counts.index].to_numpy().T
    cells = {"CellID": counts.index, "X": x, "Y": y, "_X": -x, "_Y": -y}
    entries = {"matrix": counts.T, "row_attrs/Gene": list(counts), "layers/spliced": counts.T // 2}
    return {"cells.loom": hdf5(entries | {f"col_attrs/{k}": entry for k, entry in cells.items()})}


def segmented(counts, places):
    number = {name: k + 7 for k, name in enumerate(BARCODES)}
    # A square, with more corners on one side, so that their mean is not its centre.
    square = np.array([[-2, -2], [-1, -2], [0, -2], [2, -2], [2, 2], [-2, 2], [-2, -2]])
    cells = [
        {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": [(square + entry.to_numpy()).tolist()]},
            "properties": {"cell_id": number[name]},
        }
        for name, entry in places.iterrows()
    ]
    names = [f"cellid_{number[name]:09}-1" for name in counts.index]
    return {
        "filtered_feature_cell_matrix.h5": tenx(counts.set_axis(names)),
        "cell_segmentations.geojson": json.dumps({"type": "FeatureCollection", "features": cells}),
    }


FORMATS = [visium, curio, slide_seq, portal, loom, segmented]
every_format = pytest.mark.parametrize("form", FORMATS, ids=lambda form: form.__name__)


def write(folder, files, name="{}", *, packed=False):
    folder.mkdir(parents=True, exist_ok=True)
    for entry, data in files.items():
        stem, _, ending = entry.partition(".")
        data = data.encode() if isinstance(data, str) else data
        path = folder / f"{name.format(stem)}.{ending}{'.gz' * packed}"
        path.write_bytes(gzip.compress(data) if packed else data)
    return folder


@every_format
def test_reordered_and_reencoded_files_give_the_right_matrix(tmp_path, form):
    for seed, rng in enumerate(np.random.default_rng(0).spawn(8)):
        counts, places = (table.iloc[rng.permutation(12)] for table in section(seed))
        files = form(counts, places)
        for name, text in files.items():
            if isinstance(text, str):
                text = text.replace("\n", rng.choice(["\n", "\r\n", "\r"]))
                files[name] = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        name = rng.choice(["{}", "GSM1_liver_{}", "Puck_1.{}"])
        adata = sb.read(write(tmp_path / str(seed), files, name, packed=seed % 2))
        assert_section(adata, counts, places)
    adata.write_h5ad(tmp_path / "saved.h5ad")


@every_format
@pytest.mark.parametrize("packed", [False, True])
def test_a_cut_file_is_noticed(tmp_path, form, packed):
    rng, (counts, places) = np.random.default_rng(1), section(0)
    for path in sorted(write(tmp_path, form(counts, places), packed=packed).iterdir()):
        data = path.read_bytes()
        # Plain text that is cut in its last line can be a whole file with another last word.
        is_text = path.suffix in (".csv", ".tsv", ".txt")
        last = data.rindex(b"\n", 0, -1) if is_text else len(data) - 1
        for length in [0, last, *rng.integers(last, size=3)]:
            path.write_bytes(data[:length])
            try:
                adata = sb.read(tmp_path)
            except (ValueError, sb.SpatialBayesWarning) as error:
                message = str(error)
            else:
                message = path.name
                # Nothing can tell that a table once had more genes.
                kept = (
                    counts.iloc[:, : adata.n_vars - 1] if "expression.csv" in path.name else counts
                )
                assert_section(adata[:, : kept.shape[1]], kept, places)
            assert path.name in message
        path.write_bytes(data)


@every_format
@pytest.mark.parametrize("name", ["GSM{k}_S{k}_{{}}", "{{}}_S{k}", "S{k}/{{}}"])
def test_the_samples_of_a_folder_become_sections(tmp_path, form, name):
    for k in (1, 10, 2):
        folder, _, entry = name.format(k=k).rpartition("/")
        write(tmp_path / folder, form(*section(k)), entry, packed=True)
    adata = sb.read(tmp_path)
    for k in (1, 10, 2):
        label = name.format(k=k).format("").strip("_/")
        assert_section(adata[adata.obs["section"] == label], *section(k))
    assert (adata.n_obs, adata.uns["sections"]) == (36, {"library_key": "section"})


def test_each_sample_gets_its_own_images_and_positions(tmp_path):
    for k, label in enumerate(["A", "A_2"], 1):
        files = visium(*section(k), as_hdf5=k == 1, scale=k / 2)
        write(tmp_path, files, f"GSM{k}_{label}_{{}}", packed=True)
    write(tmp_path, visium(*section(2), as_hdf5=True, scale=1), "GSM2_A_2_{}", packed=True)
    libraries = sb.read(tmp_path).uns["spatial"]
    assert {name: len(entry["images"]["lowres"]) for name, entry in libraries.items()} == {
        "GSM1_A": 4,
        "GSM2_A_2": 8,
    }
    assert libraries["GSM2_A_2"]["scalefactors"] == {"tissue_lowres_scalef": 1}
    assert_section(sb.read(tmp_path / "GSM2_A_2_matrix.mtx.gz"), *section(2))
    (tmp_path / "GSM2_A_2_tissue_positions_list.csv.gz").unlink()
    with pytest.raises(FileNotFoundError, match="no positions for GSM2"):
        sb.read(tmp_path)


@pytest.mark.parametrize("as_hdf5", [False, True])
@pytest.mark.parametrize(
    "names", [("cell_1_{}", "bead_1_{}"), ("S1{}", "S10{}"), ("{}_a", "{}_a_2")]
)
def test_a_named_matrix_never_gets_a_similar_name_s_positions(tmp_path, names, as_hdf5):
    for k, name in enumerate(names):
        write(tmp_path, visium(*section(k), as_hdf5=as_hdf5), name)
    stem, ending = ("filtered_feature_bc_matrix", ".h5") if as_hdf5 else ("matrix", ".mtx")
    matrices = [tmp_path / (name.format(stem) + ending) for name in names]
    for k, matrix in enumerate(matrices):
        assert_section(sb.read(matrix), *section(k))
    (tmp_path / (names[1].format("tissue_positions_list") + ".csv")).unlink()
    with pytest.raises(FileNotFoundError, match="no positions"):
        sb.read(matrices[1])


def test_samples_in_different_formats_are_all_read(tmp_path):
    for k in (1, 2):
        write(tmp_path, visium(*section(k), as_hdf5=k == 1), f"GSM{k}_{{}}", packed=True)
    assert list(sb.read(tmp_path).obs["section"].cat.categories) == ["GSM1", "GSM2"]


def test_a_sample_s_files_may_have_accessions_of_their_own(tmp_path):
    for k in (1, 2):
        for number, (name, data) in enumerate(visium(*section(k)).items()):
            write(tmp_path, {name: data}, f"GSM{k}{number}_mouse{k}_{{}}")
    adata = sb.read(tmp_path)
    assert_section(adata[12:], *section(2))


@pytest.mark.parametrize(
    "names",
    [("a.gem", "a.tissue.gem"), ("a.h5ad", "a_processed.h5ad"), ("a_bin1.gem", "a_bin50.gem")],
)
def test_versions_of_one_sample_are_no_sections(tmp_path, names):
    for name in names:
        (tmp_path / name).touch()
    with pytest.raises(ValueError, match="versions of one"):
        sb.read(tmp_path)


def test_matrix_folders_find_their_own_positions_and_share_none(tmp_path):
    for k in (1, 2):
        files = visium(*section(k))
        places = {"tissue_positions_list.csv": files.pop("tissue_positions_list.csv")}
        write(write(tmp_path / f"S{k}", files) / "spatial", places)
        (tmp_path / f"S{k}" / "annotated_cells.csv").write_text("cell,type\n")
    assert_section(sb.read(tmp_path)[12:], *section(2))
    shutil.rmtree(tmp_path / "S1/spatial")
    (tmp_path / "S2/spatial").rename(tmp_path / "spatial")
    with pytest.raises(ValueError, match="not the positions of each"):
        sb.read(tmp_path)


def test_a_matrix_with_named_coordinates(tmp_path):
    counts, places = section(0)
    files = curio(counts, places) | {"other.h5": tenx(counts)} | loom(counts, 2 * places)
    files["where.csv"] = files.pop("MatchedBeadLocation.csv")
    write(tmp_path, files)
    for name in ("MoleculesPerMatchedBead.mtx", "other.h5", "cells.loom"):
        assert_section(sb.read(tmp_path / name, tmp_path / "where.csv"), counts, places)
    with pytest.raises(FileNotFoundError, match="coordinates="):
        sb.read(tmp_path)
    (tmp_path / "genes.tsv").write_text(lines([*GENES, "Mbp"]))
    with pytest.raises(ValueError, match="5 rows and 12 columns"):
        sb.read(tmp_path / "MoleculesPerMatchedBead.mtx", tmp_path / "where.csv")


def test_the_portal_s_groups_are_labels(tmp_path):
    assert set(sb.read(write(tmp_path, portal(*section(0)))).obs["cluster"]) == {"0", "1"}


def test_a_loom_file_s_embedding_is_no_position(tmp_path):
    path = write(tmp_path, loom(*section(0))) / "cells.loom"
    assert_array_equal(sb.read(path).layers["spliced"].toarray(), section(0)[0] // 2)
    with h5py.File(path, "a") as file:
        del file["col_attrs/X"], file["col_attrs/Y"]
    with pytest.raises(ValueError, match="holds no positions"):
        sb.read(path)


def test_bins_and_cells_of_visium_hd(tmp_path):
    cells = write(tmp_path / "outs/segmented_outputs", segmented(*section(1)))
    write(cells / "spatial", {"scalefactors_json.json": '{"microns_per_pixel": 0.25}'})
    assert sb.read(tmp_path).uns["spatial_unit_um"] == 0.25
    write(tmp_path / "outs/binned_outputs/square_008um", visium(*section(2), as_hdf5=True))
    with pytest.warns(sb.SpatialBayesWarning, match="bins of 8 µm are read.*segmented_outputs"):
        assert_section(sb.read(tmp_path), *section(2))
    assert_section(sb.read(tmp_path, bin_size=8), *section(2))
    assert_section(sb.read(cells), *section(1))
    with pytest.raises(ValueError, match="bin_size"):
        sb.read(cells, bin_size=8)


@pytest.mark.parametrize("normalized", [(), (1,), (1, 2)])
def test_cellxgene_files_keep_their_images_and_counts(tmp_path, tissue, normalized):
    for k in (1, 2):
        library = {"images": {"hires": np.full((2, 2, 3), k, np.uint8)}}
        entry = AnnData(k * tissue.X, tissue.obs[[]], tissue.var[[]], obsm=dict(tissue.obsm))
        entry.X.data[::2] -= k - 1
        entry.var["feature_name"] = pd.Categorical(entry.var_names.str.upper())
        entry.uns["spatial"], counts = {"is_single": True, f"V{k}": library}, entry.X.copy()
        if k in normalized:
            entry.raw = entry.copy()
            entry.X = entry.X.log1p()
        entry.write_h5ad(tmp_path / f"mouse{k}.h5ad")
    adata = sb.read(tmp_path)
    images = {name: entry["images"]["hires"].max() for name, entry in adata.uns["spatial"].items()}
    assert images == {"mouse1": 1, "mouse2": 2}
    assert list(adata.var["feature_name"]) == list(tissue.var_names.str.upper())
    joined = adata.raw.X if len(normalized) == 2 else adata.X
    assert_equal(joined, sparse.vstack([tissue.X, counts]))
    adata.write_h5ad(tmp_path / "saved.h5ad")


def test_sections_keep_a_unit_only_if_they_agree(tmp_path, tissue):
    def joined(*units):
        for k, unit in enumerate(units):
            tissue.uns = {"spatial_unit_um": unit} if unit else {}
            tissue.write_h5ad(tmp_path / f"s{k}.h5ad")
        return sb.read(tmp_path).uns.get("spatial_unit_um")

    assert (joined(0.5, 0.5), joined(0.5, None)) == (0.5, None)
    with pytest.warns(sb.SpatialBayesWarning, match="different units"):
        assert joined(0.5, 1) is None


@pytest.mark.parametrize(
    ("name", "cure"),
    [("a.cellbin.gef", "gef2gem"), ("a.RDS.gz", "writeH5AD"), ("GSE1_RAW.tar", "Unpack")],
)
def test_other_formats_are_told_how_to_export(tmp_path, name, cure):
    (tmp_path / name).write_bytes(b"\0")
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(ValueError, match=cure):
            sb.read(path)
