"""Reading and binning the largest inputs."""

import gzip
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from pyarrow import csv

import spatialbayes as sb
from spatialbayes.io.tables.positions import read_positions
from spatialbayes.io.tables.rows import Dialect
from spatialbayes.io.vendors.space_ranger import read_spot_positions

from .common import header, row, seconds_and_gigabytes
from .large_data import write_bins

_LINES_AT_A_TIME = 2_000_000


def write_gem(path, n_lines, n_genes=25_000):
    """Write a gzipped GEM file, and return its total count.

    The lines are in no order, which is the hardest case, with 2,500 to a bin of 50.
    """
    rng, total = np.random.default_rng(0), 0
    names, shares = pa.array([f"Gene{k}" for k in range(n_genes)]), rng.lognormal(0, 1.5, n_genes)
    options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(b"#FileFormat=GEMv0.1\n#BinSize=1\ngeneID\tx\ty\tMIDCount\tExonCount\n")
        for start in range(0, n_lines, _LINES_AT_A_TIME):
            n = min(_LINES_AT_A_TIME, n_lines - start)
            genes = names.take(rng.choice(n_genes, n, p=shares / shares.sum()))
            (x, y), counts = rng.integers(n_lines**0.5, size=(2, n)), rng.geometric(0.7, n)
            csv.write_csv(pa.table([genes, x, y, counts, counts], list("abcde")), file, options)
            total += int(counts.sum())
    return total


def _written(write, *arguments):
    """Write in another process, whose memory is not counted."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(write, *arguments).result()


def gem():
    """Bin a GEM file of 100 million lines, or of SPATIALBAYES_GEM_LINES."""
    n_lines = int(float(os.environ.get("SPATIALBAYES_GEM_LINES", "1e8")))
    with tempfile.TemporaryDirectory() as folder:
        total, results = _written(write_gem, path := Path(folder, "chip.gem.gz"), n_lines), []
        cost = seconds_and_gigabytes(lambda: results.append(sb.read(path, bin_size=50)))
    (adata,) = results
    header("Simulated lines", "Bins", "Genes", "Non-zeros", "Seconds", "Peak GB", "Counts lost")
    sizes = (f"{n:,}" for n in (n_lines, *adata.shape, adata.X.nnz))
    row(*sizes, *cost, total - int(adata.X.data.sum(dtype=np.float64)))


def bins_from_disk():
    """Pool 500,000 bins by 18,000 genes, 1% non-zero, four by four."""
    with tempfile.TemporaryDirectory() as folder:
        _written(write_bins, path := Path(folder, "bins.h5ad"))
        results = []
        cost = seconds_and_gigabytes(lambda: results.append(sb.pp.bin_counts(path, 4)))
    (adata,) = results
    header("Simulated locations", "Bins", "Non-zeros of the bins", "Seconds", "Peak GB")
    row(*(f"{n:,}" for n in (adata.obs["n_locations"].sum(), adata.n_obs, adata.X.nnz)), *cost)


def write_slide(folder, side):
    """Write a Visium HD slide of side × side bins, and its positions as a plain table too."""
    rows, columns = np.divmod(np.arange(side**2), side)
    names = [f"s_008um_{r:05}_{c:05}-1" for r, c in zip(rows, columns, strict=True)]
    pixels = {
        "pxl_row_in_fullres": 29.2 * rows + 0.01 * columns,
        "pxl_col_in_fullres": 29.2 * columns,
    }
    table = pd.DataFrame(
        {"barcode": names, "in_tissue": 1, "array_row": rows, "array_col": columns}
    )
    table = table.astype(dict.fromkeys(table.columns[1:], np.uint32)).assign(**pixels)
    (folder / "spatial").mkdir()
    table.to_parquet(folder / "spatial/tissue_positions.parquet")
    (folder / "spatial/scalefactors_json.json").write_text('{"microns_per_pixel": 0.274}')
    table.iloc[:, [0, 5, 4]].set_axis(["barcode", "x", "y"], axis=1).to_parquet(
        folder / "xy.parquet"
    )
    genes = np.arange(200).astype("S")
    entries = {
        "barcodes": np.array(names, "S"),
        "data": np.ones(4 * len(names), np.int32),
        "indices": (columns[:, None] % 50 + 50 * np.arange(4)).ravel(),
        "indptr": 4 * np.arange(len(names) + 1),
        "shape": [len(genes), len(names)],
        "features/feature_type": [b"Gene Expression"] * len(genes),
        **{f"features/{name}": np.char.add(b"G", genes) for name in ("id", "name", "genome")},
    }
    with h5py.File(folder / "filtered_feature_bc_matrix.h5", "w") as file:
        for name, values in entries.items():
            file[f"matrix/{name}"] = values


def _plain_positions(path):
    grid, axes = read_positions(path, Dialect())
    return grid.column(0), grid.dense(axes)


def _read_10x_h5(folder):
    from scanpy import read_10x_h5

    return read_10x_h5(folder / "filtered_feature_bc_matrix.h5")


def _cost(read, path):
    """Return the seconds, and the gigabytes beyond those of the imports."""
    import scanpy  # noqa: F401

    before = psutil.Process().memory_info().rss / 1e9
    seconds, peak = seconds_and_gigabytes(lambda: read(path))
    return seconds, peak - before


def positions():
    """Read Visium HD's positions from Parquet, and whole slides, each in a fresh process."""
    header(
        "Simulated bins",
        "Read",
        "Seconds",
        "GB",
        "Against",
        "Its seconds",
        "Its GB",
        "Time ratio",
        "Memory ratio",
    )
    for side in 838, 3350:
        with tempfile.TemporaryDirectory() as name:
            _written(write_slide, folder := Path(name), side)
            cases = [
                (
                    "Space Ranger's positions",
                    "spatial/tissue_positions.parquet",
                    read_spot_positions,
                    pd.read_parquet,
                ),
                ("A table of x and y", "xy.parquet", _plain_positions, pd.read_parquet),
                ("The whole slide", "", sb.read, _read_10x_h5),
            ]
            for label, file, *readers in cases[: 3 if side < 1000 else 2]:
                with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
                    ours, theirs = (
                        pool.submit(_cost, read, folder / file).result() for read in readers
                    )
                row(
                    f"{side**2:,}",
                    label,
                    *ours,
                    readers[1].__name__.strip("_"),
                    *theirs,
                    *np.divide(ours, theirs),
                )
