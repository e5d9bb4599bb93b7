import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import spatialbayes as sb
from spatialbayes.io.text import read_text, text_blocks

TABLE = "spot,x,y,Actb,Gfap,patient\na,1.5,2,3,0,Muñoz\nb,2,5,1,4,Lée\n"
PLACES = pd.DataFrame({"spot": list("cab"), "x": [5.5, 1.234, 3], "y": [6, 2, 4]})
PACKERS = {
    "a.csv.bz2": lambda data: bz2.compress(data, 1),
    "a.csv.xz": lzma.compress,
    "a.csv.gz": gzip.compress,
    "packed.csv": gzip.compress,
    "unpacked.csv.gz": bytes,
}


def placed(folder, places, **options):
    (folder / "counts.csv").write_text("spot,Actb,Gfap\na,1,0\nb,0,3\nc,5,6\n")
    places.to_parquet(folder / "places.parquet")
    return sb.read(folder / "counts.csv", folder / "places.parquet", **options)


@pytest.mark.parametrize("name", PACKERS)
def test_the_content_says_how_a_file_is_packed(tmp_path, name):
    (path := tmp_path / name).write_bytes(PACKERS[name](TABLE.encode()))
    assert_array_equal(sb.read(path).X.toarray(), [[3, 0], [1, 4]])


@pytest.mark.parametrize("name", list(PACKERS)[:3])
def test_a_damaged_archive_is_named(tmp_path, name):
    data = PACKERS[name](TABLE.encode() * 50)
    for damaged in data[:-9], data[:20] + b"\xff" * 20 + data[40:]:
        (path := tmp_path / name).write_bytes(damaged)
        with pytest.raises(ValueError, match=f"{name} is damaged or cut short"):
            sb.read(path)


@pytest.mark.filterwarnings("ignore:.* is not UTF-8")
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_decoded_wherever_its_blocks_end(tmp_path, encoding):
    cells = ["Muñoz", "µ1", "°", "€", "½", "1.5", "0", "", "#"]
    cells += ["β", "日本語", "😀"] * (encoding != "cp1252")
    for rng in np.random.default_rng(0).spawn(20):
        rows = rng.choice(rng.choice(cells, 4), (rng.choice([2, 60]), 3))
        text = "".join(";".join(row) + "\n" for row in rows)
        (path := tmp_path / "a.csv").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert read_text(path) == text
        blocks = [block for block, _ in text_blocks(path, None, 64)]
        assert "".join(blocks) == text
        assert all(block.endswith("\n") for block in blocks)


def test_western_text_is_told_unless_it_is_named(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(TABLE.encode("cp1252"))
    with pytest.warns(sb.SpatialBayesWarning, match="Western European text, as in 'Muñoz'"):
        assert list(sb.read(path).obs["patient"]) == ["Muñoz", "Lée"]
    assert sb.read(path, encoding="cp1250").obs["patient"].iloc[0] == "Muńoz"
    with pytest.raises(ValueError, match="in another encoding"):
        sb.read(path, encoding="utf-8")
    with pytest.raises(ValueError, match="must name a text encoding"):
        sb.read(path, encoding="hex")


@pytest.mark.parametrize("block", [2**18, 2**24])
def test_a_western_byte_may_come_late(tmp_path, monkeypatch, block):
    monkeypatch.setattr("spatialbayes.io.tables.stream.BLOCK_BYTES", block)
    text = "gene,x,y\n" + "Actb,1,2\n" * 130_000 + "µ1,1,2\n"
    (path := tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    with pytest.warns(sb.SpatialBayesWarning, match="as in 'µ1'"):
        adata = sb.read(path, bin_size=10)
    assert adata.to_df().sum().to_dict() == {"Actb": 130_000, "µ1": 1}


@pytest.mark.parametrize("write", ["to_excel", "to_parquet"])
def test_a_decimal_mark_does_not_change_stored_numbers(tmp_path, write):
    path = tmp_path / ("a.xlsx" if write == "to_excel" else "a.parquet")
    getattr(PLACES.assign(Actb=1, Gfap=["1,5", "2", "0"]), write)(path, index=False)
    adata = sb.read(path, decimal=",")
    assert_array_equal(adata.obsm["spatial"], PLACES[["x", "y"]])
    assert_array_equal(adata.X.toarray(), [[1, 1.5], [1, 2], [1, 0]])
    adata.write_h5ad(tmp_path / "a.h5ad")
    getattr(PLACES.rename(columns={"spot": "gene"}), write)(path, index=False)
    assert sb.read(path, decimal=",", bin_size=10).shape == (1, 3)
    getattr(pd.DataFrame({"path": ["a.h5ad"], "dose": [1.234]}), write)(path, index=False)
    assert (sb.read(path, decimal=",").obs["dose"] == 1.234).all()


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.set_index("spot"),
        lambda table: table.astype(str),
        lambda table: table.astype({"x": str, "spot": "category"}),
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.assign(spot=[b"c", b"a", b"b"]),
        lambda table: table.assign(spot=[" c", "'a'", "b"]),
        lambda table: table.reindex(range(5)),
    ],
)
def test_positions_from_parquet(tmp_path, change):
    adata = placed(tmp_path, change(PLACES))
    assert_array_equal(adata.obsm["spatial"], [[1.234, 2], [3, 4], [5.5, 6]])


def test_annotations_from_parquet(tmp_path):
    names = {"well": ["007", "1E1", "3"], "id": 10**18 + np.arange(3), "kind": ["u", None, "v"]}
    obs = placed(tmp_path, PLACES.assign(**names, area=[1, None, 2], dose=["1", "2", "NA"])).obs
    assert obs.loc["a", list(names)].tolist() == ["1E1", "1000000000000000001", ""]
    assert_array_equal(obs[["area", "dose"]], [[np.nan, 2], [2, np.nan], [1, 1]])
    with pytest.raises(ValueError, match="line 3, column 'x': 'inf' is not a number"):
        placed(tmp_path, PLACES.assign(x=[1, np.inf, 2]))
